//! SunSpec models 1, 802 and 805, at 40000 on each battery's unit.

mod battery;
mod module;
mod scales;
mod writer;

use tokio_modbus::ExceptionCode;

use self::scales::Scales;
use self::writer::Writer;
use crate::model::{Description, Sample};

pub const BASE: u16 = 40_000;
const END: u16 = 0xFFFF;

pub fn read(
    description: &Description,
    sample: &Sample,
    start: u16,
    count: u16,
) -> Result<Vec<u16>, ExceptionCode> {
    let (mut out, scales) = (Writer::default(), Scales::of(description));
    out.text("SunS", 2);
    out.model(1, |out| common(out, description, sample));
    out.model(802, |out| {
        battery::write(out, sample, &description.nameplate, &scales)
    });
    if !sample.reading.cell_voltages.is_empty() {
        out.model(805, |out| module::write(out, &sample.reading, &scales));
    }
    out.model(END, |_| {});
    let first = usize::from(start - BASE);
    out.words
        .get(first..first + usize::from(count))
        .map(<[u16]>::to_vec)
        .ok_or(ExceptionCode::IllegalDataAddress)
}

fn common(out: &mut Writer, description: &Description, sample: &Sample) {
    let nameplate = &description.nameplate;
    out.text(
        nameplate
            .manufacturer
            .as_deref()
            .unwrap_or(env!("CARGO_PKG_NAME")),
        16,
    ); // Mn
    out.text(
        nameplate.model.as_deref().unwrap_or(&description.profile),
        16,
    ); // Md
    out.text(&description.name, 8); // Opt
    out.text(env!("CARGO_PKG_VERSION"), 8); // Vr
    // SN is mandatory, so a battery whose kind has no serial goes by its name.
    out.text(
        sample
            .reading
            .serial
            .as_deref()
            .unwrap_or(&description.name),
        16,
    );
    out.word(description.unit_id.map(u16::from)); // DA
    out.unknown_signed(); // Pad
}
