//! Pairs another master's requests with their answers.

use std::time::Duration;

use tokio::time::Instant;

use super::{Dialect, Expect, Frame, Kind, Outcome, Overdue, Request, Shape, is_broadcast, pdu};
use crate::model::Fault;

/// Answers are distrusted for at most this many times `max_lateness`. Otherwise one lost answer
/// could stop all readings for ever.
const LATENESSES_OF_DOUBT: u32 = 15;

#[derive(Debug)]
pub enum Heard {
    Request {
        frame: Frame,
        request: Request,
    },
    /// A request's answer, or the lack of one.
    Ended {
        frame: Frame,
        request: Request,
        outcome: Outcome,
    },
    /// A frame that belongs to no request.
    Stray(Fault),
}

#[derive(Debug, Clone)]
struct Open {
    frame: Frame,
    request: Request,
    shape: Shape,
    asked_at: Instant,
    heard_noise: bool,
}

#[derive(Debug)]
pub struct Conversation {
    dialect: &'static Dialect,
    max_lateness: Duration,
    open: Option<Open>,
    overdue: Overdue,
    /// The request that got no answer, if it is the only such request.
    only_unanswered: Option<Frame>,
    /// A request whose answer may have been an earlier one's, so that its own may still come. The
    /// time is when the doubt began.
    behind: Option<(Open, Instant)>,
}

impl Conversation {
    pub fn new(max_lateness: Duration, dialect: &'static Dialect) -> Self {
        Self {
            dialect,
            max_lateness,
            open: None,
            overdue: Overdue::default(),
            only_unanswered: None,
            behind: None,
        }
    }

    pub fn expect(&self) -> Expect<'static> {
        Expect {
            echo: None,
            answer: self.open.as_ref().map(|open| open.shape),
        }
    }

    /// When the request that awaits its answer was heard.
    pub fn open_since(&self) -> Option<Instant> {
        self.open.as_ref().map(|open| open.asked_at)
    }

    /// Bytes came that may have been the answer, damaged.
    pub fn hear_noise(&mut self) {
        if let Some(open) = &mut self.open {
            open.heard_noise = true;
        }
    }

    pub fn hear(&mut self, kind: Kind, frame: Frame, now: Instant) -> Vec<Heard> {
        self.overdue.lapse(now);
        if let Some(open) = self
            .open
            .take_if(|open| open.shape.fits(&frame) && !frame.may_be_misdirected())
        {
            return vec![self.answered(open, &frame)];
        }
        if kind == Kind::Request
            && let Ok(request) = pdu::decode_request(frame.pdu(), self.dialect)
        {
            let ended = self.give_up();
            let shape = Shape::of_answer_to(&frame);
            self.open = (!is_broadcast(frame.address())).then(|| Open {
                frame: frame.clone(),
                request: request.clone(),
                shape,
                asked_at: now,
                heard_noise: false,
            });
            return ended
                .into_iter()
                .chain([Heard::Request { frame, request }])
                .collect();
        }
        vec![Heard::Stray(if self.overdue.settle(&frame) {
            Fault::Late
        } else {
            Fault::Foreign
        })]
    }

    /// Ends the wait for the open request's answer.
    pub fn give_up(&mut self) -> Option<Heard> {
        let open = self.open.take()?;
        self.owe(&open);
        let fault = if open.heard_noise {
            Fault::Crc
        } else {
            Fault::Timeout
        };
        Some(Heard::Ended {
            frame: open.frame,
            request: open.request,
            outcome: Err(fault),
        })
    }

    fn answered(&mut self, open: Open, answer: &Frame) -> Heard {
        let is_retry = self.only_unanswered.as_ref() == Some(&open.frame);
        // A device that is one request behind stays so, until an answer of another shape shows that
        // it is not.
        let behind = self
            .behind
            .take_if(|(earlier, _)| earlier.frame.address() == answer.address());
        let behind_since = behind.and_then(|(earlier, since)| {
            let is_recent = open.asked_at < earlier.asked_at + self.max_lateness;
            let lasts = open.asked_at < since + self.max_lateness * LATENESSES_OF_DOUBT;
            (is_recent && lasts && earlier.shape.fits(answer) && earlier.frame != open.frame)
                .then_some(since)
        });
        if self.overdue.may_be(answer) || behind_since.is_some() {
            self.behind = Some((open.clone(), behind_since.unwrap_or(open.asked_at)));
        }
        let outcome = if behind_since.is_some() || (self.overdue.may_be(answer) && !is_retry) {
            self.only_unanswered = None;
            Err(Fault::Late)
        } else if open.heard_noise && answer.function() < pdu::EXCEPTION_BIT {
            // The noise may have been a damaged request, and this its answer.
            Err(Fault::Noise)
        } else {
            pdu::decode_answer(&open.request, answer.pdu())
        };
        Heard::Ended {
            frame: open.frame,
            request: open.request,
            outcome,
        }
    }

    fn owe(&mut self, open: &Open) {
        let only = self.overdue.is_empty() || self.only_unanswered.as_ref() == Some(&open.frame);
        self.only_unanswered = only.then(|| open.frame.clone());
        self.overdue
            .owe(open.shape, open.asked_at + self.max_lateness);
    }
}
