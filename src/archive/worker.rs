//! The archive's thread. It follows the hub, decides when to save, and answers queries.

use std::sync::Arc;
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::History;
use crate::analysis::Moment;
use crate::hub::{Battery, Change, Hub};
use crate::model::{EventKind, Timestamp};

/// How often the hub's queue is emptied. Waking for each reading would cost far more.
const TICK: Duration = Duration::from_millis(500);
/// A crash loses at most this much history.
const SAVE_INTERVAL: Duration = Duration::from_secs(4 * 60);
/// Each saved ceiling lasts for this long at the present current. `hub/meter.rs` says why.
const HEADROOM: Duration = Duration::from_secs(40);
/// Totals are saved when they need it, but on average not more often than this. That bounds the
/// wear of the card.
const TOTALS_INTERVAL: Duration = Duration::from_secs(30);
/// That many saves of the totals may come without the pause.
const TOTALS_BURST: u32 = 12;

pub enum Order {
    Query(Box<dyn FnOnce(&mut History) + Send>),
    /// The config has been applied. The reply comes when new batteries have their totals.
    Configure {
        capacity: u64,
        done: oneshot::Sender<()>,
    },
}

pub struct Worker {
    hub: Arc<Hub>,
    changes: mpsc::Receiver<Change>,
    history: History,
    capacity: u64,
    batteries: Vec<Arc<Battery>>,
    save_at: Instant,
    /// When the saves of totals so far would have ended, had each waited its interval.
    totals_paid_until: Instant,
    is_tidy: bool,
}

pub fn now(hub: &Hub) -> Moment {
    Moment {
        elapsed: hub.started.elapsed(),
        time: Timestamp::now(),
    }
}

impl Worker {
    pub fn new(
        hub: Arc<Hub>,
        changes: mpsc::Receiver<Change>,
        history: History,
        capacity: u64,
    ) -> Self {
        Self {
            hub,
            changes,
            history,
            capacity,
            batteries: Vec::new(),
            save_at: Instant::now(),
            totals_paid_until: Instant::now(),
            is_tidy: false,
        }
    }

    /// Runs until nobody can give orders any more.
    pub fn run(mut self, orders: &Receiver<Order>) {
        loop {
            let order = orders.recv_timeout(if self.is_tidy { TICK } else { Duration::ZERO });
            self.follow_hub();
            match order {
                Ok(Order::Query(query)) => query(&mut self.history),
                Ok(Order::Configure { capacity, done }) => {
                    if std::mem::replace(&mut self.capacity, capacity) != capacity {
                        self.history.store().set_capacity(capacity);
                        self.is_tidy = false;
                    }
                    // If nobody waits any more, there is nobody to tell.
                    let _ = done.send(());
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return self.close(),
            }
            self.save_if_due();
            self.is_tidy = self.is_tidy || !self.history.tidy();
        }
    }

    fn follow_hub(&mut self) {
        self.follow_batteries();
        // The readings came before any jump that the clock shows now, so they go in first.
        for _ in 0..self.changes.len() {
            match self.changes.try_recv() {
                Ok(Change::Reading(_, sample)) => {
                    let elapsed = sample.read_at.saturating_duration_since(self.hub.started);
                    self.history
                        .add_reading(&sample.battery.name, elapsed, &sample.reading);
                }
                Ok(Change::Event(_, event)) => {
                    if let EventKind::Record(record) = &event.kind {
                        self.history
                            .add_record(&event.battery, event.serial.clone(), record);
                    }
                }
                Err(_) => break,
            }
        }
        self.history.set_clock(now(&self.hub));
    }

    fn follow_batteries(&mut self) {
        let site = self.hub.site();
        let ids = |batteries: &[Arc<Battery>]| Vec::from_iter(batteries.iter().map(|it| it.id));
        let (old, new) = (ids(&self.batteries), ids(&site.batteries));
        if old == new {
            return;
        }
        for battery in self.batteries.iter().filter(|it| !new.contains(&it.id)) {
            let totals = battery.meter.lock().prepare_save(Duration::ZERO);
            self.history.set_totals(&battery.name, totals);
        }
        for battery in site.batteries.iter().filter(|it| !old.contains(&it.id)) {
            battery
                .meter
                .lock()
                .resume(self.history.totals(&battery.name));
        }
        self.batteries.clone_from(&site.batteries);
    }

    fn save_if_due(&mut self) {
        let (now, store) = (Instant::now(), self.history.store());
        if store.is_failing() {
            if store.is_retry_due() {
                return self.save();
            }
            return self.set_ceilings(false);
        }
        if now >= self.save_at {
            return self.save();
        }
        let needs_saving = |battery: &Arc<Battery>| battery.meter.lock().needs_saving(2 * TICK);
        let may_save = self.totals_paid_until <= now + TOTALS_INTERVAL * TOTALS_BURST;
        if may_save && self.batteries.iter().any(needs_saving) {
            self.totals_paid_until = self.totals_paid_until.max(now) + TOTALS_INTERVAL;
            self.prepare_totals(HEADROOM);
            let is_saved = self.history.save_totals();
            self.set_ceilings(is_saved);
        }
    }

    fn save(&mut self) {
        self.note_unfinished();
        self.prepare_totals(HEADROOM);
        let is_saved = self.history.save();
        self.set_ceilings(is_saved);
        (self.save_at, self.is_tidy) = (Instant::now() + SAVE_INTERVAL, false);
    }

    fn close(mut self) {
        self.note_unfinished();
        self.prepare_totals(Duration::ZERO);
        // After a reload without the archive, the batteries go on.
        self.set_ceilings(false);
        self.history.close();
    }

    /// A record that ends meanwhile is in the hub's queue by then, and replaces its unfinished self.
    fn note_unfinished(&mut self) {
        for battery in &self.batteries {
            if let Some((serial, record)) = battery.unfinished_record() {
                self.history.add_unfinished(&battery.name, serial, &record);
            }
        }
        self.follow_hub();
    }

    fn prepare_totals(&mut self, headroom: Duration) {
        for battery in &self.batteries {
            let totals = battery.meter.lock().prepare_save(headroom);
            self.history.set_totals(&battery.name, totals);
        }
    }

    fn set_ceilings(&self, are_saved: bool) {
        for battery in &self.batteries {
            let ceilings = are_saved.then(|| self.history.totals(&battery.name).ceilings);
            battery.meter.lock().set_ceilings(ceilings);
        }
    }
}
