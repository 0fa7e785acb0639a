//! Takes in the hub's readings and its batteries, and stores what cannot be sent in time.

use std::sync::Arc;
use std::time::Duration;

use serde_json::json;
use tokio::time::Instant;

use super::device::{Aliases, Birth};
use super::keys::Cells;
use super::reading::{Live, is_news, read_time, with_previous};
use super::{Node, Sent};
use crate::hub::{BatteryId, Change};
use crate::model::{EventKind, Sample, Timestamp};

/// With the tick that follows it, a crash loses at most a second.
pub const STORE_AFTER: Duration = Duration::from_millis(600);

#[derive(Default)]
pub struct Device {
    /// It is `None` while the battery is offline.
    pub latest: Option<Arc<Sample>>,
    /// The last reading that was let through to the host, since the battery came online.
    pub passed: Option<Arc<Sample>>,
    pub unsent: Option<Live>,
    /// The record that shows the battery as offline. A DDEATH that is confirmed replaces it.
    pub gap_record: Option<i64>,
    pub birth: Option<Birth>,
    pub aliases: Aliases,
    /// The cells of the stored readings that are being sent. An earlier pack may have had more.
    pub stored_cells: Cells,
    /// Whether it is in the node's list of devices that have something to send.
    pub is_waiting: bool,
}

impl Node {
    pub(super) fn take(&mut self, change: Change) {
        self.watch_clock();
        self.follow_site();
        match change {
            Change::Reading(id, sample) => self.take_reading(id, sample),
            Change::Event(id, event) if matches!(event.kind, EventKind::Offline { .. }) => {
                self.rate_limit.reset(id);
                self.store_gap(&event.battery);
                self.end_readings(&event.battery);
            }
            Change::Event(..) => {}
        }
    }

    fn take_reading(&mut self, id: BatteryId, sample: Arc<Sample>) {
        let name = Arc::clone(&sample.battery.name);
        let device = self.devices.entry(Arc::clone(&name)).or_default();
        // A birth may have taken a later reading straight from the battery.
        if device
            .latest
            .as_ref()
            .is_none_or(|it| it.read_at <= sample.read_at)
        {
            device.latest = Some(Arc::clone(&sample));
        }
        let is_due = self.rate_limit.admits(id, &sample)
            || device
                .passed
                .as_ref()
                .is_some_and(|it| is_news(it, &sample));
        if is_due {
            self.replay_rate.note_live();
            let live = Live {
                previous: device.passed.replace(Arc::clone(&sample)),
                follows_stored: device.unsent.is_some(),
                sample,
                taken_at: Instant::now(),
                stored: None,
            };
            self.give_up_unsent(&name);
            if let Some(device) = self.devices.get_mut(&name) {
                (device.unsent, device.gap_record) = (Some(live), None);
            }
        }
        self.wake(&name);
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

    /// Stores a record without values, in case no host hears the DDEATH. It is sent as nulls.
    pub(super) fn store_gap(&mut self, name: &Arc<str>) {
        self.give_up_unsent(name);
        // Records go in the order of their ids, so the older readings get theirs first.
        self.store_unconfirmed(Duration::ZERO);
        if let Some(device) = self.devices.get_mut(name)
            && let Some(last) = device.passed.take()
        {
            // The present time could be later than that of the next reading, whose poll may have begun.
            let ended = read_time(device.latest.as_ref().unwrap_or(&last)).since_epoch();
            let time = Timestamp::from_epoch(ended + Timestamp::RESOLUTION);
            let record = with_previous(json!({ "time": time }), Some(&last));
            device.gap_record = Some(self.backlog.store(name, &record));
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
