//! Tells where another master's polls begin and end.
//!
//! A round is the reads up to the first repeat. Once one is known, the next is whole as soon as the same reads are answered.

use std::mem::take;

use crate::rtu::{Request, pdu};

const MOST_READS: usize = 512;
/// After this many rounds that lack the same reads, the device is taken never to answer those.
const ROUNDS_TO_GIVE_UP: u8 = 4;

/// A function, a start and a count.
type Read = (u8, Option<(u16, u16)>);

fn read_of(request: &Request) -> Read {
    (request.function_code().value(), pdu::span(request))
}

#[derive(Default)]
pub struct Rounds {
    answered: Vec<Read>,
    unanswered: Vec<Read>,
    /// A part of this round is missing.
    is_spoiled: bool,
    /// What was answered in the last round that stood.
    usual: Vec<Read>,
    /// What the last rounds lacked, and how many of them.
    lacking: (Vec<Read>, u8),
}

impl Rounds {
    pub fn begins_anew(&self, request: &Request) -> bool {
        let mut asked = self.answered.iter().chain(&self.unanswered);
        self.answered.len() + self.unanswered.len() == MOST_READS || asked.any(|read| *read == read_of(request))
    }

    pub fn is_spoiled(&self) -> bool {
        self.is_spoiled
    }

    /// Whether all that is usually answered has been.
    pub fn is_whole(&self) -> bool {
        !self.is_spoiled && !self.usual.is_empty() && self.usual.iter().all(|read| self.answered.contains(read))
    }

    pub fn answered(&mut self, request: &Request) {
        self.answered.push(read_of(request));
    }

    /// Returns whether that is a loss, which it is not for a read that the device never answers.
    pub fn unanswered(&mut self, request: &Request) -> bool {
        let (read, (lacking, rounds)) = (read_of(request), &self.lacking);
        let is_loss = *rounds < ROUNDS_TO_GIVE_UP || !lacking.contains(&read);
        self.unanswered.push(read);
        self.is_spoiled |= is_loss;
        is_loss
    }

    /// What has been answered so far no longer counts.
    pub fn spoil(&mut self) {
        self.is_spoiled |= !self.answered.is_empty();
    }

    /// Returns whether the round stands.
    pub fn end(&mut self) -> bool {
        let (answered, unanswered) = (take(&mut self.answered), take(&mut self.unanswered));
        let stands = !take(&mut self.is_spoiled) && !answered.is_empty();
        if !answered.is_empty() {
            let rounds = if unanswered == self.lacking.0 { self.lacking.1.saturating_add(1) } else { 1 };
            self.lacking = (unanswered, rounds);
        }
        if stands {
            self.usual = answered;
        }
        stands
    }
}
