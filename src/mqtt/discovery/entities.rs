//! The Home Assistant entities of a battery. The keys are Home Assistant's own abbreviations.

use serde_json::{Value, json};

use crate::model::{AlarmCode, MAX_CELLS, Quantity, Reading, Spec, Status, Totals, Unit};

/// The entities of this many cells are announced together.
const CELLS_IN_A_GROUP: usize = 16;
const CELL_ARRAYS: [&Spec; 2] = [&Spec::CELL_VOLTAGES, &Spec::CELL_TEMPERATURES];

/// Entities that are announced together. An entity never changes its group.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    /// All that is enabled by default.
    Main,
    /// `array` is a position in [`Reading::cells`].
    Cells { array: usize, first: usize },
}

impl Group {
    /// Every group that any battery can have.
    pub fn all() -> impl Iterator<Item = Self> {
        Features {
            cells: [MAX_CELLS; 2],
            ..Features::default()
        }
        .groups()
    }

    pub fn name(self) -> String {
        match self {
            Self::Main => "main".to_owned(),
            Self::Cells { array, first } => format!("{}{first}", ["v", "t"][array]),
        }
    }
}

/// What a battery has reported so far. It only grows, so that an entity does not come and go with
/// one reading.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Features {
    /// A bit for each [`Quantity`].
    quantities: u64,
    cells: [usize; 2],
    serial: bool,
    status: bool,
    alarms: bool,
    /// An entity is unavailable after this long without a reading.
    pub expire_seconds: u64,
}

impl Features {
    pub fn with(self, reading: &Reading, expire_seconds: u64) -> Self {
        Self {
            quantities: reading
                .values()
                .fold(self.quantities, |bits, (quantity, _)| {
                    bits | 1 << quantity as u8
                }),
            cells: [0, 1].map(|array| self.cells[array].max(reading.cells()[array].1.len())),
            serial: self.serial || reading.serial.is_some(),
            status: self.status || reading.status.is_some(),
            alarms: self.alarms || reading.alarms.is_some(),
            expire_seconds,
        }
    }

    pub fn groups(self) -> impl Iterator<Item = Group> {
        let of_array = move |array| {
            (1..=self.cells[array])
                .step_by(CELLS_IN_A_GROUP)
                .map(move |first| Group::Cells { array, first })
        };
        [Group::Main]
            .into_iter()
            .chain((0..CELL_ARRAYS.len()).flat_map(of_array))
    }

    /// Each entity with its key. A template gives `None` for what is absent, which Home Assistant
    /// shows as unknown.
    pub fn entities(self, group: Group, alarm_codes: &[AlarmCode]) -> Vec<(String, Value)> {
        if let Group::Cells { array, first } = group {
            let cells = (first..=self.cells[array]).take(CELLS_IN_A_GROUP);
            return cells
                .map(|cell| cell_sensor(CELL_ARRAYS[array], cell))
                .collect();
        }
        let has = |quantity: Quantity| self.quantities >> quantity as u8 & 1 == 1;
        let quantities = Quantity::ALL.iter().filter(|&&quantity| has(quantity));
        let mut entities: Vec<_> = quantities
            .map(|&quantity| quantity_sensor(quantity))
            .collect();
        let totals = Totals::SPECS.iter().filter(|spec| match spec.unit {
            Unit::KilowattHour => has(Quantity::Power),
            _ => has(Quantity::Current),
        });
        entities.extend(totals.map(total_sensor));
        entities.push(findings_sensor());
        if self.status {
            let options = Status::ALL.map(Status::key);
            let sensor = json!({ "p": "sensor", "name": "Status", "dev_cla": "enum", "ops": options, "val_tpl": template("status") });
            entities.push(("status".to_owned(), sensor));
        }
        if self.serial {
            let sensor = json!({ "p": "sensor", "name": "Serial number", "ent_cat": "diagnostic", "val_tpl": template("serial") });
            entities.push(("serial".to_owned(), sensor));
        }
        entities.extend(alarm_codes.iter().filter(|_| self.alarms).map(alarm_sensor));
        entities
    }
}

fn template(key: &str) -> String {
    format!("{{{{value_json.{key}|d(None)}}}}")
}

fn sensor(spec: &Spec, name: &str, template: String) -> Value {
    let mut sensor = json!({ "p": "sensor", "name": name, "val_tpl": template });
    let device_class = match spec.unit {
        Unit::Volt => Some("voltage"),
        Unit::Ampere => Some("current"),
        Unit::Watt => Some("power"),
        Unit::KilowattHour => Some("energy_storage"),
        Unit::Celsius => Some("temperature"),
        Unit::Percent | Unit::AmpereHour => None,
        Unit::None => {
            sensor["ent_cat"] = "diagnostic".into();
            return sensor;
        }
    };
    sensor["unit_of_meas"] = spec.unit.symbol().into();
    sensor["stat_cla"] = "measurement".into();
    sensor["sug_dsp_prc"] = spec.decimals.min(3).into();
    if let Some(device_class) = device_class {
        sensor["dev_cla"] = device_class.into();
    }
    sensor
}

fn quantity_sensor(quantity: Quantity) -> (String, Value) {
    let spec = quantity.spec();
    let mut sensor = sensor(spec, spec.title, template(spec.key));
    if quantity == Quantity::Soc {
        sensor["dev_cla"] = "battery".into();
    }
    (spec.key.to_owned(), sensor)
}

/// Home Assistant takes a fall of such a sensor as a restart of the meter, and not as a flow.
fn total_sensor(spec: &Spec) -> (String, Value) {
    let mut sensor = sensor(spec, spec.title, template(spec.key));
    sensor["stat_cla"] = "total_increasing".into();
    if spec.unit == Unit::KilowattHour {
        sensor["dev_cla"] = "energy".into();
    }
    (spec.key.to_owned(), sensor)
}

fn findings_sensor() -> (String, Value) {
    let template =
        "{{None if value_json.findings is undefined else 'ON' if value_json.findings else 'OFF'}}";
    let sensor = json!({ "p": "binary_sensor", "name": "Findings", "dev_cla": "problem", "val_tpl": template });
    ("findings".to_owned(), sensor)
}

fn cell_sensor(spec: &Spec, cell: usize) -> (String, Value) {
    let template = format!(
        "{{{{(value_json.{}|d([]))[{}]|d(None)}}}}",
        spec.key,
        cell - 1
    );
    let mut sensor = sensor(
        spec,
        &spec.title.replacen(' ', &format!(" {cell} "), 1),
        template,
    );
    sensor["en"] = false.into();
    (format!("{}_{cell}", spec.key), sensor)
}

fn alarm_sensor(code: &AlarmCode) -> (String, Value) {
    let is_raised = format!(
        "'{}' in value_json.alarms|map(attribute='code')",
        code.key()
    );
    let template = format!(
        "{{{{None if value_json.alarms is undefined else 'ON' if {is_raised} else 'OFF'}}}}"
    );
    let sensor = json!({ "p": "binary_sensor", "name": code.title(), "dev_cla": "problem", "val_tpl": template });
    (format!("alarm_{}", code.key()), sensor)
}
