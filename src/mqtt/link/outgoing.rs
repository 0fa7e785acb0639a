//! The packets that the gateway sends, in either MQTT version. rumqttc encodes them.

use std::io;

use bytes::BytesMut;
use rumqttc as v3;
use rumqttc::v5::mqttbytes::{QoS as QoS5, v5};

use super::packet::Message;
use crate::config::{self, MqttVersion};

pub const PING: [u8; 2] = [0xC0, 0];
pub const DISCONNECT: &[u8] = &[0xE0, 0];
/// Only MQTT 5 has this. The broker still publishes the last will.
pub const DISCONNECT_WITH_WILL: &[u8] = &[0xE0, 1, 0x04];

pub enum Outgoing<'a> {
    /// The last will, and whether it has QoS 1.
    Connect(&'a config::Mqtt, &'a Message, bool),
    /// A packet id of 0 means QoS 0.
    Publish(u16, &'a Message),
    Subscribe(u16, &'a str),
    Unsubscribe(u16, &'a str),
    PubAck(u16),
}

impl Outgoing<'_> {
    pub fn encode(&self, version: MqttVersion) -> io::Result<BytesMut> {
        let mut bytes = BytesMut::new();
        match version {
            MqttVersion::V3 => self
                .as_v3()
                .write(&mut bytes, usize::MAX)
                .map_err(io::Error::other)?,
            MqttVersion::V5 => self
                .as_v5()
                .write(&mut bytes, None)
                .map_err(io::Error::other)?,
        };
        Ok(bytes)
    }

    /// The session is always clean, so that the broker never keeps a command for later.
    fn as_v3(&self) -> v3::Packet {
        let qos = |is_1| {
            if is_1 {
                v3::QoS::AtLeastOnce
            } else {
                v3::QoS::AtMostOnce
            }
        };
        match *self {
            Self::Connect(config, will, is_qos_1) => v3::Packet::Connect(v3::Connect {
                keep_alive: config.keep_alive.as_secs() as u16,
                clean_session: true,
                last_will: Some(v3::LastWill::new(
                    &will.topic,
                    will.payload.clone(),
                    qos(is_qos_1),
                    will.retain,
                )),
                login: config
                    .credentials
                    .as_ref()
                    .map(|(name, password)| v3::Login::new(name, password.expose())),
                ..v3::Connect::new(&config.client_id)
            }),
            Self::Publish(pkid, message) => v3::Packet::Publish(v3::Publish {
                pkid,
                retain: message.retain,
                ..v3::Publish::from_bytes(&message.topic, qos(pkid != 0), message.payload.clone())
            }),
            Self::Subscribe(pkid, filter) => v3::Packet::Subscribe(v3::Subscribe {
                pkid,
                ..v3::Subscribe::new(filter, qos(true))
            }),
            Self::Unsubscribe(pkid, filter) => v3::Packet::Unsubscribe(v3::Unsubscribe {
                pkid,
                ..v3::Unsubscribe::new(filter)
            }),
            Self::PubAck(pkid) => v3::Packet::PubAck(v3::PubAck::new(pkid)),
        }
    }

    fn as_v5(&self) -> v5::Packet {
        let qos = |is_1| {
            if is_1 {
                QoS5::AtLeastOnce
            } else {
                QoS5::AtMostOnce
            }
        };
        match *self {
            Self::Connect(config, will, is_qos_1) => v5::Packet::Connect(
                v5::Connect {
                    keep_alive: config.keep_alive.as_secs() as u16,
                    client_id: config.client_id.clone(),
                    clean_start: true,
                    properties: None,
                },
                Some(v5::LastWill::new(
                    &will.topic,
                    will.payload.clone(),
                    qos(is_qos_1),
                    will.retain,
                    None,
                )),
                config
                    .credentials
                    .as_ref()
                    .map(|(name, password)| v5::Login::new(name, password.expose())),
            ),
            Self::Publish(pkid, message) => {
                let properties = message.expiry.map(|expiry| v5::PublishProperties {
                    message_expiry_interval: Some(expiry.as_secs_f64().ceil() as u32),
                    ..v5::PublishProperties::default()
                });
                let publish = v5::Publish::new(
                    &message.topic,
                    qos(pkid != 0),
                    message.payload.clone(),
                    properties,
                );
                v5::Packet::Publish(v5::Publish {
                    pkid,
                    retain: message.retain,
                    ..publish
                })
            }
            Self::Subscribe(pkid, filter) => {
                // With this option, the broker shows the retain flag of a live message too.
                let filter = v5::Filter {
                    preserve_retain: true,
                    ..v5::Filter::new(filter, qos(true))
                };
                v5::Packet::Subscribe(v5::Subscribe {
                    pkid,
                    ..v5::Subscribe::new(filter, None)
                })
            }
            Self::Unsubscribe(pkid, filter) => v5::Packet::Unsubscribe(v5::Unsubscribe {
                pkid,
                ..v5::Unsubscribe::new(filter, None)
            }),
            Self::PubAck(pkid) => v5::Packet::PubAck(v5::PubAck::new(pkid, None)),
        }
    }
}
