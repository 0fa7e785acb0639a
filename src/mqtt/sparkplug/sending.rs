//! The order of the node's messages: births and deaths, then live data, then stored readings.

use std::sync::Arc;

use serde_json::Value;
use tokio::time::Instant;
use tracing::{info, warn};

use super::device::Birth;
use super::intake::Device;
use super::keys::Cells;
use super::payload::Metric;
use super::reading::{self, Live};
use super::session::millis;
use super::{Node, Phase, Sent};
use crate::hub::RefusalKind;
use crate::model::{Sample, Timestamp};
use crate::mqtt::link::Priority;

const WAITS_FOR_HOST: &str = "the primary host's STATE is not online";
const WAITS_FOR_BATTERIES: &str = "the batteries are starting";
/// It stands for a stored reading's size, which is only known once it is encoded.
const USUAL_BYTES: usize = 500;

impl Device {
    fn current(&self) -> Option<&Arc<Sample>> {
        self.latest
            .as_ref()
            .filter(|it| Instant::now() < it.read_at + it.stale_after)
    }

    fn wanted_cells(&self, sample: &Sample) -> Cells {
        Cells::of_reading(&sample.reading).max(self.stored_cells)
    }

    /// Whether a DBIRTH or a DDEATH is due.
    fn needs_announcing(&self) -> bool {
        match (&self.birth, self.current()) {
            (Some(birth), Some(sample)) => {
                birth.cells != self.wanted_cells(sample) || birth.description != sample.battery
            }
            (birth, sample) => birth.is_some() != sample.is_some(),
        }
    }
}

impl Node {
    pub(super) fn send(&mut self) {
        if self.broker.link().is_none() || (self.phase != Phase::Born && !self.send_node_birth()) {
            return;
        }
        if self.send_announcements() && self.send_live() {
            self.send_stored();
        }
    }

    /// The records that were passed over get their turn when their battery is born. So do those of
    /// a file that could not be read for a while.
    pub(super) fn rewind_if_due(&mut self) {
        let is_born = |name| {
            self.devices
                .get(name)
                .is_some_and(|it: &Device| it.birth.is_some())
        };
        let recoveries = self.health.outbox_recoveries.get();
        let is_due =
            recoveries != self.outbox_recoveries || self.backlog.skipped.iter().any(is_born);
        let mut unsettled = self
            .broker
            .link()
            .into_iter()
            .flat_map(|link| link.unsettled());
        if is_due && !unsettled.any(|it| matches!(it.kind, Sent::Historical(_))) {
            self.outbox_recoveries = recoveries;
            self.backlog.rewind();
        }
    }

    /// Once the stored readings are sent, a device loses the cells that only those had.
    pub(super) fn narrow_births(&mut self) {
        if self.backlog.is_done() {
            self.devices
                .values_mut()
                .for_each(|device| device.stored_cells = Cells::default());
        }
    }

    fn send_node_birth(&mut self) -> bool {
        let is_starting = || {
            Instant::now() < self.started_by
                && self
                    .site
                    .borrow()
                    .batteries
                    .iter()
                    .any(|it| it.is_starting())
        };
        let waits_for_host = self.host.as_ref().is_some_and(|(_, host)| !host.is_online);
        if waits_for_host || (self.phase == Phase::Unborn && is_starting()) {
            self.health.state_held.raise(if waits_for_host {
                WAITS_FOR_HOST
            } else {
                WAITS_FOR_BATTERIES
            });
            return false;
        }
        if !self.has_room() {
            return false;
        }
        let message = (self.session.topic("NBIRTH"), self.session.start_birth());
        *self.health.refusal.lock() = None;
        if !self.publish(message, Priority::Live, Sent::Other) {
            return false;
        }
        info!("the node is born");
        self.health.state_held.clear();
        (self.phase, self.last_alias) = (Phase::Born, 0);
        let (site, now) = (Arc::clone(&self.site.borrow()), Instant::now());
        for name in Vec::from_iter(self.devices.keys().cloned()) {
            self.wake(&name);
        }
        for (name, device) in &mut self.devices {
            (device.birth, device.aliases) = Default::default();
            // Its first reading may still be in the hub's queue.
            device.latest = device
                .latest
                .take()
                .or_else(|| site.battery(name)?.current(now));
        }
        true
    }

    /// Returns whether all have gone.
    fn send_announcements(&mut self) -> bool {
        let due = self
            .waiting
            .iter()
            .filter(|&name| self.devices.get(name).is_some_and(Device::needs_announcing));
        Vec::from_iter(due.cloned()).into_iter().all(|name| {
            let has_room = self.has_room();
            if has_room {
                self.announce(&name);
            }
            has_room
        })
    }

