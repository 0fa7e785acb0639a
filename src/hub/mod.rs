//! Each battery's latest reading, its freshness and its events, and the gateway's own health. Ports write here and
//! outputs read; nothing here ever waits for an output.

mod battery;
mod health;
mod tracker;
mod uplink;

use std::sync::Arc;
use std::time::Duration;

pub use battery::{Battery, Change, Update, View, Watcher};
pub use health::{Counter, FeedHealth, ListenerHealth, PortHealth, Problem, RESPONSE_BUCKETS};
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::Instant;
pub use uplink::{Dropped, LossKind, MqttHealth, RefusalKind};

use crate::model::Description;

/// Holds a burst of alarms on every block of many strings. The subscriber never waits, so it does not fill otherwise.
const CHANGES_QUEUED: usize = 16_384;
/// How often stale batteries are looked for. Reads check freshness themselves, so this only paces the `offline` event.
const SWEEP_INTERVAL: Duration = Duration::from_millis(200);
const STALLED_AFTER: Duration = Duration::from_secs(10);

pub struct Hub {
    pub gateway: String,
    pub started: Instant,
    pub batteries: Vec<Arc<Battery>>,
    pub ports: Vec<Arc<PortHealth>>,
    pub feeds: Vec<Arc<FeedHealth>>,
    pub mqtt: Option<Arc<MqttHealth>>,
    pub modbus_tcp: Option<Arc<ListenerHealth>>,
    pub http: Option<Arc<ListenerHealth>>,
    /// What did not fit the subscriber's queue.
    pub dropped: Arc<Dropped>,
    subscriber: Option<mpsc::Sender<Change>>,
    swept: Mutex<Instant>,
}

impl Hub {
    pub fn new(gateway: &str) -> Self {
        let now = Instant::now();
        Self {
            gateway: gateway.to_owned(),
            started: now,
            batteries: Vec::new(),
            ports: Vec::new(),
            feeds: Vec::new(),
            mqtt: None,
            modbus_tcp: None,
            http: None,
            dropped: Arc::default(),
            subscriber: None,
            swept: Mutex::new(now),
        }
    }

    /// Every change of the batteries that are added after this call, in order.
    pub fn subscribe(&mut self) -> mpsc::Receiver<Change> {
        let (sender, receiver) = mpsc::channel(CHANGES_QUEUED);
        self.subscriber = Some(sender);
        receiver
    }

    pub fn add_battery(&mut self, identity: Description, stale_after: Duration) -> Arc<Battery> {
        let subscriber = self.subscriber.clone().map(|queue| (queue, Arc::clone(&self.dropped)));
        let battery = Battery::new(self.batteries.len(), identity, stale_after, subscriber);
        let battery = Arc::new(battery);
        self.batteries.push(Arc::clone(&battery));
        battery
    }

    pub fn battery(&self, name: &str) -> Option<&Arc<Battery>> {
        self.batteries.iter().find(|battery| &*battery.identity.name == name)
    }

    pub fn views(&self) -> Vec<View> {
        let now = Instant::now();
        self.batteries.iter().map(|battery| battery.view(now)).collect()
    }

    /// Takes batteries offline as they go stale. Never returns.
    pub async fn sweep(&self) {
        loop {
            tokio::time::sleep(SWEEP_INTERVAL).await;
            let now = Instant::now();
            self.batteries.iter().for_each(|battery| battery.expire(now));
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
