//! Turns the hub's readings and events into messages.

use std::sync::Arc;

use tokio::time::Instant;

use super::Uplink;
use super::delivery::Live;
use super::outbox::Kind;
use crate::hub::{BatteryId, Change};
use crate::model::{Event, EventKind, Sample};

impl Uplink {
    pub(super) fn take(&mut self, change: Change) {
        // A record that is made after the clock was set must not be corrected.
        self.watch_clock();
        self.follow_site();
        match change {
            Change::Reading(battery, sample) => self.take_reading(battery, &sample),
            Change::Event(battery, event) => self.take_event(battery, &event),
        }
    }

    fn take_reading(&mut self, battery: BatteryId, sample: &Sample) {
        let lifetime = sample.stale_after + self.publish_interval;
        if let Some(discovery) = &mut self.discovery {
            discovery.note_reading(battery, &sample.reading, lifetime);
        }
        let is_due = self.rate_limit.admits(battery, sample);
        if !is_due && !self.delivery.is_holding(battery) {
            return;
        }
        let live = Live {
            stale_at: sample.read_at + sample.stale_after,
            expiry: Some(self.state_expiry.unwrap_or(lifetime)).filter(|expiry| !expiry.is_zero()),
            ..self.live(Kind::Reading, battery, &sample.battery.name, sample)
        };
        match is_due {
            true => self.delivery.add(live),
            false => self.delivery.refresh(live),
        }
    }

    fn take_event(&mut self, battery: BatteryId, event: &Event) {
        if let EventKind::Online | EventKind::Offline { .. } = event.kind {
            self.retained
                .set_online(battery, event.kind == EventKind::Online);
        }
        if let EventKind::Offline { .. } = event.kind {
            self.rate_limit.reset(battery);
            self.delivery.went_offline(battery);
            self.report.forget(&self.topics.of(&event.battery, "state"));
        }
        let live = self.live(Kind::Event, battery, &event.battery, event);
        self.delivery.add(live);
    }

    fn live(
        &mut self,
        kind: Kind,
        battery: BatteryId,
        name: &Arc<str>,
        message: &impl serde::Serialize,
    ) -> Live {
        // These types have no map with odd keys, which is the only way for serialising to fail.
        let record = self.delivery.outbox.record(
            kind,
            Arc::clone(name),
            serde_json::to_string(message).unwrap_or_default(),
        );
        let now = Instant::now();
        Live {
            record,
            battery,
            made_at: now,
            stale_at: now,
            expiry: None,
            is_stored: false,
        }
    }

    pub(super) fn watch_clock(&mut self) {
        match self.clock.step() {
            Some(step) if step.is_correction() => {
                tracing::info!("the clock was set, so the times of unsent messages are corrected");
                self.delivery.correct_times(step, self.broker.link());
            }
            Some(_) => self.delivery.outbox.freeze_times(),
            None => {}
        }
    }
}
