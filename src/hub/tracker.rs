//! Works out the events between one reading and the next.

use crate::model::{Alarm, EventKind, Reading};

/// The last known serial and alarms. They outlast an outage, so that a swap or an alarm during it
/// is not missed.
#[derive(Debug, Default)]
pub struct Tracker {
    pub serial: Option<String>,
    /// They are kept in sorted order.
    alarms: Vec<Alarm>,
}

impl Tracker {
    /// Each event, with the serial of the pack that it is about.
    pub fn follow(&mut self, reading: &Reading) -> Vec<(Option<String>, EventKind)> {
        let mut events = Vec::new();
        if reading.serial.is_some()
            && reading.serial != self.serial
            && let Some(previous_serial) =
                std::mem::replace(&mut self.serial, reading.serial.clone())
        {
            // The old pack's alarms leave with it, so every `alarm_raised` gets its
            // `alarm_cleared`.
            let left = self.alarms.drain(..).map(EventKind::AlarmCleared);
            events.extend(left.map(|kind| (Some(previous_serial.clone()), kind)));
            events.push((
                reading.serial.clone(),
                EventKind::Swapped { previous_serial },
            ));
        }
        if let Some(mut alarms) = reading.alarms.clone() {
            alarms.sort_unstable();
            let cleared = missing(&self.alarms, &alarms).map(EventKind::AlarmCleared);
            let raised = missing(&alarms, &self.alarms).map(EventKind::AlarmRaised);
            events.extend(
                cleared
                    .chain(raised)
                    .map(|kind| (reading.serial.clone(), kind)),
            );
            self.alarms = alarms;
        }
        events
    }
}

fn missing(these: &[Alarm], from_sorted: &[Alarm]) -> impl Iterator<Item = Alarm> {
    these
        .iter()
        .filter(|alarm| from_sorted.binary_search(alarm).is_err())
        .cloned()
}
