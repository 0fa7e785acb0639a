//! Model 805: the battery as one module, with a group for each cell. Each line names its points.

use super::scales::Scales;
use super::writer::Writer;
use crate::model::Quantity::{self, *};
use crate::model::{Decimal, Reading, Spec};

pub fn write(out: &mut Writer, reading: &Reading, scales: &Scales) {
    let (voltages, temperatures) = (&reading.cell_voltages, &reading.cell_temperatures);
    let cell_with = |cells: &[Option<i32>], extreme: Quantity| {
        let counts = reading.get(extreme)?.counts;
        cells
            .iter()
            .position(|&cell| cell.map(i64::from) == Some(counts))
            .map(|index| index as u16 + 1)
    };
    out.word(Some(1)); // StrIdx
    out.word(Some(1)); // ModIdx
    out.word(Some(voltages.len() as u16)); // NCell
    out.unsigned(reading.get(Soc), Scales::PERCENT); // SoC
    out.unknown(1); // DoD
    out.unsigned(reading.get(Soh), Scales::PERCENT); // SoH
    out.unknown(2); // NCyc
    out.unsigned(reading.get(Voltage), scales.voltage); // V
    for extreme in [CellVoltageMax, CellVoltageMin] {
        out.unsigned(reading.get(extreme), scales.cell_voltage); // CellVMax, CellVMin
        out.word(cell_with(voltages, extreme)); // CellVMaxCell, CellVMinCell
    }
    out.unsigned(
        reading
            .get(CellVoltageMin)
            .and(mean(voltages, &Spec::CELL_VOLTAGES)),
        scales.cell_voltage,
    ); // CellVAvg
    for extreme in [CellTemperatureMax, CellTemperatureMin] {
        out.signed(reading.get(extreme), Scales::TEMPERATURE); // CellTmpMax, CellTmpMin
        out.word(cell_with(temperatures, extreme)); // CellTmpMaxCell, CellTmpMinCell
    }
    out.signed(
        mean(temperatures, &Spec::CELL_TEMPERATURES),
        Scales::TEMPERATURE,
    ); // CellTmpAvg
    out.unknown(1); // NCellBal
    out.text(reading.serial.as_deref().unwrap_or_default(), 16); // SN
    out.scale(Scales::PERCENT); // SoC_SF
    out.scale(Scales::PERCENT); // SoH_SF
    out.unknown_signed(); // DoD_SF
    out.scale(scales.voltage); // V_SF
    out.scale(scales.cell_voltage); // CellV_SF
    out.scale(Scales::TEMPERATURE); // Tmp_SF
    for index in 0..voltages.len() {
        let cell = |cells: &[Option<i32>], spec: &Spec| {
            Some(Decimal::new((*cells.get(index)?)?, spec.decimals))
        };
        out.unsigned(cell(voltages, &Spec::CELL_VOLTAGES), scales.cell_voltage); // CellV
        out.signed(
            cell(temperatures, &Spec::CELL_TEMPERATURES),
            Scales::TEMPERATURE,
        ); // CellTmp
        out.unknown(2); // CellSt
    }
}

/// The mean is unknown if any cell is.
pub fn mean(cells: &[Option<i32>], spec: &Spec) -> Option<f64> {
    let sum = cells
        .iter()
        .map(|cell| cell.map(i64::from))
        .sum::<Option<i64>>()?;
    (!cells.is_empty()).then(|| Decimal::new(sum, spec.decimals).to_f64() / cells.len() as f64)
}
