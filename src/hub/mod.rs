//! The registry of batteries, with each one's latest reading and events, and the gateway's own
//! health. Ports write here and outputs read. Nothing here ever waits for an output.

mod battery;
mod health;
mod log;
mod meter;
mod subscribers;
mod tracker;
mod uplink;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

pub use battery::{Battery, Update, View, Watcher};
pub use health::{
    ArchiveHealth, Counter, FeedHealth, ListenerHealth, PortHealth, Problem, RESPONSE_BUCKETS,
    ReloadHealth,
};
pub use meter::SavedTotals;
use parking_lot::Mutex;
pub use subscribers::{BatteryId, Change, Dropped};
use tokio::sync::{mpsc, watch};
use tokio::time::Instant;
pub use uplink::{LossKind, MqttHealth, RefusalKind};

use self::meter::Meter;
use self::subscribers::Subscribers;
use crate::model::Description;

/// How often stale batteries are looked for. Each read checks freshness itself, so this only paces
/// the `offline` event.
const SWEEP_INTERVAL: Duration = Duration::from_millis(200);
const STALLED_AFTER: Duration = Duration::from_secs(10);

/// What the gateway has at one moment, in the config's order. A reload replaces it as a whole.
#[derive(Clone, Default)]
pub struct Site {
    pub batteries: Vec<Arc<Battery>>,
    pub ports: Vec<Arc<PortHealth>>,
    pub feeds: Vec<Arc<FeedHealth>>,
    pub mqtt: Option<Arc<MqttHealth>>,
    /// Its `state_held` says why the node is not born, although it is connected.
    pub sparkplug: Option<Arc<MqttHealth>>,
    pub archive: Option<Arc<ArchiveHealth>>,
    pub modbus_tcp: Option<Arc<ListenerHealth>>,
    pub http: Option<Arc<ListenerHealth>>,
}

impl Site {
    pub fn battery(&self, name: &str) -> Option<&Arc<Battery>> {
        self.batteries.iter().find(|battery| &*battery.name == name)
    }

    pub fn views(&self) -> Vec<View> {
        let now = Instant::now();
        self.batteries
            .iter()
            .map(|battery| battery.view(now))
            .collect()
    }
}

pub struct Hub {
    pub gateway: String,
    pub started: Instant,
    pub reloads: ReloadHealth,
    site: watch::Sender<Arc<Site>>,
    subscribers: Arc<Subscribers>,
    last_id: Counter,
    resumes_totals: AtomicBool,
    swept: Mutex<Instant>,
}

impl Hub {
    pub fn new(gateway: &str) -> Arc<Self> {
        let (now, (reloads, site, subscribers, last_id)) = (Instant::now(), Default::default());
        Arc::new(Self {
            gateway: gateway.to_owned(),
            started: now,
            reloads,
            site,
            subscribers,
            last_id,
            resumes_totals: AtomicBool::new(false),
            swept: Mutex::new(now),
        })
    }

    pub fn site(&self) -> Arc<Site> {
        Arc::clone(&self.site.borrow())
    }

    /// For an output that keeps something for each battery, and so must know when the site changes.
    pub fn watch_site(&self) -> watch::Receiver<Arc<Site>> {
        self.site.subscribe()
    }

    /// Adds and removes batteries, ports, feeds and outputs.
    pub fn change_site(&self, change: impl FnOnce(&mut Site)) {
        self.site.send_modify(|site| change(Arc::make_mut(site)));
    }

    /// Every reading and event from now on, in order. What does not fit the queue is counted in
    /// `dropped`.
    pub fn subscribe(&self, dropped: Arc<Dropped>) -> mpsc::Receiver<Change> {
        self.subscribers.add(dropped)
    }

    /// While this is on, a new battery shows no totals until the archive has given it its earlier
    /// ones.
    pub fn set_resumes_totals(&self, is_on: bool) {
        self.resumes_totals.store(is_on, Relaxed);
    }

    /// The outputs show it once it has been added to the site.
    pub fn new_battery(&self, description: Description, stale_after: Duration) -> Arc<Battery> {
        self.last_id.add(1);
        Arc::new(Battery::new(
            BatteryId(self.last_id.get()),
            description,
            stale_after,
            Arc::clone(&self.subscribers),
            self.started,
            Meter::new(self.resumes_totals.load(Relaxed)),
        ))
    }

    /// Takes batteries offline as they go stale. Never returns.
    pub async fn sweep(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let now = Instant::now();
            self.site()
                .batteries
                .iter()
                .for_each(|battery| battery.expire(now));
            *self.swept.lock() = now;
        }
    }

    /// Whether the thread that polls the ports is running.
    pub fn is_alive(&self) -> bool {
        self.swept.lock().elapsed() < STALLED_AFTER
    }
}

#[cfg(test)]
mod tests;
