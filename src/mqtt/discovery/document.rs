//! The messages that announce a group of entities, in Home Assistant's device-based format.

use serde_json::{Map, Value, json};

use super::entities::{Features, Group};
use crate::model::Description;
use crate::mqtt::link::Message;
use crate::mqtt::topics::Topics;

pub struct Documents {
    pub prefix: String,
    pub gateway: String,
    pub topics: Topics,
}

impl Documents {
    /// As few messages as keep each payload within `max_bytes`. Home Assistant joins them into one
    /// device.
    pub fn of(
        &self,
        battery: &Description,
        features: Features,
        group: Group,
        max_bytes: usize,
    ) -> Vec<Message> {
        let empty_bytes = self.payload(battery, Map::new()).len();
        let (mut pieces, mut bytes) = (Vec::<Map<String, Value>>::new(), 0);
        for (key, mut entity) in features.entities(group, &battery.alarm_codes) {
            entity["uniq_id"] = format!("{}:{key}", self.id(&battery.name, "")).into();
            entity["exp_aft"] = features.expire_seconds.into();
            let entity_bytes = json!({ &key: entity }).to_string().len();
            bytes += entity_bytes;
            match pieces
                .last_mut()
                .filter(|_| empty_bytes + bytes <= max_bytes)
            {
                Some(piece) => piece.extend([(key, entity)]),
                None => {
                    pieces.push(Map::from_iter([(key, entity)]));
                    bytes = entity_bytes;
                }
            }
        }
        let message = |(index, piece)| {
            Message::retained(
                self.topic(&battery.name, group, index),
                self.payload(battery, piece),
            )
        };
        pieces.into_iter().enumerate().map(message).collect()
    }

    /// A group has more than one piece only if the broker's size limit is low.
    pub fn topic(&self, battery: &str, group: Group, piece: usize) -> String {
        let part = match (group, piece) {
            (Group::Main, 0) => String::new(),
            (_, 0) => format!("-{}", group.name()),
            _ => format!("-{}-{piece}", group.name()),
        };
        format!("{}/device/{}/config", self.prefix, self.id(battery, &part))
    }

    fn payload(&self, battery: &Description, entities: Map<String, Value>) -> String {
        let (name, nameplate) = (&battery.name, &battery.nameplate);
        let mut device = json!({
            "ids": [self.id(name, "")],
            "name": battery.label.clone().unwrap_or_else(|| format!("{} {name}", self.gateway)),
            "mdl": nameplate.model.as_ref().unwrap_or(&battery.title),
        });
        if let Some(manufacturer) = &nameplate.manufacturer {
            device["mf"] = manufacturer.as_str().into();
        }
        let payload = json!({
            "cmps": entities,
            "dev": device,
            "o": { "name": env!("CARGO_PKG_NAME"), "sw": env!("CARGO_PKG_VERSION") },
            "stat_t": self.topics.of(name, "state"),
            "avty": [{ "t": self.topics.status() }, { "t": self.topics.of(name, "availability") }],
            "avty_mode": "all",
            "qos": 1,
        });
        payload.to_string()
    }

    /// The id comes from the names, since two packs can share a serial. The count keeps `a_b` and
    /// `c` apart from `a` and `b_c`. The part stands before the names, where no name can imitate
    /// it.
    fn id(&self, battery: &str, part: &str) -> String {
        let underscores = Some(self.gateway.matches('_').count()).filter(|&count| count > 0);
        let count = underscores
            .map(|count| count.to_string())
            .unwrap_or_default();
        format!("cellbridge{count}{part}_{}_{battery}", self.gateway)
    }
}
