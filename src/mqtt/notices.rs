//! The retained topics: status, availability and discovery. Only their latest value matters, so none is queued twice.

use std::collections::BTreeSet;

use rumqttc::Publish;

use super::Cargo;
use super::discovery::{Discovery, Features};
use super::link::Link;
use super::topics::{Topics, availability};
use crate::model::Reading;
use crate::port::Access;

/// In the order of sending: the gateway says `online` once the rest is true.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Notice {
    Discovery(usize),
    Availability(usize),
    Status,
}

struct Battery {
    access: Access,
    is_online: bool,
    /// `None` before its first reading.
    features: Option<Features>,
}

pub struct Notices {
    batteries: Vec<Battery>,
    discovery: Option<Discovery>,
    is_running: bool,
    due: BTreeSet<Notice>,
}

impl Notices {
    pub fn new(batteries: Vec<Access>, discovery: Option<Discovery>) -> Self {
        let batteries =
            batteries.into_iter().map(|access| Battery { access, is_online: false, features: None }).collect();
        Self { batteries, discovery, is_running: true, due: BTreeSet::new() }
    }

    pub fn is_idle(&self) -> bool {
        self.due.is_empty()
    }

    /// Whether Home Assistant says that it has started.
    pub fn is_birth(&self, message: &Publish) -> bool {
        let is_its_topic = self.discovery.as_ref().is_some_and(|discovery| discovery.birth_topic() == message.topic);
        is_its_topic && message.payload == availability(true)
    }

    pub fn set_online(&mut self, battery: usize, is_online: bool) {
        self.batteries[battery].is_online = is_online;
        self.due.insert(Notice::Availability(battery));
    }

    pub fn note_reading(&mut self, battery: usize, reading: &Reading) {
        let features = &mut self.batteries[battery].features;
        let wider = self.discovery.as_ref().map(|_| features.unwrap_or_default().with(reading));
        if std::mem::replace(features, wider) != wider {
            self.due.insert(Notice::Discovery(battery));
        }
    }

    pub fn repeat_discovery(&mut self) {
        self.due.extend((0..self.batteries.len()).map(Notice::Discovery));
    }

    /// The broker may have lost them all.
    pub fn repeat_all(&mut self) {
        self.repeat_discovery();
        self.due.extend((0..self.batteries.len()).map(Notice::Availability).chain([Notice::Status]));
    }

    pub fn stop(&mut self) {
        self.is_running = false;
        self.due = (0..self.batteries.len()).map(Notice::Availability).chain([Notice::Status]).collect();
    }

    pub fn send(&mut self, link: &mut Link<Cargo>, topics: &Topics) {
        while link.has_room()
            && let Some(notice) = self.due.pop_first()
        {
            if let Some((topic, payload)) = self.message(notice, topics) {
                link.publish(topic, true, payload, Cargo::Notice);
            }
        }
    }

    fn message(&self, notice: Notice, topics: &Topics) -> Option<(String, String)> {
        Some(match notice {
            Notice::Status => (topics.status(), availability(self.is_running).to_owned()),
            Notice::Availability(index) => {
                let Battery { access, is_online, .. } = &self.batteries[index];
                (topics.of(&access.config.name, "availability"), availability(*is_online && self.is_running).to_owned())
            }
            Notice::Discovery(index) => {
                let Battery { access, features, .. } = &self.batteries[index];
                self.discovery.as_ref()?.announce(access, (*features)?, topics)
            }
        })
    }
}
