//! The settings of the document's section 4.2, and the values that function 0x20 reads.

use std::ops::RangeInclusive;

use super::decode::{CURRENT, CURRENT_ALARMS, CURRENT_RAW, STRING_VOLTAGE, VERSION};
use super::layout::Layout;
use super::{
    ALARMS, BLOCKS_A_CHANNEL, MAX_READ_LEN, MODULE_SETTINGS, MODULE_SETTINGS_LEN, TEMPERATURES,
    VOLTAGES,
};
use crate::model::Unit::{self, Ampere, Celsius, Volt};
use crate::profile::Scope::{self, Cell, Channel, Device};
use crate::profile::{Catalog, Effect, Setting};

const SENSOR_ADDRESSES: u16 = 0x1000;

/// A unit, its decimals, and the counts allowed.
type Kind = (Unit, u8, RangeInclusive<i32>);

const SIGNED: RangeInclusive<i32> = -32768..=32767;
const RAW: Kind = (Unit::None, 0, 0..=65535);
const SWITCH: Kind = (Unit::None, 0, 0..=1);
const SENSOR: Kind = (Unit::None, 0, 1..=65);
const TEMPERATURE: Kind = (Celsius, 1, -1000..=2000);
const BLOCK_VOLTAGE: Kind = (Volt, 2, 0..=65535);
const AMPERES: Kind = (Ampere, 4, SIGNED);

const fn row(
    name: &'static str,
    register: u16,
    scope: Scope,
    kind: Kind,
    meaning: &'static str,
) -> Setting {
    let (unit, decimals, range) = kind;
    Setting {
        name,
        register,
        scope,
        unit,
        decimals,
        range,
        choices: &[],
        effect: Effect::None,
        meaning,
    }
}

const fn moving(effect: Effect, choices: &'static [i32], setting: Setting) -> Setting {
    Setting {
        effect,
        choices,
        ..setting
    }
}

#[rustfmt::skip]
static SETTINGS: [Setting; 21] = [
    row("temperature_high",        0x1100, Cell,       TEMPERATURE,       "alarm above this temperature"),
    row("temperature_low",         0x1200, Cell,       TEMPERATURE,       "alarm below this temperature"),
    row("voltage_high",            0x1300, Cell,       BLOCK_VOLTAGE,     "alarm above this voltage"),
    row("voltage_low",             0x1400, Cell,       BLOCK_VOLTAGE,     "alarm below this voltage"),
    row("temperature_calibration", 0x1600, Cell,       TEMPERATURE,       "the temperature's error"),
    row("voltage_calibration",     0x1700, Cell,       (Volt, 2, SIGNED), "the voltage's error"),
    row("alarm_enable",            0x1800, Cell,       SWITCH,            "1: this block raises alarms"),
    row("cell_count",              0x1503, Channel(1), (Unit::None, 0, 0..=65), "blocks on the channel"),
    row("current_calibration",     0x1505, Channel(1), AMPERES,           "the current's error"),
    row("current_high",            0x1507, Channel(2), AMPERES,           "alarm above this current"),
    row("current_low",             0x1508, Channel(2), AMPERES,           "alarm below this current"),
    row("current_alarm_enable",    0x1502, Device,     SWITCH,            "1: the currents raise alarms"),
    row("current_range_ma",        0x150B, Device,     RAW,               "the current sensor's range, in mA"),
    row("current_sensor_min",      0x150C, Device,     RAW,               "the sensor's lowest voltage, raw"),
    row("current_sensor_zero",     0x150D, Device,     RAW,               "the sensor's voltage at 0 A, raw"),
    row("current_sensor_full",     0x150E, Device,     RAW,               "the sensor's full-scale voltage, raw"),
    row("merged",                  0x150F, Device,     SWITCH,            "1: both channels are one string"),
    moving(Effect::MovesAddress, &[],
        row("address",             0x1500, Device,     (Unit::None, 0, 1..=247), "the module's Modbus address")),
    moving(Effect::MovesBaud, &[2400, 4800, 9600, 14400, 19200, 38400, 57600],
        row("baud",                0x1501, Device,     RAW,               "the module's baud rate")),
    moving(Effect::MovesSensor, &[],
        row("sensor_address",      SENSOR_ADDRESSES, Cell, SENSOR,        "the address of the block's sensor")),
    moving(Effect::MovesSensor, &[],
        row("new_sensor_address",  0x10A0, Device,     SENSOR,            "the address for a new sensor (address 0) on channel 1")),
];

#[rustfmt::skip]
static LIVE: [Setting; 8] = [
    row("voltage",            VOLTAGES,       Cell,       BLOCK_VOLTAGE,        "a block's voltage"),
    row("temperature",        TEMPERATURES,   Cell,       (Celsius, 1, SIGNED), "a block's temperature"),
    row("alarms",             ALARMS,         Cell,       RAW, "bits 0 to 3: voltage high, low; temperature high, low"),
    row("string_voltage",     STRING_VOLTAGE, Channel(1), (Volt, 1, 0..=65535), "the string's voltage"),
    row("current",            CURRENT,        Channel(1), AMPERES,              "the string's current"),
    row("current_sensor_raw", CURRENT_RAW,    Channel(1), RAW,                  "the current sensor's converter value"),
    row("current_alarms",     CURRENT_ALARMS, Device,     RAW, "bits 0 to 3: channel 1 high, low; channel 2 high, low"),
    row("firmware_version",   VERSION,        Device,     RAW,                  "the module's version"),
];

pub static CATALOG: Catalog = Catalog {
    settings: &SETTINGS,
    live: &LIVE,
    live_function: super::READ_LIVE,
    layout: MODULE_SETTINGS..MODULE_SETTINGS + MODULE_SETTINGS_LEN,
    cells: |settings, channel| Layout::of(settings).blocks(channel),
    max_read_len: MAX_READ_LEN,
    sensor_probe: |register, address| {
        let on_channel_2 = (register - SENSOR_ADDRESSES) / BLOCKS_A_CHANNEL == 1;
        VOLTAGES + u16::from(on_channel_2) * BLOCKS_A_CHANNEL + address - 1
    },
};
