//! What happened to a battery between two readings.

use std::sync::Arc;

use serde::Serialize;

use super::{Alarm, Finding, Record, Timestamp};

#[derive(Debug, Serialize)]
pub struct Event {
    pub battery: Arc<str>,
    #[serde(flatten, serialize_with = "Timestamp::serialize_flat")]
    pub time: Timestamp,
    /// Numbers this battery's events, apart from its readings.
    pub seq: u64,
    /// The pack that it happened to.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serial: Option<String>,
    #[serde(flatten)]
    pub kind: EventKind,
}

#[derive(Debug, PartialEq, Eq, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
pub enum EventKind {
    Online,
    Offline {
        reason: String,
    },
    Swapped {
        previous_serial: String,
    },
    AlarmRaised(Alarm),
    AlarmCleared(Alarm),
    FeedLost {
        #[serde(flatten)]
        target: FeedTarget,
        reason: String,
    },
    FeedRestored(FeedTarget),
    FindingRaised(Finding),
    FindingCleared(Finding),
    DischargeStarted {
        start: Timestamp,
    },
    Record(Box<Record>),
}

/// The block of a PCS that a battery is fed to.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct FeedTarget {
    pub port: Arc<str>,
    pub address: u8,
    pub channel: u8,
}
