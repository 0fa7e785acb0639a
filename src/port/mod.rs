//! One task owns one line, as master, slave or listener: scheduling, timeouts and reopening.

mod build;
mod cache;
pub mod command;
mod feeder;
mod handle;
mod line;
mod listen;
mod master;
mod open;
mod polled;
mod rival;
mod schedule;
mod sink;
mod slave;
mod stopwatch;
mod transport;
mod tty;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use build::{Access, build};
pub use handle::Handle;
pub use line::Line;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};
pub use transport::{Target, Transport};

use self::line::Reopen;
use self::listen::Listener;
use self::master::Master;
use self::sink::Watched;
use self::slave::Slave;
use crate::backoff::Backoff;
use crate::config;
use crate::hub::{Battery, PortHealth};
use crate::model::Fault;
use crate::shutdown::Shutdown;

/// In any role a silent line wakes this often, which is when it checks its path.
const LONGEST_IDLE: Duration = Duration::from_secs(2);
const REOPEN_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
/// A line that is lost sooner than this is flapping: its backoff goes on, and it is not logged each time.
const STEADY_AFTER: Duration = Duration::from_secs(5);

/// A program that keeps changing a serial device's settings is logged once, until it has stopped for this long.
const REPEAT_WITHIN: Duration = Duration::from_secs(600);

enum Duty {
    Master(Master),
    Slave(Slave),
    Listen(Listener),
}

pub struct Port {
    settings: config::Line,
    health: Arc<PortHealth>,
    batteries: Vec<Arc<Battery>>,
    duty: Duty,
}

impl Port {
    /// Serves the line until shutdown, reopening it whenever it is lost.
    pub async fn run(mut self, mut shutdown: Shutdown) {
        let mut backoff = REOPEN_BACKOFF;
        let mut flaps = 0_u32;
        let (mut reopening, mut kept_open) = (None, None);
        loop {
            // Boxed, since opening needs more state than serving does, and for only a moment.
            let opening = Box::pin(Line::open(&self.settings, Arc::clone(&self.health)));
            let Some(opened) = shutdown.unless(opening).await else { return };
            drop(kept_open.take());
            let reopened_for = reopening.take();
            let error = match opened {
                Ok(mut line) => {
                    let since = Instant::now();
                    if reopened_for.is_none() {
                        self.opened(flaps > 1);
                    }
                    let served = self.serve(&mut line, &mut shutdown).await;
                    self.settings.timing = line.timing;
                    let error = match served {
                        Ok(None) => return,
                        Ok(Some(reason)) => {
                            self.log_reopening(reason, reopened_for == Some(reason) && since.elapsed() < REPEAT_WITHIN);
                            (reopening, kept_open) = (Some(reason), open::keep_pty_open(&self.settings.endpoint));
                            continue;
                        }
                        Err(error) => error,
                    };
                    (backoff, flaps) =
                        if since.elapsed() < STEADY_AFTER { (backoff, flaps + 1) } else { (REOPEN_BACKOFF, 0) };
                    format!("lost: {error}")
                }
                Err(error) => {
                    flaps = 0;
                    format!("cannot be opened: {error}")
                }
            };
            self.closed(&error, flaps > 2);
            if shutdown.unless(self.wait_closed(backoff.next_wait())).await.is_none() {
                return;
            }
        }
    }

    /// Returns `None` at shutdown.
    async fn serve(&mut self, line: &mut Line, shutdown: &mut Shutdown) -> io::Result<Option<Reopen>> {
        let echo = self.settings.echo;
        if !matches!(self.duty, Duty::Master(_)) {
            line.filter_cached_bytes(&self.settings.endpoint);
        }
        match &mut self.duty {
            Duty::Master(master) => master.run(line, echo, shutdown).await,
            Duty::Slave(slave) => shutdown.unless(slave.run(line, echo)).await.transpose(),
            Duty::Listen(listener) => shutdown.unless(listener.run(line)).await.transpose(),
        }
    }

    fn log_reopening(&self, reason: Reopen, is_repeated: bool) {
        let port = tracing::field::display(&self.health.path);
        match reason {
            Reopen::Mute => debug!(port, "reopening, since the line is silent"),
            Reopen::SettingsChanged if is_repeated => debug!(port, "reopening, since its settings were changed again"),
            Reopen::SettingsChanged => warn!(port, "reopening, since another program has changed its settings"),
        }
    }

    async fn wait_closed(&mut self, time: Duration) {
        match &mut self.duty {
            Duty::Master(master) => master.wait_closed(time).await,
            Duty::Slave(Slave { devices }) | Duty::Listen(Listener { devices }) => {
                devices.iter_mut().for_each(Watched::flush_all);
                sleep(time).await;
            }
        }
    }

    fn opened(&self, is_flapping: bool) {
        self.health.problem.clear();
        self.health.opens.add(1);
        if self.health.counted(Fault::Io) > 0 && !is_flapping {
            info!(port = %self.health.path, "open");
        } else {
            debug!(port = %self.health.path, "open");
        }
        let trouble = match self.duty {
            Duty::Master(_) => "waiting for a reading",
            Duty::Slave(_) | Duty::Listen(_) => "nothing is heard for it on the line",
        };
        self.batteries.iter().for_each(|battery| battery.report_trouble(self.health.with_warning(trouble)));
    }

    fn closed(&self, error: &str, is_flapping: bool) {
        self.health.count(Fault::Io);
        if self.health.problem.raise(error) && !is_flapping {
            warn!(port = %self.health.path, "{error}");
        }
        let trouble = format!("port {} {error}", self.health.path);
        self.batteries.iter().for_each(|battery| battery.report_trouble(trouble.clone()));
    }
}

#[cfg(test)]
mod tests;
