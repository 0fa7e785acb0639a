//! The messages that announce a group of entities, in Home Assistant's device-based format.

use serde_json::json;

use super::entities::{Features, Group};
use crate::mqtt::link::Message;
use crate::mqtt::topics::Topics;
use crate::port::Access;

pub struct Documents {
    pub prefix: String,
    pub gateway: String,
    pub topics: Topics,
}

impl Documents {
    /// As few messages as keep each payload within `max_bytes`. Home Assistant joins them into one device.
    pub fn of(&self, access: &Access, features: Features, group: Group, max_bytes: usize) -> Vec<Message> {
        let (name, shared) = (&access.config.name, self.shared(access));
        let mut pieces: Vec<String> = Vec::new();
        for (key, mut entity) in features.entities(group, &access.battery.identity.alarm_codes) {
            entity["uniq_id"] = format!("{}:{key}", self.id(name, "")).into();
            entity["exp_aft"] = features.expire_seconds.into();
            let entry = format!("\"{key}\":{entity}");
            match pieces.last_mut().filter(|piece| payload(piece, &shared).len() + entry.len() < max_bytes) {
                Some(piece) => *piece += &format!(",{entry}"),
                None => pieces.push(entry),
            }
        }
        let message = |(index, entries): (usize, &String)| {
            let part = match (group, index) {
                (Group::Main, 0) => String::new(),
                (_, 0) => format!("-{}", group.name()),
                _ => format!("-{}-{index}", group.name()),
            };
            Message::retained(
                format!("{}/device/{}/config", self.prefix, self.id(name, &part)),
                payload(entries, &shared),
            )
        };
        pieces.iter().enumerate().map(message).collect()
    }

    /// What all of a battery's entities have in common, as a JSON object.
    fn shared(&self, access: &Access) -> String {
        let (name, nameplate) = (&access.config.name, &access.config.nameplate);
        let mut device = json!({
            "ids": [self.id(name, "")],
            "name": format!("{} {name}", self.gateway),
            "mdl": nameplate.model.as_deref().unwrap_or(&access.device.profile().title),
        });
        if let Some(manufacturer) = &nameplate.manufacturer {
            device["mf"] = manufacturer.as_str().into();
        }
        let shared = json!({
            "dev": device,
            "o": { "name": env!("CARGO_PKG_NAME"), "sw": env!("CARGO_PKG_VERSION") },
            "stat_t": self.topics.of(name, "state"),
            "avty": [{ "t": self.topics.status() }, { "t": self.topics.of(name, "availability") }],
            "avty_mode": "all",
            "qos": 1,
        });
        shared.to_string()
    }

    /// It comes from the names, since two packs can share a serial. The count keeps `a_b` and `c` apart from `a` and `b_c`.
    /// The part stands before the names, where no name can imitate it.
    fn id(&self, battery: &str, part: &str) -> String {
        let underscores = Some(self.gateway.matches('_').count()).filter(|&count| count > 0);
        let count = underscores.map(|count| count.to_string()).unwrap_or_default();
        format!("cellbridge{count}{part}_{}_{battery}", self.gateway)
    }
}

fn payload(entries: &str, shared: &str) -> String {
    format!("{{\"cmps\":{{{entries}}},{}", &shared[1..])
}
