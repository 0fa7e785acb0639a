//! Looks for signs that a broker drops our messages, where it cannot say so.
//!
//! MQTT 3.1.1 acknowledges a refused message like any other. So now and then the gateway subscribes
//! to one of its own `state` topics, and waits for a reading to come back. A user who may only
//! write never gets one, so this only warns.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::{info, warn};

use super::link::Link;
use crate::config::MqttVersion;
use crate::hub::MqttHealth;

const MIN_INTERVAL: Duration = Duration::from_secs(60);
/// From the acknowledgement.
const PATIENCE: Duration = Duration::from_secs(5);
const SUSPICION: &str = "the broker acknowledges readings, but does not send them back. It may be refusing them, which \
                         MQTT 3.1.1 cannot report, and then they are lost. Check its ACL and its size limit, or use \
                         MQTT 5. If the gateway's user may only publish, ignore this warning";

pub struct EchoCheck {
    interval: Duration,
    health: Arc<MqttHealth>,
    due: Instant,
    /// The topic that is subscribed to, and when a reading on it was first acknowledged.
    awaited: Option<(String, Option<Instant>)>,
}

impl EchoCheck {
    pub fn new(publish_interval: Duration, health: Arc<MqttHealth>) -> Self {
        Self {
            interval: MIN_INTERVAL.max(10 * publish_interval),
            health,
            due: Instant::now(),
            awaited: None,
        }
    }

    /// A reading is about to be published on this topic.
    pub fn start_if_due<K>(&mut self, topic: impl FnOnce() -> String, link: &mut Link<K>) {
        let reports_refusals = link.version() == MqttVersion::V5 && link.limits.has_qos_1;
        if reports_refusals {
            self.health.suspicion.clear();
        } else if Instant::now() >= self.due {
            // The battery that was chosen before may have gone offline.
            let topic = topic();
            if let Some((old, _)) = self.awaited.replace((topic.clone(), None)) {
                link.unsubscribe(&old);
            }
            link.subscribe(&topic);
            self.due = Instant::now() + self.interval;
        }
    }

    pub fn acknowledged(&mut self, topic: &str) {
        if let Some((_, acknowledged_at)) = self
            .awaited
            .as_mut()
            .filter(|(awaited, _)| awaited == topic)
        {
            acknowledged_at.get_or_insert_with(Instant::now);
        }
    }

    pub fn hear<K>(&mut self, topic: &str, link: &mut Link<K>) {
        if self
            .awaited
            .take_if(|(awaited, _)| awaited == topic)
            .is_some()
        {
            link.unsubscribe(topic);
            if self.health.suspicion.clear() {
                info!("the broker passes readings on again");
            }
        }
    }

    pub fn tick<K>(&mut self, link: &Link<K>) {
        let acknowledged_at = self.awaited.as_ref().and_then(|&(_, at)| at);
        let is_overdue =
            acknowledged_at.is_some_and(|at| at.elapsed() > PATIENCE + 2 * link.round_trip());
        if is_overdue && self.health.suspicion.raise(SUSPICION) {
            warn!("{SUSPICION}");
        }
    }

    pub fn disconnected(&mut self) {
        (self.due, self.awaited) = (Instant::now(), None);
    }
}
