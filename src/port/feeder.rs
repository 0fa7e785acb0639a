//! Writes one battery to one block of a PCS.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use tracing::info;

use super::{Line, Target, Transport};
use crate::config;
use crate::hub::{Battery, FeedHealth, Problem, Update, Watcher};
use crate::model::{EventKind, Fault, FeedTarget};
use crate::profile::Purpose;
use crate::profile::pcs::{self, FeedBlock, FeedPolicy, FeedRules};
use crate::rtu::{Request, is_broadcast};

const INTERVAL: Duration = Duration::from_secs(1);
/// The interval for a silent PCS, whose timeouts would delay the other devices on its line. It
/// stays well inside the 10 s after which a PCS stops.
const BACKED_OFF_INTERVAL: Duration = Duration::from_secs(5);
const FAILURES_UNTIL_LOST: u32 = 3;
/// How often an urgent write is repeated at once if it is not acknowledged.
const URGENT_REPEATS: u8 = 2;
/// The timeout of a feed's last write. It is short, so that a silent PCS does not delay the
/// shutdown.
const LAST_TIMEOUT: Duration = Duration::from_millis(500);

/// The part of a feed that its source tells of each reading.
struct Follower {
    policy: Mutex<FeedPolicy>,
    /// Wakes the feed's port.
    wake: Arc<Notify>,
}

impl Watcher for Follower {
    fn update(&self, update: Update<'_>) {
        match update {
            Update::Reading(reading) => self.policy.lock().note_reading(reading),
            Update::Fault => self.policy.lock().note_fault(),
            Update::Swapped => self.policy.lock().note_swap(),
            Update::Offline => {}
        }
        self.wake.notify_one();
    }
}

/// The part of a feed that outlasts a reload.
#[derive(Clone)]
pub struct Feed {
    pub health: Arc<FeedHealth>,
    source: Arc<Battery>,
    follower: Arc<Follower>,
}

impl Feed {
    pub fn new(
        source: Arc<Battery>,
        config: &config::Feed,
        port: Arc<str>,
        wake: Arc<Notify>,
    ) -> Self {
        let follower = Arc::new(Follower {
            policy: Mutex::new(FeedPolicy::new(config.rules)),
            wake,
        });
        source.watch(&follower);
        let (written, writes, failures) = Default::default();
        let health = FeedHealth {
            battery: Arc::clone(&source.name),
            target: FeedTarget {
                port,
                address: config.address,
                channel: config.channel,
            },
            problem: (!is_broadcast(config.address)).then(Problem::starting),
            written,
            writes,
            failures,
        };
        Self {
            health: Arc::new(health),
            source,
            follower,
        }
    }

    pub fn is_for(&self, config: &config::Feed) -> bool {
        let FeedHealth {
            battery, target, ..
        } = &*self.health;
        (&**battery, target.address, target.channel)
            == (&config.battery, config.address, config.channel)
    }

    pub fn set_rules(&self, rules: FeedRules) {
        let current = self.source.current(Instant::now());
        self.follower
            .policy
            .lock()
            .set_rules(rules, current.as_ref().map(|sample| &sample.reading));
    }
}

pub struct Feeder {
    source: Arc<Battery>,
    follower: Arc<Follower>,
    health: Arc<FeedHealth>,
    due: Instant,
    written: Option<FeedBlock>,
    repeats_left: u8,
    failures: u32,
}

impl Feeder {
    pub fn new(
        Feed {
            health,
            source,
            follower,
        }: Feed,
    ) -> Self {
        Self {
            source,
            follower,
            health,
            due: Instant::now(),
            written: None,
            repeats_left: 0,
            failures: 0,
        }
    }

    pub fn writes(&self, feed: &Feed) -> bool {
        Arc::ptr_eq(&self.health, &feed.health)
    }

    pub fn address(&self) -> u8 {
        self.health.target.address
    }

    /// When the next write is due, and whether it goes ahead of everything else on the line.
    pub fn next_write(&self, now: Instant) -> (Instant, bool) {
        let block = self.block(now);
        if self.repeats_left > 0 || self.is_urgent(&block) {
            return (now, true);
        }
        (
            block.review_at.map_or(self.due, |at| at.min(self.due)),
            false,
        )
    }

