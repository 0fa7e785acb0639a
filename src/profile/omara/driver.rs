//! Polls an OMARA module: its settings now and then, and its measurements in the fewest requests.

use std::time::Duration;

use tokio::time::Instant;

use super::layout::Layout;
use super::{MODULE_SETTINGS, MODULE_SETTINGS_LEN, READ_SETTINGS, READ_SYSTEM, decode};
use crate::profile::{Ask, Driver, Poll, Progress, Registers, Turn};
use crate::rtu::{Outcome, Request, pdu};

/// Catches a change that was made at the module itself. One made through the gateway counts at once.
const REFRESH_SETTINGS_AFTER: Duration = Duration::from_secs(60);

pub struct OmaraDriver {
    channels: Vec<u8>,
    layout: Option<(Layout, Instant)>,
    reads: Vec<Request>,
    /// How many of `reads` this poll has done; `None` between polls.
    done: Option<usize>,
    registers: Registers,
    /// Whether an answer may still be on its way.
    may_be_behind: bool,
}

impl OmaraDriver {
    pub fn new(channels: Vec<u8>) -> Self {
        Self {
            channels,
            layout: None,
            reads: Vec::new(),
            done: None,
            registers: Registers::default(),
            may_be_behind: false,
        }
    }

    fn start_over(&mut self, may_be_behind: bool) {
        *self = Self { may_be_behind, ..Self::new(std::mem::take(&mut self.channels)) };
    }

    fn request(&self) -> Request {
        let read = self.layout.and_then(|_| self.reads.get(self.done.unwrap_or(0)));
        read.cloned().unwrap_or(READ_SETTINGS)
    }
}

impl Driver for OmaraDriver {
    fn ask(&mut self, now: Instant) -> Ask {
        // A read whose data is not used, and whose answer is unlike that of the settings which follow. So a module that
        // answers in order cannot get one request behind, however late it was.
        if self.may_be_behind {
            return Ask { request: READ_SYSTEM, turn: Turn::Probe };
        }
        if self.done.is_none() {
            self.layout.take_if(|(_, read_at)| now >= *read_at + REFRESH_SETTINGS_AFTER);
        }
        Ask { request: self.request(), turn: if self.done.is_none() { Turn::First } else { Turn::Next } }
    }

    fn accept(&mut self, outcome: Outcome, now: Instant) -> Progress {
        let response = match outcome {
            Ok(response) => response,
            Err(fault) => {
                self.start_over(true);
                return Progress::Failed(fault);
            }
        };
        if std::mem::take(&mut self.may_be_behind) {
            return Progress::More;
        }
        self.registers.record(&self.request(), &response, now);
        let Some((layout, _)) = self.layout else {
            let layout = Layout::of(&pdu::words(&response).unwrap_or_default());
            (self.layout, self.reads, self.done) = (Some((layout, now)), layout.poll(&self.channels), Some(0));
            return Progress::More;
        };
        self.done = Some(self.done.unwrap_or(0) + 1).filter(|&done| done < self.reads.len());
        if self.done.is_some() {
            return Progress::More;
        }
        let registers = std::mem::take(&mut self.registers);
        Progress::Done(Poll { reports: decode::reports(&registers, layout, &self.channels, now), registers })
    }

    fn plan(&self) -> Vec<Request> {
        [&[READ_SETTINGS][..], &self.reads].concat()
    }

    fn written(&mut self, register: u16) {
        if (MODULE_SETTINGS..MODULE_SETTINGS + MODULE_SETTINGS_LEN).contains(&register) {
            self.start_over(self.may_be_behind);
        }
    }
}
