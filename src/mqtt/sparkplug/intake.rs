//! Takes in the hub's readings and its batteries, and stores what cannot be sent in time.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::time::Instant;

use super::backlog::Backlog;
use super::device::{Aliases, Birth};
use super::keys::Cells;
use super::{Node, Phase, Sent};
use crate::hub::Change;
use crate::model::{EventKind, Sample, Timestamp};

/// With the tick that follows it, a crash loses at most a second.
pub const STORE_AFTER: Duration = Duration::from_millis(600);

/// A reading on its way to the host.
pub struct Live {
    pub sample: Arc<Sample>,
    taken_at: Instant,
    /// Its record's id, once it is on the disk too.
    pub stored: Option<i64>,
}

#[derive(Default)]
pub struct Device {
    /// It is `None` while the battery is offline.
    pub latest: Option<Arc<Sample>>,
    pub unsent: Option<Live>,
    pub birth: Option<Birth>,
    pub aliases: Aliases,
    /// The cells of the stored readings that are being sent. An earlier pack may have had more.
    pub stored_cells: Cells,
    /// Whether it is in the node's list of devices that have something to send.
    pub is_waiting: bool,
}

/// The model's JSON, with the battery's label.
pub fn state(sample: &Sample) -> Value {
    let mut state = serde_json::to_value(sample).unwrap_or_else(|_| json!({}));
    state["label"] = json!(sample.battery.label);
    state
}

impl Live {
    pub fn store(&mut self, backlog: &mut Backlog) {
        let sample = &self.sample;
        self.stored
            .get_or_insert_with(|| backlog.store(&sample.battery.name, &state(sample)));
    }
}

impl Node {
    pub(super) fn take(&mut self, change: Change) {
        self.watch_clock();
        self.follow_site();
        match change {
            Change::Reading(id, sample) => {
                let name = Arc::clone(&sample.battery.name);
                let is_due = self.rate_limit.admits(id, &sample);
                if is_due {
                    self.replay_rate.note_live();
                    self.give_up_unsent(&name);
                }
                let device = self.devices.entry(Arc::clone(&name)).or_default();
                // A birth may have taken a later reading straight from the battery.
                if device
                    .latest
                    .as_ref()
                    .is_none_or(|it| it.read_at <= sample.read_at)
                {
                    device.latest = Some(Arc::clone(&sample));
                }
                if is_due {
                    device.unsent = Some(Live {
                        sample,
                        taken_at: Instant::now(),
                        stored: None,
                    });
                }
                self.wake(&name);
            }
            Change::Event(id, event) if matches!(event.kind, EventKind::Offline { .. }) => {
                self.rate_limit.reset(id);
                self.end_readings(&event.battery);
                if self.phase == Phase::Unborn {
                    // No host hears a DDEATH now. A record without values shows the gap as nulls.
                    self.backlog
                        .store(&event.battery, &json!({ "time": event.time }));
                }
            }
            Change::Event(..) => {}
        }
    }

    /// A battery that a reload has removed dies, and one that has a reading already is born.
    pub(super) fn follow_site(&mut self) {
        if !self.site.has_changed().unwrap_or(false) {
            return;
        }
        let (site, now) = (Arc::clone(&self.site.borrow_and_update()), Instant::now());
        self.rate_limit.follow_site(&site);
        let gone = Vec::from_iter(
            self.devices
                .keys()
                .filter(|name| site.battery(name).is_none())
                .cloned(),
        );
        gone.iter().for_each(|name| self.end_readings(name));
        self.devices
            .retain(|name, device| device.birth.is_some() || !gone.contains(name));
        for battery in &site.batteries {
            let new = || Device {
                latest: battery.current(now),
                ..Device::default()
            };
            self.devices
                .entry(Arc::clone(&battery.name))
                .or_insert_with(new);
            self.wake(&battery.name);
        }
    }

    /// Notes that the device may have something to send.
    pub(super) fn wake(&mut self, name: &Arc<str>) {
        if self
            .devices
            .get_mut(name)
            .is_some_and(|it| !std::mem::replace(&mut it.is_waiting, true))
        {
            self.waiting.push_back(Arc::clone(name));
        }
    }

    /// Stores the readings that have waited for that long. They may still be sent live.
    pub(super) fn store_waiting(&mut self, age: Duration) {
        self.store_unconfirmed(age);
        for name in &self.waiting {
            let unsent = self
                .devices
                .get_mut(name)
                .and_then(|device| device.unsent.as_mut());
            unsent
                .filter(|it| it.taken_at.elapsed() >= age)
                .into_iter()
                .for_each(|it| it.store(&mut self.backlog));
        }
    }

    pub(super) fn store_unconfirmed(&mut self, age: Duration) {
        for message in self
            .broker
            .link()
            .into_iter()
            .flat_map(|link| &mut link.in_flight)
        {
            if let Sent::Live(live) = &mut message.kind
                && live.taken_at.elapsed() >= age
            {
                live.store(&mut self.backlog);
            }
        }
    }

    /// The device's unsent reading will only go as historical.
    pub(super) fn give_up_unsent(&mut self, name: &str) {
        if let Some(mut live) = self
            .devices
            .get_mut(name)
            .and_then(|device| device.unsent.take())
        {
            // Records go in the order of their ids, so the older readings get theirs first.
            self.store_unconfirmed(Duration::ZERO);
            live.store(&mut self.backlog);
        }
    }

    pub(super) fn watch_clock(&mut self) {
        match self.clock.step() {
            Some(step) if step.is_correction() => {
                self.store_waiting(Duration::ZERO);
                self.backlog.outbox.correct_times(step);
                self.backlog.rewind();
            }
            Some(_) => self.backlog.outbox.freeze_times(),
            None => {}
        }
    }

    fn end_readings(&mut self, name: &Arc<str>) {
        self.give_up_unsent(name);
        if let Some(device) = self.devices.get_mut(name) {
            device.latest = None;
        }
        self.wake(name);
    }
}

/// When it was read, by the clock as it is now.
pub fn read_time(sample: &Sample) -> Timestamp {
    match sample.time.is_possible() {
        true => sample.time,
        false => Timestamp::ago(sample.read_at.elapsed()),
    }
}
