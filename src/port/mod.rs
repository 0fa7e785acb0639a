//! One task owns one line, as master, slave or listener: scheduling, timeouts and reopening.

mod cache;
pub mod command;
mod feeder;
mod handle;
mod line;
mod listen;
mod master;
mod observed;
mod open;
mod other_master;
mod plan;
mod polled;
mod registry;
mod schedule;
mod serial;
mod sink;
mod slave;
mod timer;
mod transport;
mod tty;

use std::io;
use std::sync::Arc;
use std::time::Duration;

pub use handle::Handle;
pub use line::Line;
pub use registry::{Handles, Registry};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tracing::{debug, info, warn};
pub use transport::{Target, Transport};

use self::handle::Job;
use self::line::Reopen;
use self::listen::Sniffer;
use self::master::Master;
use self::observed::ObservedDevice;
use self::plan::{Break, Inbox, Plan};
use self::slave::Slave;
use crate::backoff::Backoff;
use crate::config;
use crate::hub::{Battery, PortHealth};
use crate::model::Fault;
use crate::profile::Role;
use crate::rtu::SlaveEcho;
use crate::shutdown::Shutdown;

const REOPEN_BACKOFF: Backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
/// A line that is lost sooner than this is flapping: its backoff goes on, and it is not logged each
/// time.
const STEADY_AFTER: Duration = Duration::from_secs(5);
const LAST_OPEN_TIME: Duration = Duration::from_secs(2);

/// A program that keeps changing a serial device's settings is logged once, until it has stopped
/// for this long.
const REPEAT_WITHIN: Duration = Duration::from_secs(600);

enum RoleTask {
    Master(Box<Master>),
    Slave(Slave),
    Listen(Box<Sniffer>),
}

pub struct Port {
    /// The line as the config has it, and as it is now. A command can change its baud rate.
    configured: config::Line,
    settings: config::Line,
    health: Arc<PortHealth>,
    batteries: Vec<Arc<Battery>>,
    task: RoleTask,
    inbox: Arc<Inbox>,
    shutdown: Shutdown,
}

impl Port {
    fn new(
        plan: Plan,
        health: Arc<PortHealth>,
        inbox: Arc<Inbox>,
        (jobs, shutdown): (mpsc::Receiver<Job>, Shutdown),
    ) -> Self {
        let line = plan.config.line.clone();
        let task = match plan.config.role {
            Role::Master => RoleTask::Master(Box::new(Master::new(jobs))),
            Role::Slave => RoleTask::Slave(Slave::default()),
            Role::Listen => RoleTask::Listen(Box::new(Sniffer::new(Vec::new(), &line.timing))),
        };
        let mut port = Self {
            configured: line.clone(),
            settings: line,
            health,
            batteries: Vec::new(),
            task,
            inbox,
            shutdown,
        };
        port.follow(plan);
        port
    }

    /// Serves the line until shutdown, and reopens it whenever it is lost.
    pub async fn run(mut self) {
        self.serve_until_shutdown().await;
        Box::pin(self.write_last_standby()).await;
    }

    /// A line may be closed at shutdown, and some servers close it after each answer. So it is
    /// opened again, at most once for each feed.
    async fn write_last_standby(&mut self) {
        let RoleTask::Master(master) = &mut self.task else {
            return;
        };
        for _ in 0..master.feed_count() {
            let opening = Line::open(&self.settings, Arc::clone(&self.health));
            let Ok(Ok(mut line)) = tokio::time::timeout(LAST_OPEN_TIME, opening).await else {
                break;
            };
            master.line_opened(self.settings.echo);
            if master
                .run(&mut line, &self.inbox, &mut self.shutdown)
                .await
                .is_ok()
            {
                break;
            }
        }
        if master.feed_count() > 0 {
            warn!(port = %self.health.path, "a feed could not write standby, because its port is closed");
        }
    }

    async fn serve_until_shutdown(&mut self) {
        let mut shutdown = self.shutdown.clone();
        let mut backoff = REOPEN_BACKOFF;
        let mut flaps = 0_u32;
        let (mut reopening, mut kept_open) = (None, None);
        loop {
            self.inbox.take().map(|plan| self.follow(plan));
            // It is boxed, since opening needs more state than serving does, and for only a moment.
            let opening = Box::pin(Line::open(&self.settings, Arc::clone(&self.health)));
            let Some(opened) = shutdown.unless(opening).await else {
                return;
            };
            drop(kept_open.take());
            let reopened_for = reopening.take();
            let error = match opened {
                Ok(mut line) => {
                    let since = Instant::now();
                    if reopened_for.is_none() {
                        self.opened(flaps > 1);
                    }
                    let error = match self.serve(&mut line).await {
                        Ok(None) => return,
                        Ok(Some(reason)) => {
                            self.log_reopening(
                                reason,
                                reopened_for == Some(reason) && since.elapsed() < REPEAT_WITHIN,
                            );
                            (reopening, kept_open) =
                                (Some(reason), open::keep_pty_open(&self.settings.endpoint));
                            continue;
                        }
                        Err(error) => error,
                    };
                    (backoff, flaps) = if since.elapsed() < STEADY_AFTER {
                        (backoff, flaps + 1)
                    } else {
                        (REOPEN_BACKOFF, 0)
                    };
                    format!("connection lost: {error}")
                }
                Err(error) => {
                    flaps = 0;
                    format!("cannot be opened: {error}")
                }
            };
            if shutdown.is_requested() {
                return;
            }
            self.closed(&error, flaps > 2);
            if shutdown
                .unless(self.wait_closed(backoff.next_wait()))
                .await
                .is_none()
            {
                return;
            }
        }
    }

