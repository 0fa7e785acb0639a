//! One request of ours and the wait for its answer.

use super::{Expect, Found, Frame, Kind, Overdue, Shape, is_glitch};
use crate::model::Fault;

#[derive(Debug)]
pub struct Exchange<'a> {
    sent: &'a Frame,
    pub shape: Shape,
    awaits_echo: bool,
    heard_echo: bool,
    /// Whether the device sent an answer of another length.
    pub heard_mismatch: bool,
    /// An exception that fits our request, but may be about another device's.
    doubtful_exception: Option<u8>,
    noise: Vec<u8>,
}

impl<'a> Exchange<'a> {
    /// `echoes` is what is known of the adapter.
    pub fn new(sent: &'a Frame, echoes: Option<bool>) -> Self {
        let shape = Shape::of_answer_to(sent);
        // Functions 05 and 06 are acknowledged by a copy, so the first copy only counts if the
        // adapter makes none.
        let awaits_echo = echoes != Some(false) || !shape.fits(sent);
        Self {
            sent,
            shape,
            awaits_echo,
            heard_echo: false,
            heard_mismatch: false,
            doubtful_exception: None,
            noise: Vec::new(),
        }
    }

    pub fn expect(&self) -> Expect<'a> {
        Expect {
            echo: self.awaits_echo.then_some(self.sent),
            answer: Some(self.shape),
        }
    }

    /// Returns the answer, or else the fault to count for a frame that is not it.
    pub fn hear(&mut self, found: Found, overdue: &mut Overdue) -> Result<Frame, Option<Fault>> {
        // Only the start is kept, since all that matters is whether it is more than a glitch.
        self.noise.extend(
            found
                .noise
                .iter()
                .take(Frame::MAX_LEN.saturating_sub(self.noise.len())),
        );
        let frame = found.frame;
        if found.kind == Kind::Echo {
            (self.awaits_echo, self.heard_echo) = (false, true);
            Err(None)
        } else if frame.may_be_misdirected() {
            // It only counts if nothing else comes.
            if self.shape.fits(&frame) {
                self.doubtful_exception = frame.pdu().last().copied();
            }
            Err(Some(Fault::Foreign))
        } else if self.shape.fits(&frame) {
            Ok(frame)
        } else if overdue.settle(&frame) {
            Err(Some(Fault::Late))
        } else if frame.bytes()[..2] == self.sent.bytes()[..2] && frame.seed() == self.sent.seed() {
            self.heard_mismatch = true;
            Err(None)
        } else {
            Err(Some(Fault::Foreign))
        }
    }

    /// The length of the answer that has begun in `pending`, and how much of it is there.
    pub fn progress(&self, pending: &[u8]) -> Option<(usize, usize)> {
        (0..pending.len().saturating_sub(2)).find_map(|start| {
            Some((
                self.shape.begun_by(&pending[start..])?,
                pending.len() - start,
            ))
        })
    }

    /// Why there was no answer, given the bytes that are left.
    pub fn diagnose(&self, pending: &[u8]) -> Fault {
        match self.progress(pending) {
            Some((needed, there)) if there < needed => Fault::Truncated,
            Some(_) => Fault::Crc,
            None if self.heard_mismatch => Fault::Mismatch,
            None => match self.doubtful_exception {
                Some(code) => Fault::Exception(code),
                None if is_glitch(pending) => Fault::Timeout,
                None => Fault::Noise,
            },
        }
    }

    /// What this exchange proved about the adapter. Noise may be a damaged echo, unless it is only
    /// a stray byte or two.
    pub fn proved_echo(&self, pending: &[u8]) -> Option<bool> {
        if self.shape.fits(self.sent) {
            return None;
        }
        (self.heard_echo || is_glitch(&[&self.noise, pending].concat())).then_some(self.heard_echo)
    }
}
