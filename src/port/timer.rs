//! A timer for the gap between frames. Tokio's counts in whole milliseconds, which would cost 3% of
//! a 9600 baud line.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::Instant;

/// A port wakes this often even if its line is silent, to check its serial device.
pub const MAX_IDLE: Duration = Duration::from_secs(2);

struct TimerFile(TimerFd);

impl AsRawFd for TimerFile {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_fd().as_raw_fd()
    }
}

pub struct Timer(AsyncFd<TimerFile>);

impl Timer {
    pub fn new() -> io::Result<Self> {
        let timer = TimerFd::new(
            ClockId::CLOCK_MONOTONIC,
            TimerFlags::TFD_NONBLOCK | TimerFlags::TFD_CLOEXEC,
        )?;
        #[allow(
            deprecated,
            reason = "it is unsound for a borrowed descriptor, and `TimerFile` owns its own"
        )]
        AsyncFd::with_interest(TimerFile(timer), Interest::READABLE).map(Self)
    }

    pub async fn sleep_until(&self, deadline: Instant) -> io::Result<()> {
        // The timer may still fire for an earlier wait that was cancelled, so the time is checked
        // again.
        while let Some(left) = deadline
            .checked_duration_since(Instant::now())
            .filter(|left| !left.is_zero())
        {
            self.0
                .get_ref()
                .0
                .set(Expiration::OneShot(left.into()), TimerSetTimeFlags::empty())?;
            self.0.readable().await?.clear_ready();
        }
        Ok(())
    }
}
