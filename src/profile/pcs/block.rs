//! The 16 registers that describe one battery.

use crate::model::Quantity::{self, *};
use crate::model::{MaxVolts, Part, Reading, Status, Unit};
use crate::profile::NoReading;

pub const BLOCK_LEN: u16 = 16;
pub const BLOCKS: u16 = 4;
pub const REGISTERS: u16 = BLOCKS * BLOCK_LEN;
/// The offsets of the two current limits.
pub const CURRENT_LIMITS: [usize; 2] = [1, 2];
/// In a limit: there is none.
pub const NO_LIMIT: u16 = 0xFFFF;

/// Storage systems run at up to 1,500 V, and a cell may be a 12 V block.
const MAX_VOLTS: MaxVolts = MaxVolts {
    battery: 3000.0,
    cell: 20.0,
};

const STATUS_WORDS: [(u16, Status); 6] = [
    (0x1111, Status::NoCharge),
    (0x2222, Status::NoDischarge),
    (0x5555, Status::Standby),
    (0xAAAA, Status::Fault),
    (0xBBBB, Status::Normal),
    (0xCCCC, Status::Warning),
];

/// One register: its quantity, the power of ten of one count, and the counts that mean something.
pub struct Field {
    pub quantity: Quantity,
    pub exponent: i8,
    pub min: i32,
    pub max: i32,
}

const fn field(quantity: Quantity, exponent: i8, (min, max): (i32, i32)) -> Field {
    Field {
        quantity,
        exponent,
        min,
        max,
    }
}

const LIMIT: (i32, i32) = (0, NO_LIMIT as i32 - 1);
const PERCENT: (i32, i32) = (0, 1000);
const ENERGY: (i32, i32) = (0, 50_000);
const UNSIGNED: (i32, i32) = (0, 65535);
const SIGNED: (i32, i32) = (-32768, 32767);

/// Registers 1 to 15; register 0 is the status word.
pub const FIELDS: [Field; 15] = [
    field(ChargeCurrentLimit, -1, LIMIT),
    field(DischargeCurrentLimit, -1, LIMIT),
    field(Soc, -1, PERCENT),
    field(Chargeable, -1, ENERGY),
    field(Dischargeable, -1, ENERGY),
    field(Voltage, -1, UNSIGNED),
    field(Current, -1, SIGNED),
    field(CellSocMax, -1, PERCENT),
    field(CellSocMin, -1, PERCENT),
    field(CellVoltageMax, -3, UNSIGNED),
    field(CellVoltageMin, -3, UNSIGNED),
    field(CellTemperatureMax, -1, SIGNED),
    field(CellTemperatureMin, -1, SIGNED),
    field(ChargePowerLimit, 2, LIMIT),
    field(DischargePowerLimit, 2, LIMIT),
];

pub fn start_of(channel: u8) -> u16 {
    u16::from(channel - 1) * BLOCK_LEN
}

fn status(word: u16) -> Option<Status> {
    STATUS_WORDS
        .iter()
        .find(|&&(known, _)| known == word)
        .map(|&(_, status)| status)
}

pub fn status_word(status: Status) -> u16 {
    STATUS_WORDS
        .iter()
        .find(|&&(_, known)| known == status)
        .map_or(0, |&(word, _)| word)
}

/// The part of a reading that a register gives. A limit of 0xFFFF gives none.
pub fn part_given(offset: usize, word: u16) -> Option<Part> {
    let Some(field) = offset.checked_sub(1).map(|index| &FIELDS[index]) else {
        return Some(Part::Status);
    };
    ((field.min, field.max) != LIMIT || word != NO_LIMIT).then_some(Part::Value(field.quantity))
}

pub fn is_status(register: u16, word: u16) -> bool {
    register.is_multiple_of(BLOCK_LEN) && status(word).is_some()
}

pub fn decode(
    channel: u8,
    words: &[Option<u16>; BLOCK_LEN as usize],
) -> Result<Reading, NoReading> {
    if words.iter().all(|&word| word == Some(0)) {
        return Err(NoReading::NotInUse(format!(
            "block {channel} is all zero, so not in use"
        )));
    }
    let mut reading = Reading::default();
    reading.status = words[0].and_then(status);
    for (field, word) in FIELDS.iter().zip(&words[1..]) {
        let counts = word.map(|word| {
            if field.min < 0 {
                word.cast_signed().into()
            } else {
                i32::from(word)
            }
        });
        // A percentage that is too high stays for now, since it is a sign of another device.
        let is_percent = field.quantity.spec().unit == Unit::Percent;
        let counts = counts.filter(|counts| is_percent || (field.min..=field.max).contains(counts));
        let (up, down) = (
            field.exponent.max(0).unsigned_abs(),
            field.exponent.min(0).unsigned_abs(),
        );
        reading.set(
            field.quantity,
            counts.map(|counts| counts * 10_i32.pow(up.into())),
            down,
        );
    }
    let mut doubts = reading.remove_impossible(MAX_VOLTS);
    // A known status word proves that this is a PCS block, whatever else is broken.
    let Some(word) = words[0].filter(|_| reading.status.is_none()) else {
        return Ok(reading);
    };
    doubts.add(Unit::None, format!("status word {word:04X}"));
    if reading
        .number(CellVoltageMin)
        .zip(reading.number(CellVoltageMax))
        .is_some_and(|(min, max)| min > max)
    {
        doubts.add(
            Unit::Volt,
            "the lowest cell voltage above the highest".to_owned(),
        );
    }
    if doubts.suggest_another_device() {
        Err(NoReading::impossible(&reading, doubts.reason()))
    } else {
        Ok(reading)
    }
}
