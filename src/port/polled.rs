//! One device of a master port: when it may be asked, under which CRC seed, and how it backs off.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use super::other_master::{self, OtherMaster};
use super::plan::DeviceId;
use super::schedule::Precedence;
use super::sink::Sink;
use super::{Target, Transport};
use crate::backoff::Backoff;
use crate::config::{self, Endpoint};
use crate::model::Fault;
use crate::profile::{Driver, NextRequest, Poll, Profile, Progress, Purpose};
use crate::rtu::{Outcome, Request, Response, Seed};

const MAX_FIRST_DELAY: Duration = Duration::from_secs(1);
/// How soon a failed poll is tried again, unless the device is dead and shares its line.
const RETRY_AFTER: Duration = Duration::from_millis(500);
/// For a dead device that has neighbours.
const DEAD_BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(20));
/// On a shared line, live devices get this many times as much time as all dead devices together.
const LIVE_PARTS: u32 = 9;
/// Failures after which the CRC seed is in doubt again, since the module may have been replaced.
const FAILURES_TO_DOUBT_SEED: u32 = 3;
/// A read request, an answer without its data, and the silence after each.
const READ_OVERHEAD_BYTES: usize = 20;

pub struct Polled {
    pub id: DeviceId,
    pub profile: Arc<Profile>,
    pub address: u8,
    pub sink: Sink,
    /// The port's config and this device's place in it.
    config: (Arc<config::Port>, usize),
    driver: Box<dyn Driver>,
    /// Whether the device's channels have changed, so that a new driver takes over when this poll
    /// ends.
    has_new_channels: bool,
    plan: Vec<Request>,
    seeds: Vec<Seed>,
    seed: usize,
    seed_is_proven: bool,
    /// When the poll that is under way, or the next one, is due.
    due: Instant,
    /// The end of its last transaction, or of the pause that the device needs after one.
    pub not_before: Instant,
    last_poll: Option<Instant>,
    failures: u32,
    backoff: Backoff,
    pub precedence: Precedence,
    pub other_master: OtherMaster,
    /// A finished poll, and when it is published unless an unasked answer comes first.
    held: Option<(Poll, Instant)>,
}

impl Polled {
    /// The first poll waits for `phase` times the interval.
    pub fn new(
        id: DeviceId,
        port: Arc<config::Port>,
        index: usize,
        sink: Sink,
        phase: f64,
    ) -> Self {
        let config::Device {
            profile,
            address,
            setup,
            poll_interval,
        } = &port.devices[index];
        let seeds = match port.line.endpoint {
            Endpoint::ModbusTcp(_) => vec![Seed::STANDARD],
            _ => profile.protocol.seeds(setup),
        };
        let now = Instant::now();
        Self {
            id,
            has_new_channels: false,
            profile: Arc::clone(profile),
            address: *address,
            sink,
            driver: profile.protocol.driver(setup),
            plan: Vec::new(),
            seed_is_proven: seeds.len() == 1,
            seeds,
            seed: 0,
            due: now
                + poll_interval
                    .unwrap_or_default()
                    .min(MAX_FIRST_DELAY)
                    .mul_f64(phase),
            // Another program may just have sent a request to this device.
            not_before: now + profile.spacing,
            last_poll: None,
            failures: 0,
            backoff: DEAD_BACKOFF,
            precedence: Precedence::default(),
            other_master: OtherMaster::default(),
            held: None,
            config: (Arc::clone(&port), index),
        }
    }

    /// The same device under a new config. A poll that is under way goes on.
    pub fn reconfigure(&mut self, port: Arc<config::Port>, index: usize, mut sink: Sink) {
        let (old, new) = (&self.config.0.devices[self.config.1], &port.devices[index]);
        self.has_new_channels |= old.setup.channels != new.setup.channels;
        if self.has_new_channels {
            self.due = self.due.min(Instant::now());
        } else if new.poll_interval < old.poll_interval {
            self.due = self
                .due
                .min(Instant::now() + new.poll_interval.unwrap_or_default());
        }
        if !self.plan.is_empty() && !self.has_new_channels {
            sink.default_stale_after = port.default_stale_after(new, &self.plan);
        }
        (self.config, self.sink) = ((port, index), sink);
    }

