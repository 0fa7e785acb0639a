//! The two ways in which a port uses a profile: it asks as master, or it is told what another
//! master said.

use tokio::time::Instant;
use tokio_modbus::ExceptionCode;

use super::{Registers, Setup};
use crate::model::{Fault, Reading, Status};
use crate::rtu::{Outcome, Request, Response};

/// What a device says of one of its channels.
#[derive(Debug, PartialEq)]
pub struct Report {
    pub channel: u8,
    /// When the oldest part of the reading was read. Its age and its staleness count from then.
    pub read_at: Instant,
    pub reading: Result<Reading, NoReading>,
}

impl Report {
    pub fn new(channel: u8, read_at: Instant, reading: Result<Reading, NoReading>) -> Self {
        Self {
            channel,
            read_at,
            reading,
        }
    }
}

/// Why a channel has no reading.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum NoReading {
    /// The device says that there is no battery on this channel.
    #[error("{0}")]
    NotInUse(String),
    /// The values are no battery's. A fault that the device signals beside them must still stop a
    /// PCS.
    #[error("{reason}{}", if *signals_fault { " It also signals a fault." } else { "" })]
    Impossible { reason: String, signals_fault: bool },
    /// A part of a reading signals a fault. That must stop a PCS, even if the rest never comes.
    #[error("the device signals a fault")]
    FaultSignal,
    /// This channel could not be read, though the device answers. Its last reading counts until it
    /// is stale.
    #[error(transparent)]
    Failed(Fault),
}

impl NoReading {
    pub fn impossible(reading: &Reading, reason: String) -> Self {
        Self::Impossible {
            reason,
            signals_fault: reading.status == Some(Status::Fault),
        }
    }
}

/// Why a request is sent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    /// It finds out whether the device has this read, so silence may be a refusal.
    Probe,
    /// It repeats a probe that met silence, after the longest pause that any device needs.
    SlowProbe,
    /// It finds out whether the device still answers a read that it has.
    Check,
    /// It starts a poll.
    First,
    /// It continues a poll.
    Next,
}

impl Purpose {
    /// Only a published answer must be kept apart from a late one.
    pub fn is_published(self) -> bool {
        matches!(self, Self::First | Self::Next)
    }

    pub fn expects_answer(self) -> bool {
        !matches!(self, Self::Probe | Self::SlowProbe)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct NextRequest {
    pub request: Request,
    pub purpose: Purpose,
}

#[derive(Debug)]
pub struct Poll {
    pub reports: Vec<Report>,
    pub registers: Registers,
}

#[derive(Debug)]
pub enum Progress {
    More,
    /// Another device has taken the place of the one that was polled. The driver goes on with the
    /// new one.
    Swapped,
    Done(Poll),
    Failed(Fault),
}

/// Polls one device, a request at a time, so that others can use the line in between.
pub trait Driver: Send {
    /// The request to send next. It may be called many times; the last call counts.
    fn ask(&mut self, now: Instant) -> NextRequest;

    fn accept(&mut self, outcome: Outcome, now: Instant) -> Progress;

    /// The requests of a whole poll, as far as they are known.
    fn plan(&self) -> Vec<Request>;

    /// Something was written to this register of the device.
    fn written(&mut self, _register: u16) {}
}

/// Follows what another master and one device say to each other.
pub trait Observer: Send {
    fn request(&mut self, _request: &Request, _now: Instant) -> Vec<Report> {
        Vec::new()
    }

    fn outcome(&mut self, _request: &Request, _outcome: &Outcome, _now: Instant) -> Vec<Report> {
        Vec::new()
    }

    /// When [`Self::flush`] is due, because a reading is held back or a part of one expires.
    fn flush_at(&self) -> Option<Instant> {
        None
    }

    fn flush(&mut self, _now: Instant) -> Vec<Report> {
        Vec::new()
    }

    /// What the device would answer, when the gateway stands in for it.
    fn reply(&self, _request: &Request, _now: Instant) -> Result<Response, ExceptionCode> {
        Err(ExceptionCode::IllegalFunction)
    }

    /// The config has changed the device's channels or lifetimes. What has been heard still counts.
    fn reconfigure(&mut self, setup: &Setup);

    /// What it has been told lately was old, so it starts again with nothing.
    fn forget(&mut self);

    fn registers(&self) -> Registers;
}
