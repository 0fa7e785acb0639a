//! Tells where another master's polls begin and end.
//!
//! A master does not say when it has read all that it wants. But it repeats itself, so a round is
//! taken to be the reads up to the first repeat. For example, in `A B C A B C` the first round ends
//! when `A` comes again. From then on the usual reads are known, and the second round is complete
//! as soon as `C` is answered.
//!
//! A round that loses an answer is spoiled, and gives no reading. But a master may always ask for
//! something that the device never answers. So when several rounds in a row lack the same reads,
//! those no longer count as lost.

use std::mem::take;

use crate::rtu::{Request, pdu};

const MAX_READS: usize = 512;
/// After this many rounds that lack the same reads, the device is taken never to answer those.
const ROUNDS_TO_GIVE_UP: u8 = 4;

/// A function, a start and a count.
type Read = (u8, Option<(u16, u16)>);

fn read_of(request: &Request) -> Read {
    (request.function_code().value(), pdu::span(request))
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum RoundState {
    /// Nothing is lost so far, but more reads may belong to this round.
    #[default]
    Open,
    /// Each usual read has been answered.
    Complete,
    /// A part of this round is missing, or may be another device's.
    Spoiled,
}

#[derive(Default)]
pub struct Rounds {
    state: RoundState,
    answered: Vec<Read>,
    unanswered: Vec<Read>,
    /// What was answered in the last round that was not spoiled.
    usual: Vec<Read>,
    /// What the last rounds lacked, and how many rounds in a row.
    lacking: (Vec<Read>, u8),
}

impl Rounds {
    pub fn state(&self) -> RoundState {
        self.state
    }

    pub fn starts_next_round(&self, request: &Request) -> bool {
        let mut asked = self.answered.iter().chain(&self.unanswered);
        self.answered.len() + self.unanswered.len() == MAX_READS
            || asked.any(|read| *read == read_of(request))
    }

    pub fn answered(&mut self, request: &Request) {
        self.answered.push(read_of(request));
        let has_usual =
            !self.usual.is_empty() && self.usual.iter().all(|read| self.answered.contains(read));
        if self.state == RoundState::Open && has_usual {
            self.state = RoundState::Complete;
        }
    }

    /// Returns whether that is a loss. It is none for a read that the device never answers.
    pub fn unanswered(&mut self, request: &Request) -> bool {
        let (read, (lacking, rounds)) = (read_of(request), &self.lacking);
        let is_loss = *rounds < ROUNDS_TO_GIVE_UP || !lacking.contains(&read);
        self.unanswered.push(read);
        if is_loss {
            self.state = RoundState::Spoiled;
        }
        is_loss
    }

    /// What has been answered in this round no longer counts.
    pub fn spoil(&mut self) {
        if !self.answered.is_empty() {
            self.state = RoundState::Spoiled;
        }
    }

    /// Ends the round, and returns whether it gives a reading.
    pub fn end(&mut self) -> bool {
        let (answered, unanswered) = (take(&mut self.answered), take(&mut self.unanswered));
        let is_good = take(&mut self.state) != RoundState::Spoiled && !answered.is_empty();
        if !answered.is_empty() {
            let rounds = if unanswered == self.lacking.0 {
                self.lacking.1.saturating_add(1)
            } else {
                1
            };
            self.lacking = (unanswered, rounds);
        }
        if is_good {
            self.usual = answered;
        }
        is_good
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first letter of the state after each read. A capital letter is an answered read, and a
    /// small one is not answered.
    fn states(reads: &str) -> String {
        let mut rounds = Rounds::default();
        let step = |letter: char| {
            let request = Request::ReadHoldingRegisters(letter.to_ascii_uppercase() as u16, 1);
            if rounds.starts_next_round(&request) {
                rounds.end();
            }
            if letter.is_uppercase() {
                rounds.answered(&request)
            } else {
                _ = rounds.unanswered(&request)
            }
            format!("{:?}", rounds.state()).remove(0)
        };
        reads.chars().map(step).collect()
    }

    #[test]
    fn a_round_is_complete_once_the_reads_of_the_last_good_round_are_answered() {
        assert_eq!(states("ABCABC"), "OOOOOC");
        assert_eq!(states("ABCAbCABC"), "OOOOSSOOC");
    }

    #[test]
    fn a_read_that_is_never_answered_stops_spoiling_rounds() {
        assert_eq!(states(&"Ab".repeat(6)), "OSOSOSOSOOCC");
    }
}
