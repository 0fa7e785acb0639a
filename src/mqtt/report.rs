//! Tells the log and the health figures what is wrong on a connection that is up. Each trouble is
//! logged once.

use std::collections::BTreeMap;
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
    /// The topics whose last message was refused, and that will get another.
    refused_topics: BTreeMap<String, (RefusalKind, String)>,
    last_refusal: Option<(Instant, (RefusalKind, String))>,
    held_at: Option<Instant>,
    /// How many dropped messages have been logged, and when.
    logged_drops: (u64, Option<Instant>),
}

impl Report {
    pub fn new(health: Arc<MqttHealth>) -> Self {
        Self {
            health,
            refused_topics: BTreeMap::new(),
            last_refusal: None,
            held_at: None,
            logged_drops: (0, None),
        }
    }

    /// `is_lasting` is whether the refusal holds until a message on this topic is accepted.
    pub fn refused(&mut self, topic: &str, Refusal { kind, why }: &Refusal, is_lasting: bool) {
        self.health.refused[*kind as usize].add(1);
        let refusal = (*kind, format!("the broker refuses {topic}: {why}"));
        if is_lasting && *kind != RefusalKind::Quota && self.refused_topics.len() < MAX_TOPICS {
            self.refused_topics
                .insert(topic.to_owned(), refusal.clone());
        }
        self.last_refusal = Some((Instant::now(), refusal));
        self.show_refusal();
    }

    /// The topic has been accepted, or gets no more messages. Returns whether it was refused
    /// before.
    pub fn forget(&mut self, topic: &str) -> bool {
        self.refused_topics.remove(topic).is_some()
    }

    pub fn forget_all(&mut self) {
        self.refused_topics.clear();
    }

    /// The refusal that is shown stays while any of its kind holds, so that the log is not filled
    /// with changes.
    pub fn show_refusal(&mut self) {
        self.last_refusal
            .take_if(|(at, _)| at.elapsed() >= CALM_TIME);
        let mut shown = self.health.refusal.lock();
        let old_kind = shown.as_ref().map(|&(kind, _)| kind);
        let all = self
            .refused_topics
            .values()
            .chain(self.last_refusal.iter().map(|(_, refusal)| refusal));
        *shown = all
            .min_by_key(|&&(kind, _)| Some(kind) != old_kind)
            .cloned();
        match &*shown {
            Some((kind, why)) if Some(*kind) != old_kind => warn!("{why}"),
            None if old_kind.is_some() => info!("the broker has stopped refusing messages"),
            _ => {}
        }
    }

    pub fn state<K>(&mut self, is_held: bool, link: Option<&Link<K>>) {
        let Some(link) = link else {
            self.health.state_held.clear();
            self.held_at = None;
            return;
        };
        if is_held && self.held_at.replace(Instant::now()).is_none() {
            let cause = format!(
                "the broker's acknowledgements are late; if this goes on, raise mqtt.publish_interval. On a long round trip, \
                 also raise the broker's limit of {} unacknowledged messages (max_inflight_messages in mosquitto)",
                link.limits.max_in_flight
            );
            warn!("state is held back, and readings go to history: {cause}");
            self.health.state_held.raise(&cause);
        } else if self
            .held_at
            .take_if(|at| at.elapsed() >= CALM_TIME)
            .is_some()
        {
            self.health.state_held.clear();
            info!("state flows again");
        }
    }

    pub fn queue_drops(&mut self) {
        let (dropped, (logged, logged_at)) =
            (self.health.dropped_from_queue.total(), self.logged_drops);
        if dropped > logged && logged_at.is_none_or(|at| at.elapsed() >= DROP_LOG_INTERVAL) {
            error!(
                "{} messages are lost: the MQTT output is not keeping up",
                dropped - logged
            );
            self.logged_drops = (dropped, Some(Instant::now()));
        }
    }
}
