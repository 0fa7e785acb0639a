//! The one table of quantities. JSON keys, registers, metrics and discovery all follow from it.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Volt,
    Ampere,
    Watt,
    Percent,
    AmpereHour,
    KilowattHour,
    Celsius,
    None,
}

impl Unit {
    pub fn symbol(self) -> &'static str {
        match self {
            Self::Volt => "V",
            Self::Ampere => "A",
            Self::Watt => "W",
            Self::Percent => "%",
            Self::AmpereHour => "Ah",
            Self::KilowattHour => "kWh",
            Self::Celsius => "°C",
            Self::None => "",
        }
    }
}

/// One row of the table.
#[derive(Debug)]
pub struct Spec {
    pub key: &'static str,
    pub unit: Unit,
    /// The finest resolution of any device, so that no output rounds.
    pub decimals: u8,
    pub signed: bool,
    /// The first of its two registers in the common map. Users build on it: never renumber.
    pub register: u16,
    pub title: &'static str,
}

impl Spec {
    pub const CELL_VOLTAGES: Self = Self {
        key: "cell_voltages_v",
        unit: Unit::Volt,
        decimals: 3,
        signed: false,
        register: 1000,
        title: "Cell voltage",
    };
    pub const CELL_TEMPERATURES: Self = Self {
        key: "cell_temperatures_c",
        unit: Unit::Celsius,
        decimals: 1,
        signed: true,
        register: 2000,
        title: "Cell temperature",
    };
}

const SIGNED: bool = true;
const UNSIGNED: bool = false;

macro_rules! quantities {
    ($($name:ident: $key:literal, $unit:ident, $decimals:literal, $signed:ident, $register:literal, $title:literal;)*) => {
        /// A number that a battery has one of.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Quantity { $($name),* }

        impl Quantity {
            pub const ALL: &[Self] = &[$(Self::$name),*];

            pub fn spec(self) -> &'static Spec {
                match self {
                    $(Self::$name => &Spec {
                        key: $key,
                        unit: Unit::$unit,
                        decimals: $decimals,
                        signed: $signed,
                        register: $register,
                        title: $title,
                    }),*
                }
            }
        }
    };
}

quantities! {
    Voltage:               "voltage_v",                 Volt,         2, UNSIGNED, 10, "Voltage";
    Current:               "current_a",                 Ampere,       4, SIGNED,   12, "Current";
    Power:                 "power_w",                   Watt,         1, SIGNED,   14, "Power";
    Soc:                   "soc_percent",               Percent,      1, UNSIGNED, 16, "State of charge";
    Soh:                   "soh_percent",               Percent,      1, UNSIGNED, 18, "State of health";
    Remaining:             "remaining_ah",              AmpereHour,   2, UNSIGNED, 20, "Remaining charge";
    Chargeable:            "chargeable_kwh",            KilowattHour, 1, UNSIGNED, 22, "Chargeable energy";
    Dischargeable:         "dischargeable_kwh",         KilowattHour, 1, UNSIGNED, 24, "Dischargeable energy";
    CellCount:             "cell_count",                None,         0, UNSIGNED, 26, "Cell count";
    CellVoltageMin:        "cell_voltage_min_v",        Volt,         3, UNSIGNED, 28, "Lowest cell voltage";
    CellVoltageMax:        "cell_voltage_max_v",        Volt,         3, UNSIGNED, 30, "Highest cell voltage";
    CellTemperatureMin:    "cell_temperature_min_c",    Celsius,      1, SIGNED,   32, "Lowest cell temperature";
    CellTemperatureMax:    "cell_temperature_max_c",    Celsius,      1, SIGNED,   34, "Highest cell temperature";
    CellSocMin:            "cell_soc_min_percent",      Percent,      1, UNSIGNED, 36, "Lowest cell state of charge";
    CellSocMax:            "cell_soc_max_percent",      Percent,      1, UNSIGNED, 38, "Highest cell state of charge";
    AmbientTemperature:    "ambient_temperature_c",     Celsius,      1, SIGNED,   40, "Ambient temperature";
    BoardTemperature:      "board_temperature_c",       Celsius,      1, SIGNED,   42, "Board temperature";
    ChargeCurrentLimit:    "charge_current_limit_a",    Ampere,       1, UNSIGNED, 44, "Charge current limit";
    DischargeCurrentLimit: "discharge_current_limit_a", Ampere,       1, UNSIGNED, 46, "Discharge current limit";
    ChargePowerLimit:      "charge_power_limit_w",      Watt,         0, UNSIGNED, 48, "Charge power limit";
    DischargePowerLimit:   "discharge_power_limit_w",   Watt,         0, UNSIGNED, 50, "Discharge power limit";
    CurrentSensorRaw:      "current_sensor_raw",        None,         0, UNSIGNED, 52, "Current sensor raw value";
    FirmwareVersion:       "firmware_version",          None,         0, UNSIGNED, 54, "Firmware version";
    CycleCount:            "cycle_count",               None,         0, UNSIGNED, 66, "Cycle count";
    FullCapacity:          "full_capacity_ah",          AmpereHour,   2, UNSIGNED, 68, "Full capacity";
    DesignCapacity:        "design_capacity_ah",        AmpereHour,   2, UNSIGNED, 70, "Design capacity";
}
