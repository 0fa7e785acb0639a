//! The node's topics and its two counters.

use std::sync::Arc;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use prost::Message as _;

use super::host::REBIRTH;
use super::payload::{DataType, Datum, Metric, Payload};
use crate::model::Timestamp;
use crate::mqtt::link::{Message, Will};

const NAMESPACE: &str = "spBv1.0";
/// The most that a packet adds to its topic and payload.
const PACKET_OVERHEAD: usize = 8;

/// The `bdSeq` of the last CONNECT. It ties a death to its birth.
#[derive(Clone)]
pub struct BdSeq(Arc<AtomicU8>);

impl Default for BdSeq {
    /// The first CONNECT then has 0.
    fn default() -> Self {
        Self(Arc::new(AtomicU8::new(u8::MAX)))
    }
}

#[derive(Clone)]
pub struct Session {
    group: String,
    node: String,
    bd_seq: BdSeq,
    /// That of the next message.
    seq: u8,
}

pub fn millis(time: Timestamp) -> u64 {
    time.since_epoch().as_millis() as u64
}

pub fn state_topic(host: &str) -> String {
    format!("{NAMESPACE}/STATE/{host}")
}

impl Session {
    pub fn new(group: String, node: String, bd_seq: BdSeq) -> Self {
        Self {
            group,
            node,
            bd_seq,
            seq: 0,
        }
    }

    pub fn topic(&self, kind: &str) -> String {
        format!("{NAMESPACE}/{}/{kind}/{}", self.group, self.node)
    }

    pub fn device_topic(&self, kind: &str, device: &str) -> String {
        format!("{}/{device}", self.topic(kind))
    }

    pub fn will(&self) -> Will {
        let session = self.clone();
        Arc::new(move || {
            session.bd_seq.0.fetch_add(1, Relaxed);
            session.death()
        })
    }

    pub fn death(&self) -> Message {
        let now = millis(Timestamp::now());
        let payload = Payload {
            timestamp: Some(now),
            metrics: vec![self.bd_seq_metric(now)],
            seq: None,
        };
        Message::new(self.topic("NDEATH"), payload.encode_to_vec())
    }

    /// The metrics of an NBIRTH, which must be the next message. None has an alias.
    pub fn start_birth(&mut self) -> Vec<Metric> {
        self.seq = 0;
        let now = millis(Timestamp::now());
        let version = Datum::Text(env!("CARGO_PKG_VERSION").to_owned());
        vec![
            self.bd_seq_metric(now),
            Metric::new(now, Some(Datum::Boolean(false))).named(REBIRTH, DataType::Boolean, ""),
            Metric::new(now, Some(version)).named("Properties/Version", DataType::String, ""),
        ]
    }

    /// A message that is larger than `limit` takes no `seq`, since a host would answer the gap with a
    /// rebirth, again and again. The error is a sentence for the user.
    pub fn next_message(
        &mut self,
        (topic, metrics): (String, Vec<Metric>),
        limit: usize,
    ) -> Result<Message, String> {
        let payload = Payload {
            timestamp: Some(millis(Timestamp::now())),
            metrics,
            seq: Some(self.seq.into()),
        };
        let bytes = payload.encoded_len() + topic.len() + PACKET_OVERHEAD;
        if bytes > limit {
            return Err(format!(
                "{topic} needs {bytes} bytes, and the broker takes {limit}; raise its limit"
            ));
        }
        self.seq = self.seq.wrapping_add(1);
        Ok(Message::new(topic, payload.encode_to_vec()))
    }

    fn bd_seq_metric(&self, now: u64) -> Metric {
        Metric::new(now, Some(Datum::Long(self.bd_seq.0.load(Relaxed).into()))).named(
            "bdSeq",
            DataType::Int64,
            "",
        )
    }
}