    pub fn target(&self) -> Target {
        Target {
            address: self.address,
            seed: self.seeds[self.seed],
        }
    }

    pub fn seed_is_proven(&self) -> bool {
        self.seed_is_proven
    }

    pub fn is_dead(&self, now: Instant) -> bool {
        self.failures > 1
            && self
                .last_poll
                .is_none_or(|at| now >= at + self.sink.shortest_stale_after())
    }

    /// Its next poll request and when that may go; `None` if it is not polled.
    pub fn next(
        &mut self,
        transport: &mut Transport,
        now: Instant,
    ) -> Option<(NextRequest, Instant)> {
        self.interval()?;
        let ask = self.driver.ask(now);
        let mut ready_at = self
            .due
            .max(self.not_before)
            .max(self.other_master.quiet_at().unwrap_or(self.due));
        ready_at = transport
            .peers
            .ready_at(self.address, ask.purpose)
            .map_or(ready_at, |at| at.max(ready_at));
        if transport.has_overdue(now) {
            // A poll waits before it starts and not half-way, so that its parts are of one moment
            // and one pack.
            let mut requests = if ask.purpose == Purpose::First {
                self.driver.plan()
            } else {
                Vec::new()
            };
            requests.extend(ask.purpose.is_published().then(|| ask.request.clone()));
            let waits = requests
                .iter()
                .filter_map(|request| transport.clear_at(self.target(), request));
            ready_at = waits.fold(ready_at, Instant::max);
        }
        Some((ask, ready_at))
    }

    /// Whether `ask` continues a poll that must not be interrupted.
    pub fn holds_line(&self, ask: &NextRequest) -> bool {
        ask.purpose == Purpose::Next
            && self.profile.spacing.is_zero()
            && self.profile.pause.is_zero()
    }

