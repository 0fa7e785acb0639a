//! The results of `analyze`, for people.

use std::time::Duration;

use crate::analysis::Analyzer;
use crate::model::{Amount, Direction, Ending, Event, EventKind, Record};

/// The start of a discharge gets no line, since its record has the same news.
pub fn event(event: &Event) -> Option<String> {
    let (time, what) = match &event.kind {
        EventKind::FindingRaised(finding) => (event.time, format!("FOUND {finding}")),
        EventKind::FindingCleared(finding) => (event.time, format!("cleared {finding}")),
        EventKind::Record(it) => (it.start, record(it)),
        _ => return None,
    };
    let battery = event.battery.escape_debug();
    let serial = event
        .serial
        .as_ref()
        .map(|serial| format!(" ({})", serial.escape_debug()));
    Some(format!(
        "{time}  {battery}{}  {what}\n",
        serial.unwrap_or_default()
    ))
}

fn record(record: &Record) -> String {
    let direction = match record.direction {
        Direction::Charge => "charge",
        Direction::Discharge => "discharge",
    };
    let ending = match record.reason {
        Ending::Rest => "a rest",
        Ending::Reversal => "a reversal",
        Ending::Swap => "a swap",
        Ending::Offline => "a gap in the readings",
    };
    let duration = humantime::format_duration(Duration::from_secs(record.duration_s));
    let amount = amount(Amount {
        ah: Some(record.ah.to_f64()),
        kwh: record.kwh.map(|kwh| kwh.to_f64()),
    });
    let soc = record
        .start_soc_percent
        .zip(record.end_soc_percent)
        .map(|(start, end)| format!(", SOC {start}% to {end}%"));
    let lowest = record
        .lowest_cell
        .zip(record.lowest_cell_v)
        .map(|(cell, volts)| format!(", lowest cell {cell} at {volts} V"));
    format!(
        "{direction} of {amount} in {duration}{}{}, until {ending}",
        soc.unwrap_or_default(),
        lowest.unwrap_or_default()
    )
}

fn amount(amount: Amount) -> String {
    match (amount.ah, amount.kwh) {
        (Some(ah), Some(kwh)) => format!("{ah:.2} Ah ({kwh:.3} kWh)"),
        (Some(ah), None) => format!("{ah:.2} Ah"),
        (None, _) => "unknown, since no reading has a current".to_owned(),
    }
}

pub fn summary(battery: &str, readings: u64, analyzer: &Analyzer) -> String {
    let totals = analyzer.totals();
    let mut findings: String = analyzer
        .findings()
        .map(|finding| format!("  finding     {finding}\n"))
        .collect();
    if findings.is_empty() {
        findings = "  no findings at the end\n".to_owned();
    }
    format!(
        "\n{}\n  readings    {readings}\n  charged     {}\n  discharged  {}\n{findings}",
        battery.escape_debug(),
        amount(totals.charged),
        amount(totals.discharged),
    )
}
