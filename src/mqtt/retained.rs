//! The topics that say who is online, and the retained topics that must be deleted. Only the latest
//! value of each matters, so none is queued twice.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::link::{Link, Message, Priority};
use super::topics::{Topics, availability};
use crate::hub::{Battery, BatteryId, Site};

/// Without retained messages, this is how a new subscriber learns who is online.
const REPEAT_EVERY: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_secs(10);
const MAX_DELETIONS: usize = 32_768;

/// They are sent in this order. So a topic that is deleted and then used again keeps its new value,
/// and the gateway says `online` once the rest is true.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum RetainedTopic {
    Deletion(String),
    Availability(BatteryId),
    Status,
}

pub struct RetainedTopics {
    /// The topics whose deletion the broker has not acknowledged.
    pub deletions: BTreeSet<String>,
    topics: Topics,
    /// Each battery, and whether it is online.
    batteries: BTreeMap<BatteryId, (Arc<Battery>, bool)>,
    is_running: bool,
    due: BTreeSet<RetainedTopic>,
    refused: BTreeSet<RetainedTopic>,
    retry_at: Instant,
    repeat_at: Instant,
}

impl RetainedTopics {
    pub fn new(topics: Topics) -> Self {
        let (now, (deletions, batteries, due, refused)) = (Instant::now(), Default::default());
        Self {
            deletions,
            topics,
            batteries,
            is_running: true,
            due,
            refused,
            retry_at: now,
            repeat_at: now,
        }
    }

    pub fn names(&self) -> Vec<String> {
        let batteries = self.batteries.values();
        let availabilities =
            batteries.map(|(battery, _)| self.topics.of(&battery.name, "availability"));
        availabilities.chain([self.topics.status()]).collect()
    }

    pub fn is_idle(&self) -> bool {
        self.due.is_empty()
    }

    /// Returns whether a battery has gone.
    pub fn follow_site(&mut self, site: &Site) -> bool {
        let mut old = std::mem::take(&mut self.batteries);
        for battery in &site.batteries {
            let entry = old.remove(&battery.id).unwrap_or_else(|| {
                self.due.insert(RetainedTopic::Availability(battery.id));
                (
                    Arc::clone(battery),
                    battery.current(Instant::now()).is_some(),
                )
            });
            self.batteries.insert(battery.id, entry);
        }
        for (&id, (battery, _)) in &old {
            self.due.remove(&RetainedTopic::Availability(id));
            self.delete([self.topics.of(&battery.name, "availability")]);
        }
        !old.is_empty()
    }

    pub fn delete(&mut self, topics: impl IntoIterator<Item = String>) {
        for topic in topics
            .into_iter()
            .take(MAX_DELETIONS.saturating_sub(self.deletions.len()))
        {
            self.deletions.insert(topic.clone());
            self.due.insert(RetainedTopic::Deletion(topic));
        }
    }

    pub fn set_online(&mut self, battery: BatteryId, is_online: bool) {
        if let Some(entry) = self.batteries.get_mut(&battery) {
            entry.1 = is_online;
            self.due.insert(RetainedTopic::Availability(battery));
        }
    }

    /// Asks each battery itself, because its `online` or `offline` event may have been lost.
    pub fn refresh(&mut self) {
        self.batteries
            .values_mut()
            .for_each(|(battery, is_online)| {
                *is_online = battery.current(Instant::now()).is_some()
            });
        self.repeat_all();
    }

    /// The broker may have lost them all.
    pub fn repeat_all(&mut self) {
        self.due
            .extend(self.deletions.iter().cloned().map(RetainedTopic::Deletion));
        self.due.extend(
            self.batteries
                .keys()
                .copied()
                .map(RetainedTopic::Availability)
                .chain([RetainedTopic::Status]),
        );
        self.repeat_at = Instant::now() + REPEAT_EVERY;
    }

    pub fn acknowledged(&mut self, topic: &RetainedTopic) {
        if let RetainedTopic::Deletion(name) = topic {
            self.deletions.remove(name);
        }
    }

    pub fn refused(&mut self, topic: RetainedTopic) {
        self.refused.insert(topic);
    }

    pub fn retry_refused(&mut self) {
        self.due.append(&mut self.refused);
        self.retry_at = Instant::now() + RETRY_AFTER;
    }

    pub fn tick(&mut self, has_retain: bool) {
        if Instant::now() >= self.retry_at {
            self.retry_refused();
        }
        if !has_retain && Instant::now() >= self.repeat_at {
            self.repeat_all();
        }
    }

    pub fn stop(&mut self) {
        self.is_running = false;
        self.repeat_all();
    }

    pub fn send(&mut self, link: &mut Link<impl From<RetainedTopic>>) {
        while link.has_room()
            && let Some(due) = self.due.pop_first()
        {
            if let Some(message) = self.message(&due) {
                link.publish(message, Priority::Live, due.into());
            }
        }
    }

    fn message(&self, topic: &RetainedTopic) -> Option<Message> {
        Some(match topic {
            RetainedTopic::Deletion(name) => Message::retained(name.clone(), ""),
            RetainedTopic::Availability(id) => {
                let (battery, is_online) = self.batteries.get(id)?;
                Message::retained(
                    self.topics.of(&battery.name, "availability"),
                    availability(*is_online && self.is_running),
                )
            }
            RetainedTopic::Status => {
                Message::retained(self.topics.status(), availability(self.is_running))
            }
        })
    }
}
