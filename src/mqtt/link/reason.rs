//! Why a broker refused a message or ended a connection, in words that name the way out.

use std::io::{self, ErrorKind};

use crate::hub::{LossKind, RefusalKind};
use crate::mqtt::tls;

pub const UNSPECIFIED: u8 = 0x80;
pub const UNSUPPORTED_VERSION: u8 = 0x84;
pub const BAD_CLIENT_ID: u8 = 0x85;
pub const BAD_PASSWORD: u8 = 0x86;
pub const NOT_AUTHORIZED: u8 = 0x87;
pub const UNAVAILABLE: u8 = 0x88;
const BUSY: u8 = 0x89;
const SHUTTING_DOWN: u8 = 0x8B;
const KEEP_ALIVE_TIMEOUT: u8 = 0x8D;
const TAKEN_OVER: u8 = 0x8E;
const BAD_TOPIC: u8 = 0x90;
pub const TOO_LARGE: u8 = 0x95;
const RATE_TOO_HIGH: u8 = 0x96;
const QUOTA_EXCEEDED: u8 = 0x97;
pub const NO_RETAIN: u8 = 0x9A;
pub const NO_QOS: u8 = 0x9B;

const MAX_TEXT_CHARS: usize = 200;

/// An MQTT 5 reason code, and the broker's own words if it gave any.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Reason {
    pub code: u8,
    text: Option<String>,
}

impl Reason {
    pub fn new(code: u8, text: Option<String>) -> Self {
        let printable = |text: String| {
            text.chars()
                .filter(|c| !c.is_control())
                .take(MAX_TEXT_CHARS)
                .collect()
        };
        Self {
            code,
            text: text.map(printable),
        }
    }

    pub fn is_success(&self) -> bool {
        self.code < UNSPECIFIED
    }

    pub fn refusal(&self) -> Refusal {
        let kind = match self.code {
            NOT_AUTHORIZED | BAD_TOPIC => RefusalKind::NotAuthorized,
            TOO_LARGE => RefusalKind::TooLarge,
            BUSY | RATE_TOO_HIGH | QUOTA_EXCEEDED => RefusalKind::Quota,
            _ => RefusalKind::Other,
        };
        Refusal {
            kind,
            why: self.in_words(),
        }
    }

    /// Why a connection was never made.
    pub fn of_connect(&self) -> String {
        match self.code {
            BAD_PASSWORD | NOT_AUTHORIZED => self.with_text(
                "not authorised; check mqtt.username and its password, or the client certificate",
            ),
            _ => self.in_words(),
        }
    }

    pub fn loss(&self) -> Loss {
        let kind = match self.code {
            TAKEN_OVER => LossKind::TakenOver,
            KEEP_ALIVE_TIMEOUT => LossKind::Timeout,
            BUSY | RATE_TOO_HIGH | QUOTA_EXCEEDED => LossKind::Quota,
            ..UNSPECIFIED | SHUTTING_DOWN => LossKind::Shutdown,
            _ => LossKind::Refused,
        };
        Loss {
            kind,
            why: format!("the broker ended the connection: {}", self.in_words()),
        }
    }

    fn in_words(&self) -> String {
        self.with_text(match self.code {
            0x00 => "it gave no reason",
            0x81 | 0x82 => "it found a protocol error",
            UNSUPPORTED_VERSION => "it does not speak this MQTT version; set mqtt.version = \"auto\"",
            BAD_CLIENT_ID => "it rejects the client id; check mqtt.client_id, and its limit for mqtt.keep_alive",
            BAD_PASSWORD | NOT_AUTHORIZED => "not authorised; allow this user to write the topic in the broker's ACL",
            UNAVAILABLE | BUSY => "it is unavailable or busy",
            0x8A => "this client is banned",
            SHUTTING_DOWN => "it is shutting down",
            KEEP_ALIVE_TIMEOUT => "it heard nothing for longer than mqtt.keep_alive",
            TAKEN_OVER => {
                "session taken over by another client with the same client id; give each gateway its own name"
            }
            0x8F | BAD_TOPIC => "it does not accept this topic; check mqtt.topic_prefix",
            TOO_LARGE => "the packet is too large; raise the broker's size limit",
            RATE_TOO_HIGH | QUOTA_EXCEEDED => "quota exceeded; lower mqtt.replay_rate, or raise mqtt.publish_interval",
            0x98 => "an administrator asked for it",
            0x99 => "it rejects the payload's format",
            NO_RETAIN => "it has no retained messages; set mqtt.retain = false",
            NO_QOS => "it has no QoS 1",
            0x9C | 0x9D => "it asks for another server to be used; check mqtt.url",
            0x9F => "too many clients connect at once",
            0xA0 => "the connection has reached its longest allowed time",
            code => return self.with_text(&format!("reason code 0x{code:02X}")),
        })
    }

    fn with_text(&self, words: &str) -> String {
        self.text
            .as_ref()
            .map_or_else(|| words.to_owned(), |text| format!("{words} ({text})"))
    }
}

/// Why the broker does not have a message.
#[derive(Debug, Clone)]
pub struct Refusal {
    pub kind: RefusalKind,
    pub why: String,
}

/// Why a connection ended.
#[derive(Debug, Clone)]
pub struct Loss {
    pub kind: LossKind,
    pub why: String,
}

impl Loss {
    /// Whether the broker may have hung up because of something that we sent.
    pub fn may_be_refusal(&self) -> bool {
        matches!(self.kind, LossKind::Closed | LossKind::Refused)
    }
}

impl From<io::Error> for Loss {
    fn from(error: io::Error) -> Self {
        let (kind, why) = match (tls::explain(&error), error.kind()) {
            (Some(why), _) => (LossKind::Network, why),
            (_, ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset | ErrorKind::BrokenPipe) => (
                LossKind::Closed,
                "the broker or the network closed the connection, and gave no reason".to_owned(),
            ),
            _ => (LossKind::Network, error.to_string()),
        };
        Self { kind, why }
    }
}