    /// Serves a line that has just been opened. Returns `None` at shutdown.
    async fn serve(&mut self, line: &mut Line) -> io::Result<Option<Reopen>> {
        match &mut self.task {
            RoleTask::Master(master) => master.line_opened(self.settings.echo),
            RoleTask::Slave(slave) => *slave.echo = SlaveEcho::new(self.settings.echo),
            RoleTask::Listen(sniffer) => {
                **sniffer = Sniffer::new(std::mem::take(&mut sniffer.devices), &line.timing)
            }
        }
        if !matches!(self.task, RoleTask::Master(_)) {
            line.filter_cached_bytes(&self.settings.endpoint);
        }
        loop {
            let (inbox, shutdown) = (&*self.inbox, &mut self.shutdown);
            let ended = match &mut self.task {
                RoleTask::Master(master) => Some(master.run(line, inbox, shutdown).await),
                RoleTask::Slave(slave) => shutdown.unless(slave.run(line, inbox)).await,
                RoleTask::Listen(sniffer) => shutdown.unless(sniffer.run(line, inbox)).await,
            };
            self.settings.timing = line.timing;
            match ended.transpose()?.unwrap_or(Break::Shutdown) {
                Break::Shutdown => return Ok(None),
                Break::Reopen(reason) => return Ok(Some(reason)),
                Break::NewPlan => {
                    if let Some(reason) = self.inbox.take().and_then(|plan| self.follow(plan)) {
                        // A removed feed's PCS still has the old line settings.
                        if let RoleTask::Master(master) = &mut self.task {
                            master.stand_down_leaving(line).await?;
                        }
                        return Ok(Some(reason));
                    }
                }
            }
        }
    }

    /// Takes a new plan, and says if the line must be reopened for it.
    fn follow(&mut self, mut plan: Plan) -> Option<Reopen> {
        let has_new_settings = plan.config.line != self.configured;
        if has_new_settings {
            (self.configured, self.settings) = (plan.config.line.clone(), plan.config.line.clone());
        }
        self.health.baud.set(self.settings.timing.baud.into());
        for battery in plan
            .outdated
            .iter()
            .filter(|battery| battery.current(Instant::now()).is_some())
        {
            battery.withdraw(
                "a reload has changed its settings, and it has not been read since".to_owned(),
            );
        }
        self.batteries = std::mem::take(&mut plan.batteries);
        match &mut self.task {
            RoleTask::Master(master) => master.follow(plan),
            RoleTask::Slave(slave) => {
                slave.devices = ObservedDevice::all_of(plan, std::mem::take(&mut slave.devices))
            }
            RoleTask::Listen(sniffer) => {
                sniffer.devices = ObservedDevice::all_of(plan, std::mem::take(&mut sniffer.devices))
            }
        }
        has_new_settings.then_some(Reopen::Reconfigured)
    }

    fn log_reopening(&self, reason: Reopen, is_repeated: bool) {
        let port = tracing::field::display(&self.health.path);
        match reason {
            Reopen::Mute => debug!(port, "reopening, since the line is silent"),
            Reopen::Reconfigured => info!(port, "reopening with its new settings"),
            Reopen::SettingsChanged if is_repeated => {
                debug!(port, "reopening, since its settings were changed again")
            }
            Reopen::SettingsChanged => warn!(
                port,
                "reopening, since another program has changed its settings"
            ),
        }
    }

    async fn wait_closed(&mut self, time: Duration) {
        let devices = match &mut self.task {
            RoleTask::Master(master) => return master.wait_closed(time).await,
            RoleTask::Slave(slave) => &mut slave.devices,
            RoleTask::Listen(sniffer) => &mut sniffer.devices,
        };
        devices.iter_mut().for_each(ObservedDevice::flush_all);
        sleep(time).await;
    }

    fn opened(&self, is_flapping: bool) {
        self.health.problem.clear();
        self.health.opens.add(1);
        if self.health.counted(Fault::Io) > 0 && !is_flapping {
            info!(port = %self.health.path, "open");
        } else {
            debug!(port = %self.health.path, "open");
        }
        let trouble = match self.task {
            RoleTask::Master(_) => "waiting for a reading",
            RoleTask::Slave(_) | RoleTask::Listen(_) => {
                "no traffic for this battery has been heard on the line"
            }
        };
        self.batteries
            .iter()
            .for_each(|battery| battery.report_trouble(self.health.with_warning(trouble)));
    }

    fn closed(&self, error: &str, is_flapping: bool) {
        self.health.count(Fault::Io);
        if self.health.problem.raise(error) && !is_flapping {
            warn!(port = %self.health.path, "the port is closed: {error}");
        }
        let trouble = format!("port {} {error}", self.health.path);
        self.batteries
            .iter()
            .for_each(|battery| battery.report_trouble(trouble.clone()));
    }
}

#[cfg(test)]
mod tests;
