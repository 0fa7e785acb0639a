//! The batteries' series. Their names follow from the table of quantities.

use std::sync::Arc;

use super::{Exposition, labels};
use crate::hub::View;
use crate::model::{Decimal, FindingCode, Quantity, Reading, Sample, Spec, Status, Totals, Unit};

pub fn collect(out: &mut Exposition, views: &[View]) {
    let each = |value: fn(&View) -> Option<f64>| {
        views.iter().filter_map(move |view| {
            Some((labels([("battery", &view.description.name)]), value(view)?))
        })
    };
    out.gauge(
        "battery_up",
        "1 while there is a current reading.",
        each(|view| Some(view.current.is_ok().into())),
    );
    out.gauge(
        "battery_info",
        "What a battery is, and which pack.",
        views.iter().map(info),
    );
    out.counter(
        "battery_readings_total",
        "Readings since the start.",
        each(|view| Some(view.readings as f64)),
    );
    out.counter(
        "battery_swaps_total",
        "Changes of serial.",
        each(|view| Some(view.swaps as f64)),
    );
    let ages = each(|view| Some(view.age?.as_millis() as f64 / 1000.0));
    out.gauge(
        "battery_reading_age_seconds",
        "Age of the last reading, also while offline.",
        ages,
    );

    let online: Vec<_> = views
        .iter()
        .filter_map(|view| view.current.as_ref().ok())
        .collect();
    let readings = || {
        online
            .iter()
            .map(|sample| (&*sample.battery.name, &sample.reading))
    };
    let statuses = readings()
        .filter_map(|(name, reading)| Some((name, reading.status?)))
        .flat_map(|(name, status)| {
            Status::ALL.map(|each| {
                (
                    labels([("battery", name), ("status", each.key())]),
                    (each == status).into(),
                )
            })
        });
    out.gauge("battery_status", "1 for the present status.", statuses);
    let alarms = online.iter().flat_map(|sample| {
        sample.battery.alarm_codes.iter().filter_map(|&code| {
            let is_raised = sample.reading.has_alarm(code)?;
            Some((
                labels([("battery", &sample.battery.name), ("code", code.key())]),
                is_raised.into(),
            ))
        })
    });
    out.gauge(
        "battery_alarm",
        "1 while the battery or any of its cells has this alarm.",
        alarms,
    );
    let cell_alarms = readings().flat_map(|(name, reading)| {
        reading.alarms.iter().flatten().filter_map(move |alarm| {
            Some((
                labels([
                    ("battery", name),
                    ("cell", &alarm.cell?.to_string()),
                    ("code", alarm.code.key()),
                ]),
                1.0,
            ))
        })
    });
    out.gauge(
        "cell_alarm",
        "1, only while this cell has this alarm.",
        cell_alarms,
    );

    totals(out, views);
    findings(out, &online);

    for &quantity in Quantity::ALL {
        let spec = quantity.spec();
        let values = readings().filter_map(|(name, reading)| {
            Some((
                labels([("battery", name)]),
                in_base_unit(spec, reading.get(quantity)?),
            ))
        });
        out.gauge(
            &format!("battery_{}", metric_name(spec)),
            &format!("{}.", spec.title),
            values,
        );
    }
    for (array, (spec, _)) in Reading::default().cells().into_iter().enumerate() {
        let values = readings().flat_map(|(name, reading)| {
            (1_u16..)
                .zip(reading.cells()[array].1)
                .filter_map(move |(cell, &counts)| {
                    let value = in_base_unit(spec, Decimal::new(counts?, spec.decimals));
                    Some((
                        labels([("battery", name), ("cell", &cell.to_string())]),
                        value,
                    ))
                })
        });
        out.gauge(
            &metric_name(spec).replace("s_", "_"),
            &format!("{}.", spec.title),
            values,
        );
    }
}

/// They stay while a battery is offline, like the other counters.
fn totals(out: &mut Exposition, views: &[View]) {
    for (index, spec) in Totals::SPECS.iter().enumerate() {
        let values = views.iter().filter_map(|view| {
            let total = in_base_unit(spec, view.totals.all()[index]?);
            Some((labels([("battery", &view.description.name)]), total))
        });
        out.counter(
            &format!("battery_{}_total", metric_name(spec)),
            &format!("{}.", spec.title),
            values,
        );
    }
}

fn findings(out: &mut Exposition, online: &[&Arc<Sample>]) {
    let of_batteries = online.iter().flat_map(|sample| {
        FindingCode::ALL.map(|code| {
            let is_raised = sample.findings.iter().any(|finding| finding.code() == code);
            (
                labels([("battery", &sample.battery.name), ("code", code.key())]),
                is_raised.into(),
            )
        })
    });
    out.gauge(
        "battery_finding",
        "1 while the battery or any of its cells has this finding.",
        of_batteries,
    );
    let of_cells = online.iter().flat_map(|sample| {
        sample.findings.iter().filter_map(|finding| {
            let cell = finding.cell?.to_string();
            Some((
                labels([
                    ("battery", &sample.battery.name),
                    ("cell", &cell),
                    ("code", finding.code().key()),
                ]),
                1.0,
            ))
        })
    });
    out.gauge(
        "cell_finding",
        "1, only while this cell has this finding.",
        of_cells,
    );
}

fn info(view: &View) -> (super::Labels, f64) {
    let (description, reading) = (
        &view.description,
        view.current.as_ref().ok().map(|sample| &sample.reading),
    );
    let pairs = [
        ("battery", &*description.name),
        ("port", &description.port),
        ("profile", &description.profile),
        (
            "revision",
            reading
                .and_then(|reading| reading.revision)
                .unwrap_or_default(),
        ),
        (
            "serial",
            reading
                .and_then(|reading| reading.serial.as_deref())
                .unwrap_or_default(),
        ),
    ];
    let mut all = labels(pairs);
    all.splice(
        1..1,
        description
            .label
            .iter()
            .flat_map(|label| labels([("label", label)])),
    );
    (all, 1.0)
}

/// The base unit's name, and how many of it one of `unit` is.
fn base_unit(unit: Unit) -> (&'static str, Decimal) {
    let one = Decimal::new(1, 0);
    match unit {
        Unit::Volt => ("volts", one),
        Unit::Ampere => ("amperes", one),
        Unit::Watt => ("watts", one),
        Unit::Percent => ("ratio", Decimal::new(1, 2)),
        Unit::AmpereHour => ("coulombs", Decimal::new(3600, 0)),
        Unit::KilowattHour => ("joules", Decimal::new(3_600_000, 0)),
        Unit::Celsius => ("celsius", one),
        Unit::None => ("", one),
    }
}

fn in_base_unit(spec: &Spec, value: Decimal) -> f64 {
    value.times(base_unit(spec.unit).1).to_f64()
}

/// The key, with the base unit in place of its own. Prometheus keeps `_count` for histograms, so a
/// count is a plural.
fn metric_name(spec: &Spec) -> String {
    match spec.key.rsplit_once('_') {
        Some((things, "count")) => format!("{things}s"),
        Some((stem, _)) if spec.unit != Unit::None => format!("{stem}_{}", base_unit(spec.unit).0),
        _ => spec.key.to_owned(),
    }
}
