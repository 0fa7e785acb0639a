//! Model 802, the battery base model. Each line names its points.

use super::module::mean;
use super::scales::Scales;
use super::writer::{Scale, Writer};
use crate::model::Quantity::*;
use crate::model::{Alarm, AlarmCode, Chemistry, Level, Nameplate, Reading, Sample, Spec, Status};
use crate::scada::common::alarm_mask;

pub fn write(out: &mut Writer, sample: &Sample, nameplate: &Nameplate, scales: &Scales) {
    let reading = &sample.reading;
    let watt_hours = nameplate.energy_kwh.map(|kwh| kwh * 1000.0);
    let scale_for = |rating: Option<f64>| rating.map_or(Scale(0), Scale::unsigned);
    let rate_scale = scale_for(nameplate.rated_watts());
    // SunSpec counts discharge as positive.
    let outgoing = |quantity| reading.get(quantity).map(|value| -value.to_f64());

    out.unsigned(nameplate.capacity_ah, scale_for(nameplate.capacity_ah)); // AHRtg
    out.unsigned(watt_hours, scale_for(watt_hours)); // WHRtg
    out.unsigned(nameplate.max_charge_w, rate_scale); // WChaRteMax
    out.unsigned(nameplate.max_discharge_w, rate_scale); // WDisChaRteMax
    out.unknown(5); // DisChaRte, SoCMax, SoCMin, SocRsvMax, SoCRsvMin
    out.unsigned(reading.get(Soc), Scales::PERCENT); // SoC
    out.unknown(1); // DoD
    out.unsigned(reading.get(Soh), Scales::PERCENT); // SoH
    out.bits(
        reading
            .get(CycleCount)
            .and_then(|it| it.counts.try_into().ok()),
    ); // NCyc
    out.word(
        reading
            .get(Current)
            .map(|current| charge_state(current.counts)),
    ); // ChaSt
    out.word(Some(1)); // LocRemCtl: local, since nothing here can be written
    out.word(Some((sample.seq % u64::from(u16::MAX)) as u16)); // Hb
    out.unknown(2); // CtrlHb, AlmRst
    out.word(Some(battery_type(nameplate.chemistry))); // Typ
    out.word(reading.status.map(state)); // State
    out.word(reading.status.map(|status| status as u16)); // StateVnd
    out.unknown(2); // WarrDt
    out.bits(events(reading)); // Evt1
    out.unknown(2); // Evt2
    out.bits(alarm_mask(reading, |_| true).map(|mask| mask as u32)); // EvtVnd1
    out.unknown(2); // EvtVnd2
    out.unsigned(reading.get(Voltage), scales.voltage); // V
    out.unknown(2); // VMax, VMin
    out.unsigned(reading.get(CellVoltageMax), scales.cell_voltage); // CellVMax
    out.unknown(2); // CellVMaxStr, CellVMaxMod
    out.unsigned(reading.get(CellVoltageMin), scales.cell_voltage); // CellVMin
    out.unknown(2); // CellVMinStr, CellVMinMod
    let average = reading
        .get(CellVoltageMin)
        .and(mean(&reading.cell_voltages, &Spec::CELL_VOLTAGES));
    out.unsigned(average, scales.cell_voltage); // CellVAvg
    out.signed(outgoing(Current), scales.current); // A
    out.unsigned(reading.get(ChargeCurrentLimit), scales.current_limit); // AChaMax
    out.unsigned(reading.get(DischargeCurrentLimit), scales.current_limit); // ADisChaMax
    out.signed(outgoing(Power), scales.power); // W
    out.unknown(1); // ReqInvState
    out.unknown_signed(); // ReqW
    out.unknown(2); // SetOp, SetInvState
    out.scale(scale_for(nameplate.capacity_ah)); // AHRtg_SF
    out.scale(scale_for(watt_hours)); // WHRtg_SF
    out.scale(rate_scale); // WChaDisChaMax_SF
    out.unknown_signed(); // DisChaRte_SF
    out.scale(Scales::PERCENT); // SoC_SF
    out.unknown_signed(); // DoD_SF
    out.scale(Scales::PERCENT); // SoH_SF
    out.scale(scales.voltage); // V_SF
    out.scale(scales.cell_voltage); // CellV_SF
    out.scale(scales.current); // A_SF
    out.scale(scales.current_limit); // AMax_SF
    out.scale(scales.power); // W_SF
}

fn charge_state(current: i64) -> u16 {
    match current {
        ..0 => 3, // DISCHARGING
        0 => 6,   // HOLDING
        1.. => 4, // CHARGING
    }
}

fn battery_type(chemistry: Option<Chemistry>) -> u16 {
    match chemistry {
        None => 0,
        Some(Chemistry::LeadAcid) => 1,
        Some(Chemistry::LithiumIon) => 4,
    }
}

fn state(status: Status) -> u16 {
    match status {
        Status::Normal | Status::Warning => 3,       // CONNECTED
        Status::Standby => 4,                        // STANDBY
        Status::NoCharge | Status::NoDischarge => 5, // SOC PROTECTION, the one state with a direction barred
        Status::Fault => 99,                         // FAULT
    }
}

/// A device that reports a status and no alarms still shows its fault or warning, as "other".
fn events(reading: &Reading) -> Option<u32> {
    const OTHER_ALARM: u8 = 25;
    const OTHER_WARNING: u8 = 26;
    let Some(alarms) = &reading.alarms else {
        return match reading.status? {
            Status::Fault => Some(1 << OTHER_ALARM),
            Status::Warning => Some(1 << OTHER_WARNING),
            _ => None,
        };
    };
    // These alarms have their warning in the next bit.
    const HAVE_WARNING: [u8; 8] = [1, 3, 5, 7, 9, 11, 13, OTHER_ALARM];
    let bit = |alarm: &Alarm| {
        let bit = match alarm.code {
            AlarmCode::InternalCommunication => 0,
            AlarmCode::CellOvertemperature
            | AlarmCode::ChargeOvertemperature
            | AlarmCode::DischargeOvertemperature
            | AlarmCode::BoardOvertemperature
            | AlarmCode::AmbientOvertemperature => 1,
            AlarmCode::CellUndertemperature
            | AlarmCode::ChargeUndertemperature
            | AlarmCode::DischargeUndertemperature
            | AlarmCode::AmbientUndertemperature => 3,
            AlarmCode::ChargeOvercurrent => 5,
            AlarmCode::DischargeOvercurrent => 7,
            AlarmCode::CellOvervoltage | AlarmCode::PackOvervoltage => 9,
            AlarmCode::CellUndervoltage | AlarmCode::PackUndervoltage => 11,
            AlarmCode::SocLow => 13,
            AlarmCode::CellImbalance => 17,
            AlarmCode::ChargeMosFault | AlarmCode::DischargeMosFault => 20,
            AlarmCode::ShortCircuit
            | AlarmCode::CurrentHigh
            | AlarmCode::CurrentLow
            | AlarmCode::SensorFault
            | AlarmCode::CellFault
            | AlarmCode::OtherWarning
            | AlarmCode::OtherProtection => OTHER_ALARM,
        };
        bit + u8::from(alarm.level == Some(Level::Warning) && HAVE_WARNING.contains(&bit))
    };
    Some(alarms.iter().fold(0, |bits, alarm| bits | 1 << bit(alarm)))
}
