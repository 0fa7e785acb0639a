//! Pairs another master's requests with their answers.

use std::time::Duration;

use tokio::time::Instant;

use super::{Expect, Frame, Kind, Outcome, Overdue, Request, Shape, is_broadcast, pdu};
use crate::model::Fault;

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

#[derive(Debug)]
struct Open {
    frame: Frame,
    request: Request,
    shape: Shape,
    asked_at: Instant,
    heard_noise: bool,
}

#[derive(Debug)]
pub struct Conversation {
    max_lateness: Duration,
    open: Option<Open>,
    overdue: Overdue,
    /// The last request that went unanswered, while no other did.
    only_unanswered: Option<Frame>,
}

impl Conversation {
    pub fn new(max_lateness: Duration) -> Self {
        Self { max_lateness, open: None, overdue: Overdue::default(), only_unanswered: None }
    }

    pub fn expect(&self) -> Expect<'static> {
        Expect { echo: None, answer: self.open.as_ref().map(|open| open.shape) }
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
        if let Some(open) = self.open.take_if(|open| open.shape.fits(&frame)) {
            return vec![self.answered(open, &frame)];
        }
        if kind == Kind::Request
            && let Ok(request) = pdu::decode_request(frame.pdu())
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
            return ended.into_iter().chain([Heard::Request { frame, request }]).collect();
        }
        vec![Heard::Stray(if self.overdue.settle(&frame) { Fault::Late } else { Fault::Foreign })]
    }

    /// Ends the wait for the open request's answer.
    pub fn give_up(&mut self) -> Option<Heard> {
        let open = self.open.take()?;
        self.owe(&open);
        let fault = if open.heard_noise { Fault::Crc } else { Fault::Timeout };
        Some(Heard::Ended { frame: open.frame, request: open.request, outcome: Err(fault) })
    }

    fn answered(&mut self, open: Open, answer: &Frame) -> Heard {
        let is_retry = self.only_unanswered.as_ref() == Some(&open.frame);
        let outcome = if self.overdue.may_be(answer) && !is_retry {
            // It may belong to the earlier request.
            self.only_unanswered = None;
            Err(Fault::Late)
        } else if open.heard_noise && answer.function() < pdu::EXCEPTION_BIT {
            // The noise may have been a damaged request, and this its answer.
            Err(Fault::Noise)
        } else {
            pdu::decode_answer(&open.request, answer.pdu())
        };
        Heard::Ended { frame: open.frame, request: open.request, outcome }
    }

    fn owe(&mut self, open: &Open) {
        let only = self.overdue.is_empty() || self.only_unanswered.as_ref() == Some(&open.frame);
        self.only_unanswered = only.then(|| open.frame.clone());
        self.overdue.owe(open.shape, open.asked_at + self.max_lateness);
    }
}
