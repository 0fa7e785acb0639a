//! Writes one battery to one block of a PCS.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::info;

use super::{Line, Requester};
use crate::hub::{Battery, FeedHealth};
use crate::model::{EventKind, Fault, Status};
use crate::profile::pcs::{self, FeedBlock, Limits};
use crate::rtu::{Frame, Seed};

const INTERVAL: Duration = Duration::from_secs(1);
/// For a silent PCS whose timeouts cost other devices. It stays well inside the 10 s after which a PCS stops.
const BACKED_OFF_INTERVAL: Duration = Duration::from_secs(5);
const FAILURES_UNTIL_LOST: u32 = 3;
/// At shutdown, so that four silent blocks do not hold it up.
const LAST_TIMEOUT: Duration = Duration::from_millis(500);

pub struct Feeder {
    pub source: Arc<Battery>,
    pub due: Instant,
    limits: Limits,
    health: Arc<FeedHealth>,
    written: Option<Status>,
    failures: u32,
}

impl Feeder {
    pub fn new(source: Arc<Battery>, limits: Limits, health: Arc<FeedHealth>) -> Self {
        Self { source, due: Instant::now(), limits, health, written: None, failures: 0 }
    }

    pub fn address(&self) -> u8 {
        self.health.target.address
    }

    /// Whether the status differs from the one last written.
    pub fn has_news(&self, now: Instant) -> bool {
        self.written != Some(self.block(now).status)
    }

    pub async fn write(&mut self, line: &mut Line, requester: &mut Requester, is_shared: bool) -> io::Result<()> {
        let now = Instant::now();
        self.send(line, requester, self.block(now)).await?;
        let is_lost = self.failures >= FAILURES_UNTIL_LOST;
        let interval = if is_shared && is_lost { BACKED_OFF_INTERVAL } else { INTERVAL };
        self.due = (self.due.min(now) + interval).max(Instant::now());
        Ok(())
    }

    /// Leaves the PCS in standby.
    pub async fn stand_down(&mut self, line: &mut Line, requester: &mut Requester) -> io::Result<()> {
        line.timing.timeout = line.timing.timeout.min(LAST_TIMEOUT);
        let was_answering = self.failures == 0;
        self.send(line, requester, FeedBlock::new(None, self.limits)).await?;
        if was_answering && self.failures > 0 {
            self.send(line, requester, FeedBlock::new(None, self.limits)).await?;
        }
        Ok(())
    }

    pub fn port_closed(&mut self) {
        self.note(Err(Fault::Io));
    }

    fn block(&self, now: Instant) -> FeedBlock {
        FeedBlock::new(self.source.current(now).as_ref().map(|sample| &sample.reading), self.limits)
    }

    /// It never waits out a late acknowledgement: a change of status matters more than whose acknowledgement is whose.
    async fn send(&mut self, line: &mut Line, requester: &mut Requester, block: FeedBlock) -> io::Result<()> {
        let (status, target) = (block.status, &self.health.target);
        let request = block.write(target.channel);
        let frame = Frame::of_request(target.address, &request, Seed::Standard);
        self.health.writes.add(1);
        let result = if self.health.problem.is_some() {
            let outcome = requester.transact(line, &frame, &request).await?;
            self.health.failures.add(outcome.is_err().into());
            self.note(outcome.as_ref().map(drop).map_err(|&fault| fault));
            outcome.map_or_else(|fault| pcs::PROFILE.explain(fault), |_| "acknowledged".to_owned())
        } else {
            requester.broadcast(line, &frame).await?;
            "broadcast".to_owned()
        };
        if self.written.replace(status) != Some(status) {
            let FeedHealth { battery, target, .. } = &*self.health;
            info!(%battery, port = %target.port, block = target.channel, "feed wrote {}: {result}", status.key());
        }
        Ok(())
    }

    fn note(&mut self, result: Result<(), Fault>) {
        let (Some(problem), target) = (&self.health.problem, &self.health.target) else { return };
        let Err(fault) = result else {
            problem.clear();
            if std::mem::take(&mut self.failures) >= FAILURES_UNTIL_LOST {
                self.source.announce(EventKind::FeedRestored(target.clone()));
            }
            return;
        };
        self.failures = self.failures.saturating_add(1);
        if self.failures == FAILURES_UNTIL_LOST {
            let reason = pcs::PROFILE.explain(fault);
            problem.raise(&reason);
            self.source.announce(EventKind::FeedLost { target: target.clone(), reason });
        }
    }
}
