//! Whether the adapter plays back what it sends.
//!
//! Some RS-485 adapters leave their receiver on while they send. That matters for function 06,
//! whose answer is a copy of the request: a master could take its echo for the acknowledgement, and
//! a slave could take its echo for a new write. So both learn from their other frames, whose echo
//! cannot be mistaken. An echo can be lost to noise, but it cannot be imagined. Therefore one echo
//! outweighs any number of frames without one.

use tokio::time::Instant;

use super::{Found, Frame, Kind, Timing, is_glitch};

/// After this many quick copies of one write, a slave leaves one unanswered. That ends the loop if
/// they were a slow echo.
const MAX_QUICK_COPIES: u32 = 32;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Echo {
    #[default]
    Unknown,
    Absent,
    Present,
    /// The config says whether there is one, so nothing is learned.
    Configured(bool),
}

impl Echo {
    pub fn new(configured: Option<bool>) -> Self {
        configured.map_or(Self::Unknown, Self::Configured)
    }

    /// `None` if that is not known yet.
    pub fn is_present(self) -> Option<bool> {
        match self {
            Self::Unknown => None,
            Self::Absent => Some(false),
            Self::Present => Some(true),
            Self::Configured(is_present) => Some(is_present),
        }
    }

    /// A frame whose echo cannot be mistaken was sent, and its echo was heard or clearly missing.
    pub fn learn(&mut self, was_heard: bool) {
        if let Self::Unknown | Self::Absent = self {
            *self = if was_heard {
                Self::Present
            } else {
                Self::Absent
            };
        }
    }
}

/// A slave's last reply.
#[derive(Debug, Default)]
enum LastReply {
    #[default]
    None,
    /// Its echo may still come.
    Awaited {
        frame: Frame,
        sent_at: Instant,
        is_copy: bool,
        until: Instant,
    },
    Done {
        frame: Frame,
        sent_at: Instant,
    },
}

/// Keeps a slave from answering its own echo.
#[derive(Debug, Default)]
pub struct SlaveEcho {
    echo: Echo,
    last: LastReply,
    quick_copies: u32,
}

impl SlaveEcho {
    pub fn new(configured: Option<bool>) -> Self {
        Self {
            echo: Echo::new(configured),
            ..Self::default()
        }
    }

    /// The frame that may come back, and until when.
    pub fn awaited(&self) -> Option<(&Frame, Instant)> {
        if let LastReply::Awaited { frame, until, .. } = &self.last {
            Some((frame, *until))
        } else {
            None
        }
    }

    pub fn replied(&mut self, request: &Frame, frame: Frame, sent_at: Instant, timing: &Timing) {
        let is_copy = frame == *request;
        let wait = match self.echo.is_present() {
            Some(false) if is_copy => None,
            // Only a copy that comes at once is taken for the echo, since the master may really
            // repeat its write.
            None if is_copy => Some(timing.settle_time()),
            _ => Some(timing.timeout),
        };
        self.last = match wait {
            Some(wait) => LastReply::Awaited {
                frame,
                sent_at,
                is_copy,
                until: sent_at + wait,
            },
            None => LastReply::Done { frame, sent_at },
        };
    }

    /// The line gave a frame, or none. `pending` are the bytes of an unfinished frame, which may go
    /// on until `pending_until`.
    pub fn hear(
        &mut self,
        found: Option<&Found>,
        pending: &[u8],
        pending_until: Option<Instant>,
        now: Instant,
    ) {
        let LastReply::Awaited {
            frame,
            sent_at,
            is_copy,
            until,
        } = &mut self.last
        else {
            return;
        };
        match found {
            None if now < *until => return,
            // An echo that has begun is waited for.
            None if pending_until > Some(now) => return *until = pending_until.unwrap_or(now),
            Some(found) if found.kind == Kind::Echo && !*is_copy => self.echo.learn(true),
            Some(found) if found.kind != Kind::Echo && is_glitch(&found.noise) => {
                self.echo.learn(false)
            }
            None if pending.is_empty() => self.echo.learn(false),
            _ => {}
        }
        self.last = LastReply::Done {
            frame: frame.clone(),
            sent_at: *sent_at,
        };
    }

    /// Whether this request must go unanswered, because we may be answering our own replies in a
    /// loop.
    pub fn breaks_loop(&mut self, request: &Frame, heard_at: Instant, timing: &Timing) -> bool {
        let is_quick_copy = matches!(&self.last, LastReply::Done { frame, sent_at }
            if frame == request && heard_at < *sent_at + timing.timeout);
        let is_suspect = is_quick_copy && !matches!(self.echo, Echo::Configured(_));
        self.quick_copies = if is_suspect { self.quick_copies + 1 } else { 0 };
        if self.quick_copies > MAX_QUICK_COPIES {
            self.last = LastReply::None;
        }
        self.quick_copies > MAX_QUICK_COPIES
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::rtu::Seed;

    const TIMING: Timing = Timing::DEFAULT;

    fn frame(pdu: &[u8]) -> Frame {
        Frame::new(1, pdu, Seed::STANDARD)
    }

    /// How long the slave waits for the echo of an acknowledgement of function 06.
    fn wait_for_copy(slave: &mut SlaveEcho) -> Option<std::time::Duration> {
        let (write, now) = (frame(&[6, 0, 0, 0xBB, 0xBB]), Instant::now());
        slave.replied(&write, write.clone(), now, &TIMING);
        slave.awaited().map(|(_, until)| until - now)
    }

    #[test]
    fn one_echo_outweighs_its_absence_and_the_config_outweighs_both() {
        for (configured, expected) in [(None, [false, true, true]), (Some(false), [false; 3])] {
            let mut echo = Echo::new(configured);
            let learn = |was_heard| {
                echo.learn(was_heard);
                echo.is_present().unwrap()
            };
            assert_eq!([false, true, false].map(learn), expected);
        }
    }

    #[test]
    fn a_slave_learns_from_a_reply_that_is_no_copy() {
        for (has_echo, expected) in [(true, Some(TIMING.timeout)), (false, None)] {
            let (mut slave, reply, now) =
                (SlaveEcho::new(None), frame(&[3, 2, 0, 0]), Instant::now());
            assert_eq!(wait_for_copy(&mut slave), Some(TIMING.settle_time()));
            slave.replied(&frame(&[3, 0, 0, 0, 1]), reply.clone(), now, &TIMING);
            let echo = has_echo.then(|| Found {
                noise: Vec::new(),
                kind: Kind::Echo,
                frame: reply,
            });
            slave.hear(echo.as_ref(), &[], None, now + TIMING.timeout);
            assert_eq!(wait_for_copy(&mut slave), expected);
        }
    }

    #[test]
    fn a_slow_echo_cannot_keep_a_slave_answering_itself() {
        let (mut slave, write, now) = (
            SlaveEcho::new(None),
            frame(&[6, 0, 0, 0xBB, 0xBB]),
            Instant::now(),
        );
        let breaks = |_: &u32| {
            slave.replied(&write, write.clone(), now, &TIMING);
            slave.hear(None, &[], None, now + TIMING.settle_time());
            slave.breaks_loop(&write, now + 2 * TIMING.settle_time(), &TIMING)
        };
        assert_eq!((0..100).find(breaks), Some(MAX_QUICK_COPIES));
    }
}
