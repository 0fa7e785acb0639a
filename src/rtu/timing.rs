//! How long things take on a line.

use std::time::Duration;

use super::{Frame, Request, Seed, Shape};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Parity {
    None,
    Even,
    Odd,
}

impl Parity {
    /// The words come before the letters of a name such as 8N1.
    pub const ALL: [(&str, Self); 6] = [
        ("none", Self::None),
        ("even", Self::Even),
        ("odd", Self::Odd),
        ("N", Self::None),
        ("E", Self::Even),
        ("O", Self::Odd),
    ];
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Timing {
    /// It is never 0.
    pub baud: u32,
    pub parity: Parity,
    pub stop_bits: u8,
    /// Silence on top of the 3.5 characters, for slow converters.
    pub extra_gap: Duration,
    /// How long to wait for the start of an answer.
    pub timeout: Duration,
    /// How long after its request an answer is still recognised as late, and so kept from the next
    /// request.
    pub max_lateness: Duration,
}

impl Timing {
    /// What all three makers' documents give.
    pub const DEFAULT: Self = Self {
        baud: 9600,
        parity: Parity::None,
        stop_bits: 1,
        extra_gap: Duration::ZERO,
        timeout: Duration::from_millis(500),
        max_lateness: Duration::from_secs(2),
    };

    /// Sets the timeout, and the default `max_lateness` for that timeout.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self {
            timeout,
            max_lateness: Self::DEFAULT.max_lateness.max(timeout * 2),
            ..self
        }
    }

    pub fn wire_time(&self, bytes: usize) -> Duration {
        let bits = 9 + u64::from(self.parity != Parity::None) + u64::from(self.stop_bits);
        Duration::from_nanos((bytes as u64 * bits * 1_000_000_000).div_ceil(self.baud.into()))
    }

    /// The silence before each frame: 3.5 characters, and no less than the specification's 1.75 ms.
    pub fn gap(&self) -> Duration {
        (self.wire_time(7) / 2).max(Duration::from_micros(1750)) + self.extra_gap
    }

    /// The time on the line of a request and its answer, each behind its gap.
    pub fn transaction_time(&self, request: &Request) -> Duration {
        let frame = Frame::of_request(1, request, Seed::STANDARD);
        self.wire_time(frame.bytes().len() + Shape::of_answer_to(&frame).answer_len())
            + self.gap() * 2
    }

    /// After this much silence, the scanner stops waiting for an unfinished frame and looks at the
    /// bytes behind its start.
    pub fn settle_time(&self) -> Duration {
        self.wire_time(4) + Duration::from_millis(40)
    }

    /// The longest pause between two pieces of one frame.
    pub fn piece_gap(&self) -> Duration {
        self.wire_time(16) + Duration::from_millis(250)
    }
}
