//! The packets that the gateway receives, in either MQTT version. rumqttc decodes them.

use std::io::{self, ErrorKind};
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use rumqttc as v3;
use rumqttc::v5::mqttbytes::v5;

use super::reason::{self, Reason};
use crate::config::MqttVersion;

#[derive(Debug, Clone, Default)]
pub struct Message {
    pub topic: String,
    pub payload: Bytes,
    pub retain: bool,
    /// How long the broker may keep it for a subscriber who is away. Only MQTT 5 has this.
    pub expiry: Option<Duration>,
}

impl Message {
    pub fn new(topic: String, payload: impl Into<Bytes>) -> Self {
        Self {
            topic,
            payload: payload.into(),
            ..Self::default()
        }
    }

    pub fn retained(topic: String, payload: impl Into<Bytes>) -> Self {
        Self {
            retain: true,
            ..Self::new(topic, payload)
        }
    }
}

/// What a broker says that it can do. A broker that says nothing can do it all.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    pub max_packet_bytes: usize,
    pub max_in_flight: usize,
    pub has_qos_1: bool,
    pub has_retain: bool,
    pub has_wildcards: bool,
    pub keep_alive: Option<Duration>,
}

impl Limits {
    fn of(properties: Option<&v5::ConnAckProperties>) -> Self {
        let allows =
            |flag: fn(&v5::ConnAckProperties) -> Option<u8>| properties.and_then(flag) != Some(0);
        let keep_alive = properties
            .and_then(|all| all.server_keep_alive)
            .filter(|&seconds| seconds > 0);
        Self {
            max_packet_bytes: properties
                .and_then(|all| all.max_packet_size)
                .map_or(usize::MAX, |bytes| bytes as usize),
            max_in_flight: properties
                .and_then(|all| all.receive_max)
                .unwrap_or(u16::MAX)
                .max(1)
                .into(),
            has_qos_1: allows(|all| all.max_qos),
            has_retain: allows(|all| all.retain_available),
            has_wildcards: allows(|all| all.wildcard_subscription_available),
            keep_alive: keep_alive.map(|seconds| Duration::from_secs(seconds.into())),
        }
    }
}

#[derive(Debug)]
pub enum Incoming {
    ConnAck(Reason, Limits),
    PubAck(u16, Reason),
    SubAck {
        id: u16,
        is_granted: bool,
    },
    /// The packet id is 0 at QoS 0.
    Publish(u16, Message),
    /// A message whose payload was skipped.
    Oversized(u16, String),
    PingResp,
    Disconnect(Reason),
    Other,
}

pub fn not_mqtt() -> io::Error {
    io::Error::new(
        ErrorKind::InvalidData,
        "what it sends is not MQTT; check the port in mqtt.url, and mqtt:// or mqtts://",
    )
}

