//! Tells where another master's polls begin and end.
//!
//! A round is the reads up to the first repeat. Once one is known, the next is whole as soon as the same reads are answered.

use std::mem::take;

use crate::rtu::{Request, pdu};

const MOST_READS: usize = 512;

/// A function, a start and a count.
type Read = (u8, Option<(u16, u16)>);

fn read_of(request: &Request) -> Read {
    (request.function_code().value(), pdu::span(request))
}

#[derive(Default)]
pub struct Rounds {
    asked: Vec<Read>,
    answered: Vec<Read>,
    /// A part of this round is missing.
    is_spoiled: bool,
    usual: Vec<Read>,
    /// What was answered in the last round, if that was spoiled.
    last_spoiled: Vec<Read>,
}

impl Rounds {
    pub fn begins_anew(&self, request: &Request) -> bool {
        self.asked.contains(&read_of(request)) || self.asked.len() == MOST_READS
    }

    pub fn is_spoiled(&self) -> bool {
        self.is_spoiled
    }

    /// Whether all that is usually answered has been.
    pub fn is_whole(&self) -> bool {
        !self.is_spoiled && !self.usual.is_empty() && self.usual.iter().all(|read| self.answered.contains(read))
    }

    pub fn answered(&mut self, request: &Request) {
        self.asked.push(read_of(request));
        self.answered.push(read_of(request));
    }

    /// Returns whether that is a loss, which it is not for a read that the device never answers.
    pub fn unanswered(&mut self, request: &Request) -> bool {
        self.asked.push(read_of(request));
        let is_loss = self.usual.is_empty() || self.usual.contains(&read_of(request));
        self.is_spoiled |= is_loss;
        is_loss
    }

    /// What has been answered so far no longer counts.
    pub fn spoil(&mut self) {
        self.is_spoiled |= !self.answered.is_empty();
    }

    /// Returns whether the round stands. What is left of two that were spoiled alike is the new usual.
    pub fn end(&mut self) -> bool {
        let (answered, is_spoiled) = (take(&mut self.answered), take(&mut self.is_spoiled));
        self.asked.clear();
        if answered.is_empty() {
            return false;
        }
        let is_usual = !is_spoiled || answered == self.last_spoiled;
        self.last_spoiled.clear();
        *(if is_usual { &mut self.usual } else { &mut self.last_spoiled }) = answered;
        !is_spoiled
    }
}
