//! Home Assistant's device-based discovery.

use serde_json::{Value, json};

use super::topics::Topics;
use crate::model::{AlarmCode, Quantity, Reading, Spec, Status, Unit};
use crate::port::Access;

/// What a battery has reported so far. It only grows, so that an entity does not come and go with one reading.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Features {
    /// A bit for each [`Quantity`].
    quantities: u64,
    cells: [usize; 2],
    serial: bool,
    status: bool,
    alarms: bool,
}

impl Features {
    pub fn with(self, reading: &Reading) -> Self {
        Self {
            quantities: reading.values().fold(self.quantities, |bits, (quantity, _)| bits | 1 << quantity as u8),
            cells: [0, 1].map(|array| self.cells[array].max(reading.cells()[array].1.len())),
            serial: self.serial || reading.serial.is_some(),
            status: self.status || reading.status.is_some(),
            alarms: self.alarms || reading.alarms.is_some(),
        }
    }
}

pub struct Discovery {
    pub prefix: String,
    pub gateway: String,
}

impl Discovery {
    pub fn birth_topic(&self) -> String {
        format!("{}/status", self.prefix)
    }

    /// The topic and payload for one battery.
    pub fn announce(&self, access: &Access, features: Features, topics: &Topics) -> (String, String) {
        let (name, nameplate) = (&access.config.name, &access.config.nameplate);
        let id = self.device_id(name);
        let mut device = json!({
            "identifiers": [id],
            "name": format!("{} {name}", self.gateway),
            "model": nameplate.model.as_deref().unwrap_or(access.device.profile().title),
        });
        if let Some(manufacturer) = &nameplate.manufacturer {
            device["manufacturer"] = manufacturer.as_str().into();
        }
        // Each entity is text before the next is built: a tree of 130 blocks' entities takes a megabyte.
        let components = components(features, access.battery.identity.alarm_codes).map(|(key, mut component)| {
            component["unique_id"] = format!("{id}:{key}").into();
            format!("\"{key}\":{component}")
        });
        let shared = json!({
            "device": device,
            "origin": { "name": env!("CARGO_PKG_NAME"), "sw_version": env!("CARGO_PKG_VERSION") },
            "state_topic": topics.of(name, "state"),
            "availability": [{ "topic": topics.status() }, { "topic": topics.of(name, "availability") }],
            "availability_mode": "all",
            "qos": 1,
        });
        let payload =
            format!("{{\"components\":{{{}}},{}", components.collect::<Vec<_>>().join(","), &shared.to_string()[1..]);
        (format!("{}/device/{id}/config", self.prefix), payload)
    }

    /// From the names, since two packs can share a serial. The count keeps `a_b` and `c` apart from `a` and `b_c`.
    fn device_id(&self, battery: &str) -> String {
        let underscores = Some(self.gateway.matches('_').count()).filter(|&count| count > 0);
        format!(
            "cellbridge{}_{}_{battery}",
            underscores.map(|count| count.to_string()).unwrap_or_default(),
            self.gateway
        )
    }
}

/// A template gives `None` for what is absent, which Home Assistant shows as unknown.
fn components(features: Features, alarm_codes: &'static [AlarmCode]) -> impl Iterator<Item = (String, Value)> {
    let template = |key: &str| format!("{{{{ value_json.{key} | default(None) }}}}");
    let quantities = Quantity::ALL.iter().filter(move |&&quantity| features.quantities >> quantity as u8 & 1 == 1);
    let quantities = quantities.map(move |&quantity| {
        let spec = quantity.spec();
        let mut sensor = sensor(spec, spec.title, template(spec.key));
        if quantity == Quantity::Soc {
            sensor["device_class"] = "battery".into();
        }
        (spec.key.to_owned(), sensor)
    });
    let arrays = [&Spec::CELL_VOLTAGES, &Spec::CELL_TEMPERATURES].into_iter().zip(features.cells);
    let cells = arrays.flat_map(|(spec, count)| (1..=count).map(move |cell| cell_sensor(spec, cell)));
    let status = features.status.then(|| {
        let options = Status::ALL.map(Status::key);
        json!({ "platform": "sensor", "name": "Status", "device_class": "enum", "options": options, "value_template": template("status") })
    });
    let serial = features.serial.then(|| {
        json!({ "platform": "sensor", "name": "Serial number", "entity_category": "diagnostic", "value_template": template("serial") })
    });
    let texts = [("status", status), ("serial", serial)]
        .into_iter()
        .filter_map(|(key, entity)| Some((key.to_owned(), entity?)));
    quantities.chain(cells).chain(texts).chain(alarm_codes.iter().filter(move |_| features.alarms).map(alarm_sensor))
}

fn sensor(spec: &Spec, name: &str, template: String) -> Value {
    let mut sensor = json!({ "platform": "sensor", "name": name, "value_template": template });
    let device_class = match spec.unit {
        Unit::Volt => Some("voltage"),
        Unit::Ampere => Some("current"),
        Unit::Watt => Some("power"),
        Unit::KilowattHour => Some("energy_storage"),
        Unit::Celsius => Some("temperature"),
        Unit::Percent | Unit::AmpereHour => None,
        Unit::None => {
            sensor["entity_category"] = "diagnostic".into();
            return sensor;
        }
    };
    sensor["unit_of_measurement"] = spec.unit.symbol().into();
    sensor["state_class"] = "measurement".into();
    sensor["suggested_display_precision"] = spec.decimals.min(3).into();
    if let Some(device_class) = device_class {
        sensor["device_class"] = device_class.into();
    }
    sensor
}

fn cell_sensor(spec: &Spec, cell: usize) -> (String, Value) {
    let template = format!("{{{{ (value_json.{} | default([]))[{}] | default(None) }}}}", spec.key, cell - 1);
    let mut sensor = sensor(spec, &spec.title.replacen(' ', &format!(" {cell} "), 1), template);
    sensor["enabled_by_default"] = false.into();
    (format!("{}_{cell}", spec.key), sensor)
}

fn alarm_sensor(code: &AlarmCode) -> (String, Value) {
    let is_raised = format!("'{}' in value_json.alarms | map(attribute='code') | list", code.key());
    let template = format!("{{{{ None if value_json.alarms is not defined else 'ON' if {is_raised} else 'OFF' }}}}");
    let sensor = json!({ "platform": "binary_sensor", "name": code.title(), "device_class": "problem", "value_template": template });
    (format!("alarm_{}", code.key()), sensor)
}
