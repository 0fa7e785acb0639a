//! Tells the log and the health figures what is wrong on a connection that is up. Each trouble is logged once.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::{error, info, warn};

use super::link::{Link, Refusal};
use crate::hub::{MqttHealth, RefusalKind};

/// Trouble that comes and goes within this time is one trouble.
const CALM_TIME: Duration = Duration::from_secs(10);
const DROP_LOG_INTERVAL: Duration = Duration::from_secs(60);
const MAX_TOPICS: usize = 4096;

pub struct Report {
    health: Arc<MqttHealth>,
    /// The live and retained topics whose last message was refused.
    refused_topics: BTreeSet<String>,
    refused_at: Option<Instant>,
    held_at: Option<Instant>,
    /// How many dropped messages have been logged, and when.
    logged_drops: (u64, Option<Instant>),
}

impl Report {
    pub fn new(health: Arc<MqttHealth>) -> Self {
        Self { health, refused_topics: BTreeSet::new(), refused_at: None, held_at: None, logged_drops: (0, None) }
    }

    /// `is_repeated` is whether the topic gets new messages by itself, so that a later one will show the mend.
    pub fn refused(&mut self, topic: &str, Refusal { kind, why }: &Refusal, is_repeated: bool) {
        self.health.refused[*kind as usize].add(1);
        self.refused_at = Some(Instant::now());
        if is_repeated && *kind != RefusalKind::Quota && self.refused_topics.len() < MAX_TOPICS {
            self.refused_topics.insert(topic.to_owned());
        }
        let mut refusal = self.health.refusal.lock();
        if refusal.is_none() {
            let why = format!("the broker refuses {topic}: {why}");
            warn!("{why}. Refused readings and events stay in the outbox");
            *refusal = Some((*kind, why));
        }
    }

    /// Returns whether the topic was refused before.
    pub fn accepted(&mut self, topic: &str) -> bool {
        self.refused_topics.remove(topic)
    }

    /// A topic that gets no new message, such as an offline battery's, must not keep the refusal up.
    pub fn mended(&mut self) {
        self.refused_topics.clear();
    }

    pub fn end_refusal_if_calm(&mut self, has_closed_topic: bool) {
        let is_calm = self.refused_at.is_some_and(|at| at.elapsed() >= CALM_TIME);
        if is_calm && !has_closed_topic && self.refused_topics.is_empty() {
            (self.refused_at, *self.health.refusal.lock()) = (None, None);
            info!("the broker has stopped refusing messages");
        }
    }

    pub fn state<K>(&mut self, is_held: bool, link: Option<&Link<K>>) {
        let Some(link) = link else {
            self.health.state_held.clear();
            self.held_at = None;
            return;
        };
        if is_held && self.held_at.replace(Instant::now()).is_none() {
            let cause = match link.limits.max_in_flight {
                max if link.is_prompt() => format!(
                    "the broker takes only {max} unacknowledged messages at a time; raise that limit \
                     (max_inflight_messages in mosquitto), or mqtt.publish_interval"
                ),
                _ => "the broker's acknowledgements are late; if this goes on, raise mqtt.publish_interval".to_owned(),
            };
            warn!("state is held back, and readings go to history: {cause}");
            self.health.state_held.raise(&cause);
        } else if self.held_at.take_if(|at| at.elapsed() >= CALM_TIME).is_some() {
            self.health.state_held.clear();
            info!("state flows again");
        }
    }

    pub fn queue_drops(&mut self) {
        let (dropped, (logged, logged_at)) = (self.health.dropped_from_queue.total(), self.logged_drops);
        if dropped > logged && logged_at.is_none_or(|at| at.elapsed() >= DROP_LOG_INTERVAL) {
            error!("{} messages are lost: the MQTT output is not keeping up", dropped - logged);
            self.logged_drops = (dropped, Some(Instant::now()));
        }
    }
}
