//! The topics that say who is online. Only their latest value matters, so none is queued twice.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::MessageKind;
use super::link::{Link, Message, Priority};
use super::topics::{Topics, availability};
use crate::hub::Battery;

/// Without retained messages, this is how a new subscriber learns who is online.
const REPEAT_EVERY: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// In the order of sending: the gateway says `online` once the rest is true.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum RetainedTopic {
    Availability(usize),
    Status,
}

pub struct RetainedTopics {
    topics: Topics,
    /// Each battery, and whether it is online.
    batteries: Vec<(Arc<Battery>, bool)>,
    is_running: bool,
    due: BTreeSet<RetainedTopic>,
    refused: BTreeSet<RetainedTopic>,
    retry_at: Instant,
    repeat_at: Instant,
}

impl RetainedTopics {
    pub fn new(batteries: impl Iterator<Item = Arc<Battery>>, topics: Topics) -> Self {
        let (batteries, now) = (batteries.map(|battery| (battery, false)).collect(), Instant::now());
        let (due, refused) = Default::default();
        Self { topics, batteries, is_running: true, due, refused, retry_at: now, repeat_at: now }
    }

    pub fn is_idle(&self) -> bool {
        self.due.is_empty()
    }

    pub fn set_online(&mut self, battery: usize, is_online: bool) {
        self.batteries[battery].1 = is_online;
        self.due.insert(RetainedTopic::Availability(battery));
    }

    /// Asks each battery itself, because its `online` or `offline` event may have been lost.
    pub fn refresh(&mut self) {
        for index in 0..self.batteries.len() {
            self.set_online(index, self.batteries[index].0.current(Instant::now()).is_some());
        }
    }

    /// The broker may have lost them all.
    pub fn repeat_all(&mut self) {
        self.due.extend((0..self.batteries.len()).map(RetainedTopic::Availability).chain([RetainedTopic::Status]));
        self.repeat_at = Instant::now() + REPEAT_EVERY;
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

    pub fn send(&mut self, link: &mut Link<MessageKind>) {
        while link.has_room()
            && let Some(due) = self.due.pop_first()
        {
            let (topic, is_online) = match due {
                RetainedTopic::Status => (self.topics.status(), true),
                RetainedTopic::Availability(index) => {
                    let (battery, is_online) = &self.batteries[index];
                    (self.topics.of(&battery.identity.name, "availability"), *is_online)
                }
            };
            let message = Message::retained(topic, availability(is_online && self.is_running));
            link.publish(message, Priority::Live, MessageKind::Retained(due));
        }
    }
}