/// Decodes one whole packet, whose fixed header has `header_len` bytes.
pub fn decode(
    mut packet: BytesMut,
    header_len: usize,
    version: MqttVersion,
) -> io::Result<Incoming> {
    let (kind, body) = (
        packet.first().map_or(0, |byte| byte >> 4),
        packet.get(header_len..).unwrap_or_default(),
    );
    let id = body.first_chunk().map_or(0, |&id| u16::from_be_bytes(id));
    Ok(match (kind, version, body) {
        (2, MqttVersion::V3, &[_, code, ..]) => {
            Incoming::ConnAck(v3_connect_reason(code), Limits::of(None))
        }
        // An answer without properties is one of MQTT 3.1.1, whatever its code.
        (2, _, [_, _]) => Incoming::ConnAck(
            Reason::new(reason::UNSUPPORTED_VERSION, None),
            Limits::of(None),
        ),
        (2, _, &[_, code, ..]) => match with_known_code(packet, header_len + 1) {
            Some(v5::Packet::ConnAck(v5::ConnAck { properties, .. })) => {
                let limits = Limits::of(properties.as_ref());
                Incoming::ConnAck(
                    Reason::new(code, properties.and_then(|all| all.reason_string)),
                    limits,
                )
            }
            _ => return Err(not_mqtt()),
        },
        (3, MqttVersion::V3, _) => match v3::Packet::read(&mut packet, usize::MAX) {
            Ok(v3::Packet::Publish(v3::Publish {
                pkid,
                topic,
                payload,
                retain,
                ..
            })) => Incoming::Publish(
                pkid,
                Message {
                    topic,
                    payload,
                    retain,
                    expiry: None,
                },
            ),
            _ => return Err(not_mqtt()),
        },
        (3, MqttVersion::V5, _) => match v5::Packet::read(&mut packet, None) {
            Ok(v5::Packet::Publish(v5::Publish {
                pkid,
                topic,
                payload,
                retain,
                ..
            })) => {
                let topic = String::from_utf8_lossy(&topic).into_owned();
                Incoming::Publish(
                    pkid,
                    Message {
                        topic,
                        payload,
                        retain,
                        expiry: None,
                    },
                )
            }
            _ => return Err(not_mqtt()),
        },
        (4, _, [_, _]) => Incoming::PubAck(id, Reason::new(0, None)),
        (4, _, &[_, _, code, ..]) => Incoming::PubAck(id, reason_at(packet, header_len + 2, code)),
        (9, _, &[_, _, .., code]) => Incoming::SubAck {
            id,
            is_granted: code < reason::UNSPECIFIED,
        },
        (11, ..) => Incoming::Other,
        (13, ..) => Incoming::PingResp,
        (14, _, []) => Incoming::Disconnect(Reason::new(0, None)),
        (14, _, &[code, ..]) => Incoming::Disconnect(reason_at(packet, header_len, code)),
        _ => return Err(not_mqtt()),
    })
}

fn v3_connect_reason(code: u8) -> Reason {
    use reason::*;
    let codes = [
        0,
        UNSUPPORTED_VERSION,
        BAD_CLIENT_ID,
        UNAVAILABLE,
        BAD_PASSWORD,
        NOT_AUTHORIZED,
    ];
    Reason::new(
        codes
            .get(usize::from(code))
            .copied()
            .unwrap_or(code.max(UNSPECIFIED)),
        None,
    )
}

/// rumqttc rejects a packet whose reason code the standard does not list for it, such as
/// mosquitto's "too large" in a PUBACK. So it reads the properties from a copy with a code that
/// every packet may have.
fn with_known_code(mut packet: BytesMut, code_at: usize) -> Option<v5::Packet> {
    *packet.get_mut(code_at)? = reason::UNSPECIFIED;
    v5::Packet::read(&mut packet, None).ok()
}

fn reason_at(packet: BytesMut, code_at: usize, code: u8) -> Reason {
    let text = match with_known_code(packet, code_at) {
        Some(v5::Packet::PubAck(ack)) => ack.properties.and_then(|all| all.reason_string),
        Some(v5::Packet::Disconnect(disconnect)) => {
            disconnect.properties.and_then(|all| all.reason_string)
        }
        _ => None,
    };
    Reason::new(code, text)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn decoded(first: u8, body: &[u8], version: MqttVersion) -> io::Result<Incoming> {
        decode(
            [&[first, body.len() as u8], body].concat()[..].into(),
            2,
            version,
        )
    }

    #[test]
    fn a_refusal_keeps_a_code_that_the_standard_does_not_list_and_the_brokers_words() {
        let Ok(Incoming::PubAck(7, reason)) =
            decoded(0x40, b"\0\x07\x95\x06\x1F\0\x03big", MqttVersion::V5)
        else {
            panic!("it is no acknowledgement")
        };
        assert_eq!(
            reason,
            Reason::new(reason::TOO_LARGE, Some("big".to_owned()))
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn no_packet_panics_and_none_is_taken_for_another_kind(
            first: u8,
            body in proptest::collection::vec(prop_oneof![0..4_u8, 0x11..0x2B_u8, any::<u8>()], 0..24),
        ) {
            for version in [MqttVersion::V3, MqttVersion::V5] {
                let is_acknowledgement = matches!(decoded(first, &body, version), Ok(Incoming::PubAck(..)));
                prop_assert_eq!(is_acknowledgement, first >> 4 == 4 && body.len() >= 2);
            }
        }
    }
}
