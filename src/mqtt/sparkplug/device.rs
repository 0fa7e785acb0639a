//! What a host has been told of one battery since its birth, so that only changes are sent.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::Value;

use super::keys::{self, Cells, Key};
use super::payload::{Datum, Metric};
use crate::model::Description;

/// A float's rounding must not keep a change of exactly the deadband from being sent.
const ROUNDING_VOLTS: f32 = 0.0001;

/// Each metric's alias. It stays the same until the node is born again, and no two devices share one.
#[derive(Default)]
pub struct Aliases(BTreeMap<Key, u64>);

pub struct Birth {
    pub description: Arc<Description>,
    pub cells: Cells,
    /// The `seq` of the last reading that was sent live.
    pub live_seq: u64,
    metrics: Vec<Told>,
    has_history: bool,
}

struct Told {
    key: Key,
    alias: u64,
    /// The last live value, and the last historical one.
    values: [Option<Datum>; 2],
}

impl Birth {
    /// Also returns the metrics of the DBIRTH. `last_alias` is the node's.
    pub fn new(
        (description, cells): (Arc<Description>, Cells),
        (state, time): (&Value, u64),
        (Aliases(aliases), last_alias): (&mut Aliases, &mut u64),
    ) -> (Self, Vec<Metric>) {
        let declare = |key: Key| {
            let alias = *aliases.entry(key).or_insert_with(|| {
                *last_alias += 1;
                *last_alias
            });
            let value = key.value(state);
            let metric = Metric::new(time, value.clone()).named(
                &key.name(),
                key.datatype(),
                key.unit().symbol(),
            );
            (
                Told {
                    key,
                    alias,
                    values: [value, None],
                },
                Metric {
                    alias: Some(alias),
                    ..metric
                },
            )
        };
        let (metrics, declared) = keys::all(&description, cells)
            .into_iter()
            .map(declare)
            .unzip();
        (
            Self {
                description,
                cells,
                live_seq: state["seq"].as_u64().unwrap_or(0),
                metrics,
                has_history: false,
            },
            declared,
        )
    }

    /// The metrics that differ from the last ones of the same kind. The first historical reading is
    /// given whole.
    ///
    /// A host merges both kinds by their time. So if the `previous` reading went the other way, what
    /// differs from that one is sent too. If it is empty, the host may have anything, so all is sent.
    pub fn changes(
        &mut self,
        (state, time): (&Value, u64),
        previous: Option<&Value>,
        is_historical: bool,
        deadband: f32,
    ) -> Vec<Metric> {
        let is_first = is_historical && !std::mem::replace(&mut self.has_history, true);
        let is_whole = is_first || previous.is_some_and(|it| it.get("battery").is_none());
        let change = |Told { key, alias, values }: &mut Told| {
            let (last, value) = (&mut values[usize::from(is_historical)], key.value(state));
            let differs = |last: &Option<Datum>| match (*key, last, &value) {
                (Key::CellVoltage(_), Some(Datum::Float(last)), Some(Datum::Float(value))) => {
                    last != value && (last - value).abs() + ROUNDING_VOLTS >= deadband
                }
                _ => *last != value,
            };
            let is_due =
                is_whole || differs(last) || previous.is_some_and(|it| differs(&key.value(it)));
            is_due.then(|| {
                last.clone_from(&value);
                Metric {
                    alias: Some(*alias),
                    is_historical: is_historical.then_some(true),
                    ..Metric::new(time, value)
                }
            })
        };
        self.metrics.iter_mut().filter_map(change).collect()
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_reading_that_follows_an_unknown_one_is_sent_whole() {
        let state = json!({ "battery": "slot", "voltage_v": 53.1 });
        let (mut birth, born) = Birth::new(
            (Arc::default(), Cells::default()),
            (&state, 1),
            (&mut Aliases::default(), &mut 0),
        );
        let mut sent = |previous| birth.changes((&state, 2), previous, true, 0.0).len();
        assert_eq!([sent(None), sent(Some(&state))], [born.len(), 0]);
        // An earlier run may have sent values live that this reading lacks.
        let unknown = json!({});
        assert_eq!(sent(Some(&unknown)), born.len());
    }
}
