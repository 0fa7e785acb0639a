//! Notices another master that asks one of our devices.
//!
//! A device server can have several clients. It sends each answer to all of them, but no client
//! sees another's requests. An RTU answer does not say which registers it holds, so the other
//! client's temperatures could pass for our voltages. The only sign is one answer too many. After
//! such an answer nothing is asked until the device has been quiet for a while. And for a long
//! time, each poll is held back until it is certain that no second answer follows.

use std::time::Duration;

use tokio::time::Instant;

pub const REASON: &str = "another master is on the line: the device sends answers that the gateway did not ask for. \
                          Stop the other master, or the device server's other client";

/// The device must be quiet for this long, which is two cycles of a master that polls every second.
const QUIET_TIME: Duration = Duration::from_secs(2);
const WATCH_TIME: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct OtherMaster {
    heard_at: Option<Instant>,
    is_logged: bool,
}

impl OtherMaster {
    /// Notes an unasked answer, and returns whether to log it. The first may just be very late, so
    /// only the second is logged.
    pub fn hear(&mut self, at: Instant) -> bool {
        let is_repeated = self.is_suspected(at);
        self.heard_at = Some(at);
        let was_logged = std::mem::replace(&mut self.is_logged, is_repeated);
        is_repeated && !was_logged
    }

    /// When the device may be asked again.
    pub fn quiet_at(&self) -> Option<Instant> {
        self.heard_at.map(|at| at + QUIET_TIME)
    }

    pub fn is_active(&self, now: Instant) -> bool {
        self.quiet_at() > Some(now)
    }

    pub fn is_suspected(&self, now: Instant) -> bool {
        self.heard_at.is_some_and(|at| now < at + WATCH_TIME)
    }
}
