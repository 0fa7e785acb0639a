//! Reads a profile file's `[values]`.

use super::field::{self, Layout};
use crate::config::ConfigError;
use crate::config::section::Section;
use crate::model::{Decimal, MAX_CELLS, Quantity, Spec};
use crate::profile::file::{CellCount, Cells, Field, Map, Type};

const PROBES: &str = "temperature_probes_c";
/// Users guess this key, and the one that is spelled most like it would be the wrong advice.
const GUESSED_KEY: &str = "temperature_c";
const NUMBER_KEYS: [&str; 5] = ["type", "scale", "divisor", "offset", "absent"];
const EXAMPLE: &str = "{ address = 0, scale = 0.01 }";
/// These change so slowly that a rare read may give them.
const SLOW: [Quantity; 6] = [
    Quantity::Soh,
    Quantity::CellCount,
    Quantity::CycleCount,
    Quantity::FullCapacity,
    Quantity::DesignCapacity,
    Quantity::FirmwareVersion,
];

pub fn add(map: &mut Map, root: &Section<'_>, layout: &Layout) -> Result<(), ConfigError> {
    let arrays = [
        Spec::CELL_VOLTAGES.key,
        Spec::CELL_TEMPERATURES.key,
        PROBES,
        "serial",
    ];
    let keys = Vec::from_iter(
        Quantity::ALL
            .iter()
            .map(|it| it.spec().key)
            .chain(arrays)
            .chain([GUESSED_KEY]),
    );
    let values = Values {
        section: root.table("values", &keys)?,
        layout,
    };
    if values.section.has(Quantity::Power.spec().key) {
        let problem = "the gateway works it out from voltage_v and current_a; remove it";
        return Err(values.section.error(Quantity::Power.spec().key, problem));
    }
    if values.section.has(GUESSED_KEY) {
        return Err(values.section.error(
            GUESSED_KEY,
            format!("for a battery's temperature, write {PROBES}"),
        ));
    }
    // Some makers give the charge current and the discharge current apart.
    for section in values.numbers(Quantity::Current.spec().key, &[])? {
        map.values.push((
            Quantity::Current,
            values.number(&section, Quantity::Current.spec(), 1, false)?,
        ));
    }
    for &quantity in Quantity::ALL.iter().filter(|&&it| it != Quantity::Current) {
        let own_keys: &[_] = if quantity == Quantity::CellCount {
            &["bit_per_cell"]
        } else {
            &[]
        };
        let Some(section) = values.single(quantity.spec().key, own_keys)? else {
            continue;
        };
        let field = values.number(&section, quantity.spec(), 1, SLOW.contains(&quantity))?;
        if quantity == Quantity::CellCount {
            map.cell_count = Some(CellCount {
                field,
                has_bit_per_cell: section.flag("bit_per_cell")?,
            });
        } else {
            map.values.push((quantity, field));
        }
    }
    map.cell_voltages = values.cells(&Spec::CELL_VOLTAGES)?;
    map.cell_temperatures = values.cells(&Spec::CELL_TEMPERATURES)?;
    for section in values.numbers(PROBES, &["count"])? {
        let count = section.integer("count", 1..=MAX_CELLS)?.unwrap_or(1);
        map.probes
            .push(values.number(&section, &Spec::CELL_TEMPERATURES, count, false)?);
    }
    map.serials = values.serials()?;
    if map.values.is_empty() && map.cell_voltages.is_none() {
        return Err(root.error(
            "values",
            format!("there are none; add [values] with a line such as voltage_v = {EXAMPLE}"),
        ));
    }
    Ok(())
}

struct Values<'a> {
    section: Section<'a>,
    layout: &'a Layout,
}

impl<'a> Values<'a> {
    fn numbers(
        &self,
        key: &str,
        own_keys: &[&'static str],
    ) -> Result<Vec<Section<'a>>, ConfigError> {
        self.section.one_or_more(
            key,
            &[&field::KEYS[..], &NUMBER_KEYS, own_keys].concat(),
            EXAMPLE,
        )
    }

    fn single(
        &self,
        key: &str,
        own_keys: &[&'static str],
    ) -> Result<Option<Section<'a>>, ConfigError> {
        let mut sections = self.numbers(key, own_keys)?;
        if sections.len() > 1 {
            return Err(self
                .section
                .error(key, "it has one place; write one { ... }, and no list"));
        }
        Ok(sections.pop())
    }

    fn cells(&self, spec: &Spec) -> Result<Option<Cells>, ConfigError> {
        let Some(section) = self.single(spec.key, &["count", "unused"])? else {
            return Ok(None);
        };
        let count = section
            .integer("count", 1..=MAX_CELLS)?
            .ok_or_else(|| section.missing("count", "count = 16"))?;
        let field = self.number(&section, spec, count, false)?;
        Ok(Some(Cells {
            unused: field::raw_values(&section, "unused", field.kind)?,
            field,
        }))
    }

    fn serials(&self) -> Result<Vec<Field>, ConfigError> {
        let keys = ["address", "function", "byte_order", "characters"];
        let sections =
            self.section
                .one_or_more("serial", &keys, "{ address = 100, characters = 20 }")?;
        let text = |section: &Section<'_>| {
            let count = section.integer("characters", 2..=64)?;
            let count = count.ok_or_else(|| section.missing("characters", "characters = 20"))?;
            self.layout.field(
                section,
                (self.layout.table(section, false)?, Type::Unsigned(1), count),
                true,
            )
        };
        sections.iter().map(text).collect()
    }

    fn number(
        &self,
        section: &Section<'_>,
        spec: &Spec,
        count: usize,
        may_be_rare: bool,
    ) -> Result<Field, ConfigError> {
        let (table, kind) = (self.layout.table(section, false)?, field::kind(section)?);
        let number = |key| section.number(key, -1e12..=1e12);
        let field = Field {
            scale: number("scale")?.unwrap_or(1.0) / number("divisor")?.unwrap_or(1.0),
            offset: number("offset")?.unwrap_or(0.0),
            absent: field::raw_values(section, "absent", kind)?,
            ..self
                .layout
                .field(section, (table, kind, count), may_be_rare)?
        };
        if !field.scale.is_normal() {
            return Err(section.error(
                "scale",
                "neither scale nor divisor may be 0; write what one count is worth, such as 0.01",
            ));
        }
        check_range(section, &field, spec)?;
        Ok(field)
    }
}

/// Every number of up to 16 bits must fit the model. No device uses the whole of 32 bits.
fn check_range(section: &Section<'_>, field: &Field, spec: &Spec) -> Result<(), ConfigError> {
    let most = field.kind.all_bits().min(u16::MAX.into()) as f64;
    let numbers = match field.kind {
        Type::Float => [0.0, 1.0],
        Type::Signed(_) => [-(most + 1.0) / 2.0, (most - 1.0) / 2.0],
        _ => [0.0, most],
    };
    let limit = Decimal::new(i32::MAX, spec.decimals).to_f64().floor();
    let value = |number: f64| number * field.scale + field.offset;
    let Some(number) = numbers
        .into_iter()
        .find(|&number| value(number).abs() > limit)
    else {
        return Ok(());
    };
    let (key, unit) = (
        if field.offset.abs() > limit {
            "offset"
        } else {
            "scale"
        },
        spec.unit.symbol(),
    );
    Err(section.error(
        key,
        format!(
            "it overflows: the number {number} would be {} {unit}, and the most is {limit} {unit}; \
         write what one count is worth, such as 0.01, and the offset in the same unit",
            value(number)
        ),
    ))
}
