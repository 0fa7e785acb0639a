//! SunSpec models 1, 802 and 805, at 40000 on each battery's unit.

mod battery;
mod module;
mod writer;

use tokio_modbus::ExceptionCode;

use self::writer::{Scale, Writer};
use super::units::Reply;
use crate::model::Sample;
use crate::port::Access;

pub const BASE: u16 = 40_000;
const END: u16 = 0xFFFF;

/// They follow from the config alone and never from a reading, because clients read scale factors once.
struct Scales {
    voltage: Scale,
    cell_voltage: Scale,
    current: Scale,
    current_limit: Scale,
    power: Scale,
}

impl Scales {
    const PERCENT: Scale = Scale(-1);
    const TEMPERATURE: Scale = Scale(-1);

    fn of(access: &Access) -> Self {
        let (full, config) = (access.device.profile().full_scale, &access.config);
        let rated_power = config.nameplate.rated_watts();
        Self {
            voltage: Scale::unsigned(full.volts),
            cell_voltage: Scale::unsigned(full.cell_volts),
            current: Scale::signed(full.amperes * config.current_scale.abs()),
            current_limit: Scale(-1),
            // Twice the rating leaves room for an overload.
            power: Scale::signed(rated_power.map_or(full.watts * config.current_scale.abs(), |watts| watts * 2.0)),
        }
    }
}

pub fn read(access: &Access, sample: &Sample, start: u16, count: u16) -> Reply<Vec<u16>> {
    let (mut out, scales) = (Writer::default(), Scales::of(access));
    out.text("SunS", 2);
    out.model(1, |out| common(out, access, sample));
    out.model(802, |out| battery::write(out, sample, &access.config.nameplate, &scales));
    if !sample.reading.cell_voltages.is_empty() {
        out.model(805, |out| module::write(out, &sample.reading, &scales));
    }
    out.model(END, |_| {});
    let first = usize::from(start - BASE);
    out.words.get(first..first + usize::from(count)).map(<[u16]>::to_vec).ok_or(ExceptionCode::IllegalDataAddress)
}

fn common(out: &mut Writer, access: &Access, sample: &Sample) {
    let (nameplate, identity) = (&access.config.nameplate, &sample.battery);
    out.text(nameplate.manufacturer.as_deref().unwrap_or(env!("CARGO_PKG_NAME")), 16); // Mn
    out.text(nameplate.model.as_deref().unwrap_or(&identity.profile), 16); // Md
    out.text(&identity.name, 8); // Opt
    out.text(env!("CARGO_PKG_VERSION"), 8); // Vr
    // SN is mandatory, so a battery whose kind has no serial goes by its name.
    out.text(sample.reading.serial.as_deref().unwrap_or(&identity.name), 16);
    out.word(identity.unit_id.map(u16::from)); // DA
    out.unknown_signed(); // Pad
}
