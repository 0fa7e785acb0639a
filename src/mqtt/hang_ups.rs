//! Finds a message that makes the broker hang up.
//!
//! Some brokers refuse a message by closing the connection. If that message were sent on each new
//! connection, little else would ever arrive. But a bad link closes connections too. So after two
//! hang-ups, each connection starts with one bulk message at a time. A message is only blamed when
//! two more connections end while it is the next to be acknowledged. A live reading is new each
//! time, so there the blame goes to its topic.
//!
//! A broker that hangs up often drops the acknowledgements of the messages just before. So a
//! message is only blamed if it was alone in flight. If it was not, the next few connections
//! start with one message at a time.

use std::time::Duration;

use tokio::time::Instant;

use super::link::{InFlight, Link};
use super::message_kind::MessageKind;
use super::outbox::Kind;
use crate::backoff::Backoff;

const HANG_UPS_TO_BE_CAREFUL: u32 = 2;
const ONE_AT_A_TIME_FOR: Duration = Duration::from_secs(10);
const CONNECTIONS_TO_ISOLATE: u8 = 3;
/// A connection that ends this soon was hardly ended by a bad link.
const AT_ONCE: Duration = Duration::from_secs(2);
const ACKNOWLEDGEMENTS_TO_TRUST: usize = 100;
/// After each blamed message, bulk pauses for twice as long. So live readings flow even if all of
/// the backlog is fatal.
const PAUSE: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(600));

#[derive(Default)]
pub struct HangUps {
    count: u32,
    /// How many bulk messages have been acknowledged since the last hang-up.
    acknowledgements: usize,
    /// The topic of the message that the last connection ended on, and its id if it is a stored
    /// record.
    suspect: Option<(String, Option<i64>)>,
    pause: Option<Backoff>,
    paused_until: Option<Instant>,
    /// How many connections, with this one, start with one message at a time.
    connections_to_isolate: u8,
    connected_at: Option<Instant>,
}

impl HangUps {
    pub fn connected(&mut self) {
        self.connected_at = Some(Instant::now());
    }

    /// Whether only one message may be in flight.
    pub fn isolates(&self) -> bool {
        self.connections_to_isolate > 0 && self.is_younger_than(ONE_AT_A_TIME_FOR)
    }

    /// Whether all else must wait until the first messages of a connection are out of the way, or
    /// they would get the blame.
    pub fn holds_back(&self, link: &Link<MessageKind>) -> bool {
        self.is_careful() && !link.has_acknowledged()
    }

    /// How many bulk messages may be in flight. It doubles with each round trip.
    pub fn max_bulk_messages(&self) -> usize {
        match self.is_careful() {
            false => usize::MAX,
            true if self.paused_until > Some(Instant::now()) => 0,
            true => 1 + self.acknowledgements,
        }
    }

    pub fn acknowledged(&mut self, topic: &str, is_bulk: bool) {
        self.suspect
            .take_if(|(suspect, id)| suspect == topic && id.is_none());
        if is_bulk {
            (self.acknowledgements, self.pause) = (self.acknowledgements + 1, None);
        }
        if self.acknowledgements == ACKNOWLEDGEMENTS_TO_TRUST {
            (self.count, self.acknowledgements) = (0, 0);
        }
    }

    /// The broker has hung up, and had not acknowledged these. Returns whether the oldest is to
    /// blame.
    pub fn blames_oldest(&mut self, messages: &[InFlight<MessageKind>]) -> bool {
        let was_careful = self.is_careful();
        self.connections_to_isolate = if self.isolates() {
            self.connections_to_isolate - 1
        } else {
            0
        };
        if messages.iter().any(|message| key_of(message).is_some()) {
            (self.count, self.acknowledgements) = (self.count.saturating_add(1), 0);
        }
        let Some(key) = messages.first().and_then(key_of).filter(|_| was_careful) else {
            return false;
        };
        let is_repeated = self.suspect.as_ref() == Some(&key);
        if !is_repeated || messages.len() > 1 {
            if is_repeated || self.is_younger_than(AT_ONCE) {
                self.connections_to_isolate = CONNECTIONS_TO_ISOLATE;
            }
            self.suspect = Some(key);
            return false;
        }
        self.suspect = None;
        self.paused_until = Some(Instant::now() + self.pause.get_or_insert(PAUSE).next_wait());
        true
    }

    fn is_younger_than(&self, age: Duration) -> bool {
        self.connected_at.is_some_and(|at| at.elapsed() < age)
    }

    fn is_careful(&self) -> bool {
        self.count >= HANG_UPS_TO_BE_CAREFUL
    }
}

/// What tells a message from others across connections, if it is of a kind that can be held back.
fn key_of(message: &InFlight<MessageKind>) -> Option<(String, Option<i64>)> {
    let id = match &message.kind {
        MessageKind::Backlog(record) => Some(record.id),
        MessageKind::Live(live) if live.record.kind == Kind::Reading => None,
        MessageKind::Discovery(_) => None,
        MessageKind::Live(_) | MessageKind::Retained(_) | MessageKind::Reply(_) => return None,
    };
    Some((message.topic.clone(), id))
}