    /// `dead_on_shared_line` counts the port's dead devices, if this one has neighbours.
    pub fn polled(
        &mut self,
        outcome: Outcome,
        transport: &mut Transport,
        sent_at: Instant,
        dead_on_shared_line: Option<u32>,
    ) {
        let now = Instant::now();
        self.transacted(&outcome, sent_at);
        if self.notice_other_master(transport) {
            return;
        }
        match outcome {
            // A device answers in order, so no second answer to the last poll can follow this one.
            Ok(_) => self.publish_held(),
            // This may be that second answer.
            Err(Fault::Mismatch) => self.held = None,
            Err(_) => {}
        }
        let interval = self.interval().unwrap_or_default();
        let last_words = match &outcome {
            Ok(Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words)) => {
                Some(words.len())
            }
            _ => None,
        };
        match self.driver.accept(outcome, now) {
            progress @ (Progress::More | Progress::Swapped) => {
                if let Progress::Swapped = progress {
                    transport.peers.forget_pause(self.address);
                    self.sink.retire();
                }
                self.precedence = self.precedence.after_poll_request(false);
                return;
            }
            Progress::Done(poll) => {
                self.replan();
                (self.last_poll, self.failures, self.backoff) = (Some(now), 0, DEAD_BACKOFF);
                self.due = (self.due + interval).max(now);
                self.hold(poll, now, last_words);
                self.publish_if_due(Instant::now());
            }
            Progress::Failed(fault) => {
                self.sink.report_trouble(&self.profile.explain(fault));
                self.failures = self.failures.saturating_add(1);
                self.seed_is_proven &=
                    self.seeds.len() == 1 || self.failures < FAILURES_TO_DOUBT_SEED;
                self.due = match dead_on_shared_line {
                    Some(dead) if self.is_dead(now) => {
                        now + self
                            .backoff
                            .next_wait()
                            .max((now - sent_at) * LIVE_PARTS * dead.max(1))
                    }
                    _ => sent_at + interval.min(RETRY_AFTER),
                };
            }
        }
        self.precedence = self.precedence.after_poll_request(true);
        if self.has_new_channels {
            self.new_driver();
            self.due = self.due.min(now);
        }
    }

    /// Whether the device has sent an unasked answer. Then all that it has said since its last
    /// published poll is void.
    pub fn notice_other_master(&mut self, transport: &mut Transport) -> bool {
        let Some(at) = transport.peers.take_unasked(self.address) else {
            return false;
        };
        if self.other_master.hear(at) {
            warn!(port = %self.config.0.line.path, address = self.address, "{}", other_master::REASON);
        }
        self.sink.report_trouble(other_master::REASON);
        if self.held.take().is_some() {
            self.due = self.due.min(at);
        }
        self.new_driver();
        true
    }

    /// Returns when to call again, if a poll is still held back.
    pub fn publish_if_due(&mut self, now: Instant) -> Option<Instant> {
        if self.held.as_ref().is_some_and(|&(_, at)| at <= now) {
            self.publish_held();
        }
        self.held.as_ref().map(|&(_, at)| at)
    }

    fn publish_held(&mut self) {
        if let Some((poll, _)) = self.held.take() {
            self.sink.remember(|| poll.registers);
            self.sink.publish(poll.reports);
        }
    }

    /// Holds back a poll that ends now. If its last answer was another master's, ours is still to
    /// come. `last_words` is the length of that answer, if it held registers.
    fn hold(&mut self, poll: Poll, now: Instant, last_words: Option<usize>) {
        self.publish_held();
        let line = &self.config.0.line;
        let exchange_len = READ_OVERHEAD_BYTES + 2 * last_words.unwrap_or(0);
        let second_answer_by = now + line.timing.timeout + line.timing.wire_time(exchange_len);
        // No answer is expected in the device's own pause, so the poll need not wait for that.
        let mut publish_at = self.not_before - self.profile.pause;
        if self.other_master.is_suspected(now) {
            publish_at = publish_at.max(second_answer_by);
            self.not_before = publish_at;
        } else if last_words.is_some() && matches!(line.endpoint, Endpoint::Tcp(_)) {
            // A device server hides its other clients. The next poll does not wait, so this never
            // slows the polls down.
            publish_at = publish_at.max(second_answer_by);
        }
        self.held = Some((poll, publish_at));
    }

    pub fn commanded(&mut self, outcome: &Outcome, sent_at: Instant) {
        self.transacted(outcome, sent_at);
        self.precedence =
            Precedence::after_command(outcome.as_ref().is_err_and(|fault| fault.is_silence()));
    }

    pub fn pause(&mut self, until: Option<Instant>) {
        self.not_before = until.unwrap_or(self.not_before).max(self.not_before);
    }

    /// Forgets the registers that were read before a write, since they may have changed.
    pub fn written(&mut self, register: u16) {
        self.driver.written(register);
        self.sink.remember(Default::default);
        if let Some((poll, _)) = &mut self.held {
            poll.registers = Default::default();
        }
    }

    /// The port was lost. The current poll is dropped, and the device is identified again.
    pub fn restart(&mut self) {
        self.new_driver();
        self.held = None;
        self.not_before = Instant::now() + self.profile.spacing;
        self.due = self.due.min(Instant::now());
    }

    fn new_driver(&mut self) {
        let (port, index) = &self.config;
        (self.driver, self.has_new_channels) = (
            self.profile.protocol.driver(&port.devices[*index].setup),
            false,
        );
    }

    fn interval(&self) -> Option<Duration> {
        let (port, index) = &self.config;
        port.devices[*index].poll_interval
    }

    fn transacted(&mut self, outcome: &Outcome, sent_at: Instant) {
        self.not_before = self
            .not_before
            .max(sent_at + self.profile.spacing)
            .max(Instant::now() + self.profile.pause);
        match outcome {
            Ok(_) => self.seed_is_proven = true,
            Err(_) if !self.seed_is_proven => self.seed = (self.seed + 1) % self.seeds.len(),
            Err(_) => {}
        }
    }

    /// Updates the default `stale_after`, since the length of a poll depends on the device's cells.
    fn replan(&mut self) {
        let plan = self.driver.plan();
        if plan != self.plan {
            let (port, index) = &self.config;
            self.sink.default_stale_after = port.default_stale_after(&port.devices[*index], &plan);
            self.plan = plan;
        }
    }
}