    pub async fn write(
        &mut self,
        line: &mut Line,
        transport: &mut Transport,
        is_shared: bool,
    ) -> io::Result<()> {
        let now = Instant::now();
        let block = self.block(now);
        let is_new = self.is_urgent(&block);
        let is_backed_off = |feeder: &Self| is_shared && feeder.failures >= FAILURES_UNTIL_LOST;
        let repeats = match is_new {
            true if is_backed_off(self) => 0,
            true => URGENT_REPEATS,
            false => self.repeats_left.saturating_sub(1),
        };
        // All acknowledgements of one block look alike, so one that an earlier write is still owed
        // proves nothing.
        let may_mistake_acknowledgement = is_new
            && transport
                .clear_at(Target::standard(self.address()), &self.request(&block))
                .is_some();
        self.send(line, transport, block).await?;
        self.repeats_left = if self.failures > 0 || may_mistake_acknowledgement {
            repeats
        } else {
            0
        };
        let interval = if is_backed_off(self) {
            BACKED_OFF_INTERVAL
        } else {
            INTERVAL
        };
        self.due = (self.due.min(now) + interval).max(Instant::now());
        Ok(())
    }

    /// Leaves the PCS in standby, or in fault if the battery has one.
    pub async fn stand_down(
        &mut self,
        line: &mut Line,
        transport: &mut Transport,
    ) -> io::Result<()> {
        let timeout = line.timing.timeout;
        line.timing.timeout = timeout.min(LAST_TIMEOUT);
        let block = self
            .follower
            .policy
            .lock()
            .without_reading("the feed is stopping");
        let was_answering = self.failures == 0;
        let mut sent = self.send(line, transport, block.clone()).await;
        if sent.is_ok() && was_answering && self.failures > 0 {
            sent = self.send(line, transport, block).await;
        }
        line.timing.timeout = timeout;
        sent
    }

    pub fn port_closed(&mut self) {
        self.note(Err(Fault::Io));
    }

    fn block(&self, now: Instant) -> FeedBlock {
        let sample = self.source.current(now);
        self.follower.policy.lock().block(
            sample
                .as_ref()
                .map(|sample| (&sample.reading, sample.read_at)),
            now,
        )
    }

    fn is_urgent(&self, block: &FeedBlock) -> bool {
        self.written
            .as_ref()
            .is_none_or(|written| block.is_urgent_after(written))
    }

    fn request(&self, block: &FeedBlock) -> Request {
        block.request(self.health.target.channel)
    }

    /// It never waits for a late acknowledgement, since the write may be urgent.
    async fn send(
        &mut self,
        line: &mut Line,
        transport: &mut Transport,
        block: FeedBlock,
    ) -> io::Result<()> {
        let (pcs, request) = (Target::standard(self.address()), self.request(&block));
        self.health.writes.add(1);
        let result = if self.health.problem.is_some() {
            let outcome = transport
                .transact(line, pcs, &request, Purpose::First)
                .await?;
            self.health.failures.add(outcome.is_err().into());
            self.note(outcome.as_ref().map(drop).map_err(|&fault| fault));
            outcome.map_or_else(
                |fault| pcs::PROFILE.explain(fault),
                |_| "acknowledged".to_owned(),
            )
        } else {
            transport.broadcast(line, pcs, &request).await?;
            "broadcast".to_owned()
        };
        let FeedHealth {
            battery,
            target,
            written,
            ..
        } = &*self.health;
        let shown = (block.status, block.reason.clone());
        if written.lock().replace(shown.clone()) != Some(shown) {
            let (status, reason) = (block.status.key(), block.reason.as_deref());
            info!(%battery, port = %target.port, block = target.channel, reason, "feed wrote {status}: {result}");
        }
        self.written = Some(block);
        Ok(())
    }

    fn note(&mut self, result: Result<(), Fault>) {
        let (Some(problem), target) = (&self.health.problem, &self.health.target) else {
            return;
        };
        let Err(fault) = result else {
            problem.clear();
            if std::mem::take(&mut self.failures) >= FAILURES_UNTIL_LOST {
                self.source
                    .announce(EventKind::FeedRestored(target.clone()));
            }
            return;
        };
        self.failures = self.failures.saturating_add(1);
        if self.failures == FAILURES_UNTIL_LOST {
            let reason = pcs::PROFILE.explain(fault);
            problem.raise(&reason);
            self.source.announce(EventKind::FeedLost {
                target: target.clone(),
                reason,
            });
        }
    }
}
