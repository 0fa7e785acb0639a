//! Finds a message that makes the broker hang up.
//!
//! Some brokers refuse a message by closing the connection. If that message were sent first on each new connection, nothing
//! else would ever arrive. But a bad link closes connections too. So after two hang-ups, bulk messages are sent one at a
//! time, and a message is only blamed when two more connections end while it is the next to be acknowledged.

use std::time::Duration;

use tokio::time::Instant;

use super::MessageKind;
use super::link::{InFlight, Link, Priority};
use crate::backoff::Backoff;

const HANG_UPS_TO_BE_CAREFUL: u32 = 2;
const ACKNOWLEDGEMENTS_TO_TRUST: u32 = 100;
/// After each blamed message, bulk rests for twice as long. So live readings flow even if all of the backlog is fatal.
const REST: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(600));

#[derive(Default)]
pub struct HangUps {
    count: u32,
    acknowledgements: u32,
    /// The topic of the message that the last connection ended on, and its id if it is a stored record.
    suspect: Option<(String, Option<i64>)>,
    rest: Option<Backoff>,
    rests_until: Option<Instant>,
}

impl HangUps {
    /// How many bulk messages may be in flight.
    pub fn max_bulk_messages(&self, link: &Link<MessageKind>) -> usize {
        match self.count >= HANG_UPS_TO_BE_CAREFUL {
            false => usize::MAX,
            // The first messages of a connection must be out of the way, or they would get the blame.
            true => usize::from(link.has_acknowledged() && self.rests_until < Some(Instant::now())),
        }
    }

    pub fn bulk_acknowledged(&mut self) {
        (self.acknowledgements, self.rest) = (self.acknowledgements + 1, None);
        if self.acknowledgements == ACKNOWLEDGEMENTS_TO_TRUST {
            *self = Self::default();
        }
    }

    /// The broker has hung up, and had not acknowledged these. Returns whether the oldest is to blame.
    pub fn blames_oldest(&mut self, messages: &[InFlight<MessageKind>]) -> bool {
        let was_careful = self.count >= HANG_UPS_TO_BE_CAREFUL;
        if messages.iter().any(|message| message.priority == Priority::Bulk) {
            (self.count, self.acknowledgements) = (self.count.saturating_add(1), 0);
        }
        let Some(oldest) = messages.first().filter(|oldest| was_careful && oldest.priority == Priority::Bulk) else {
            return false;
        };
        let id = if let MessageKind::Backlog(record) = &oldest.kind { Some(record.id) } else { None };
        let suspect = Some((oldest.topic.clone(), id));
        if self.suspect != suspect {
            self.suspect = suspect;
            return false;
        }
        self.suspect = None;
        self.rests_until = Some(Instant::now() + self.rest.get_or_insert(REST).next_wait());
        true
    }
}