    fn announce(&mut self, name: &Arc<str>) {
        if self
            .devices
            .get_mut(name)
            .is_some_and(|device| device.birth.take().is_some())
        {
            self.send_death(name);
        }
        let Some(device) = self.devices.get_mut(name) else {
            return;
        };
        let Some(sample) = device.current().cloned() else {
            return;
        };
        device.passed = Some(Arc::clone(&sample));
        let (birth, metrics) = Birth::new(
            (Arc::clone(&sample.battery), device.wanted_cells(&sample)),
            (
                &reading::state(&sample),
                millis(reading::read_time(&sample)),
            ),
            (&mut device.aliases, &mut self.last_alias),
        );
        // The birth carries this reading, so it is confirmed with the birth.
        let carried = device
            .unsent
            .take_if(|live| Arc::ptr_eq(&live.sample, &sample));
        let topic = self.session.device_topic("DBIRTH", name);
        if self.publish(
            (topic, metrics),
            Priority::Live,
            carried.map_or(Sent::Other, Sent::Live),
        ) && let Some(device) = self.devices.get_mut(name)
        {
            device.birth = Some(birth);
        }
    }

    fn send_death(&mut self, name: &Arc<str>) {
        if self
            .devices
            .get(name)
            .is_some_and(|it| it.current().is_none())
        {
            self.store_gap(name);
        }
        let record = self
            .devices
            .get_mut(name)
            .and_then(|it| it.gap_record.take());
        self.publish(
            (self.session.device_topic("DDEATH", name), Vec::new()),
            Priority::Live,
            record.map_or(Sent::Other, Sent::Historical),
        );
    }

    /// Returns whether all have gone.
    fn send_live(&mut self) -> bool {
        while let Some(name) = self.waiting.front().cloned() {
            if !self
                .broker
                .link()
                .is_some_and(|link| link.has_room() && link.is_prompt())
            {
                return false;
            }
            self.send_reading(&name);
            self.waiting.pop_front();
            self.devices
                .entry(name)
                .and_modify(|device| device.is_waiting = false);
        }
        true
    }

    fn send_reading(&mut self, name: &Arc<str>) {
        let Some(device) = self.devices.get_mut(name) else {
            return;
        };
        let latest = device.current().cloned();
        // A birth may have told of a later reading, which an earlier one must not replace.
        let is_latest = |live: &mut Live| latest.is_some_and(|it| Arc::ptr_eq(&it, &live.sample));
        let Some((birth, live)) = device
            .birth
            .as_mut()
            .and_then(|birth| Some((birth, device.unsent.take_if(is_latest)?)))
        else {
            return self.give_up_unsent(name);
        };
        let reading = (
            &reading::state(&live.sample),
            millis(reading::read_time(&live.sample)),
        );
        let previous_seq = live.previous.as_ref().unwrap_or(&live.sample).seq;
        let previous = (previous_seq > birth.live_seq)
            .then(|| live.previous.as_deref().map_or(Value::Null, reading::state));
        birth.live_seq = live.sample.seq;
        let metrics = birth.changes(reading, previous.as_ref(), false, self.deadband);
        self.send_data(name, metrics, Priority::Live, Sent::Live(live));
    }

    fn send_stored(&mut self) {
        while self
            .broker
            .link()
            .is_some_and(|link| link.has_room_for_bulk(USUAL_BYTES))
            && let Some(record) = self.backlog.peek()
        {
            let (id, name) = (record.id, Arc::clone(&record.battery));
            let state: Value = serde_json::from_str(&record.payload).unwrap_or_default();
            let Some(Device {
                birth: Some(birth),
                stored_cells,
                ..
            }) = self.devices.get_mut(&name)
            else {
                // Only a device that is born may have data.
                self.backlog.skipped.insert(name);
                continue;
            };
            *stored_cells = stored_cells.max(Cells::of(&state));
            if birth.cells.max(*stored_cells) != birth.cells {
                return self.wake(&name);
            }
            if !self.replay_rate.admits() {
                return;
            }
            let time = state["time"]
                .as_str()
                .and_then(Timestamp::parse)
                .map_or(0, millis);
            let metrics = birth.changes(
                (&state, time),
                state.get(reading::PREVIOUS),
                true,
                self.deadband,
            );
            self.backlog.pop();
            self.send_data(&name, metrics, Priority::Bulk, Sent::Historical(id));
        }
    }

    /// A reading without a change is not sent.
    fn send_data(&mut self, name: &str, metrics: Vec<Metric>, priority: Priority, kind: Sent) {
        if !metrics.is_empty() {
            self.publish(
                (self.session.device_topic("DDATA", name), metrics),
                priority,
                kind,
            );
        } else if let Sent::Historical(id) = kind {
            self.backlog.remove(id);
        }
    }

    fn has_room(&mut self) -> bool {
        self.broker
            .link()
            .is_some_and(|link| link.has_room_for_burst())
    }

    fn publish(&mut self, message: (String, Vec<Metric>), priority: Priority, kind: Sent) -> bool {
        let Some(link) = self.broker.link() else {
            return false;
        };
        let problem = match self
            .session
            .next_message(message, link.limits.max_packet_bytes)
        {
            Ok(message) => {
                link.publish(message, priority, kind);
                return true;
            }
            Err(problem) => problem,
        };
        if let Sent::Live(mut live) = kind {
            live.store(&mut self.backlog);
        }
        self.health.refused[RefusalKind::TooLarge as usize].add(1);
        if self
            .health
            .refusal
            .lock()
            .replace((RefusalKind::TooLarge, problem.clone()))
            .is_none()
        {
            warn!("{problem}");
        }
        false
    }
}
