//! A master port: shares the line between polls, feeds and commands.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{Instant, timeout_at};
use tracing::warn;

use super::feeder::Feeder;
use super::handle::{Job, Move, Refusal};
use super::plan::{Break, Inbox, Plan};
use super::polled::Polled;
use super::schedule::{Next, Precedence, Schedule, Urgency};
use super::timer::MAX_IDLE;
use super::{Line, Transport};
use crate::model::Fault;
use crate::profile::{NextRequest, Purpose};
use crate::rtu::{Echo, pdu};
use crate::shutdown::Shutdown;

enum Task {
    Feed(usize),
    Command(usize),
    Poll(usize, NextRequest),
}

pub struct Master {
    devices: Vec<Polled>,
    feeders: Vec<Feeder>,
    /// Feeds that a reload has removed, and that must still write standby.
    leaving: Vec<Feeder>,
    jobs: mpsc::Receiver<Job>,
    job: Option<Job>,
    transport: Transport,
    is_shared: bool,
}

impl Master {
    pub fn new(jobs: mpsc::Receiver<Job>) -> Self {
        let (devices, feeders, leaving, job, transport, is_shared) = Default::default();
        Self {
            devices,
            feeders,
            leaving,
            jobs,
            job,
            transport,
            is_shared,
        }
    }

    /// The devices and feeds that the plan keeps go on as they were.
    pub fn follow(
        &mut self,
        Plan {
            config,
            devices,
            feeds,
            phase,
            ..
        }: Plan,
    ) {
        let mut old = std::mem::take(&mut self.devices);
        for (index, (id, sink)) in devices.into_iter().enumerate() {
            let kept = old.extract_if(.., |device| device.id == id).next();
            self.devices.push(match kept {
                Some(mut device) => {
                    device.reconfigure(Arc::clone(&config), index, sink);
                    device
                }
                None => Polled::new(id, Arc::clone(&config), index, sink, phase),
            });
        }
        let mut old = std::mem::take(&mut self.feeders);
        for feed in feeds {
            let kept = old.extract_if(.., |feeder| feeder.writes(&feed)).next();
            self.feeders.push(kept.unwrap_or_else(|| Feeder::new(feed)));
        }
        self.leaving.extend(old);
        let addresses = self
            .devices
            .iter()
            .map(|device| device.address)
            .chain(self.feeders.iter().map(Feeder::address));
        self.is_shared = addresses.clone().min() != addresses.max();
    }

    /// The line may now go through another adapter.
    pub fn line_opened(&mut self, echo: Option<bool>) {
        self.transport.echo = Echo::new(echo);
    }

    pub async fn run(
        &mut self,
        line: &mut Line,
        inbox: &Inbox,
        shutdown: &mut Shutdown,
    ) -> io::Result<Break> {
        self.stand_down_leaving(line).await?;
        while !shutdown.is_requested() {
            if let Some(reason) = Break::due(line, inbox) {
                return Ok(reason);
            }
            if self.job.is_none() {
                self.job = self.jobs.try_recv().ok();
            }
            if let Some(job) = self
                .job
                .take_if(|job| self.devices.iter().all(|device| device.id != job.device))
            {
                job.finish(Err(Refusal::Removed));
                continue;
            }
            let now = Instant::now();
            let publish_at = self.publish_trusted_polls(now);
            match self.next_task(now) {
                Next::Run(Task::Feed(index)) => {
                    self.feeders[index]
                        .write(line, &mut self.transport, self.is_shared)
                        .await?
                }
                Next::Run(Task::Command(index)) => Box::pin(self.command(line, index)).await?,
                Next::Run(Task::Poll(index, ask)) => self.poll(line, index, &ask).await?,
                Next::WaitUntil(ready_at) => tokio::select! {
                    biased;
                    heard = self.transport.idle(line, publish_at.into_iter().chain(ready_at).fold(now + MAX_IDLE, Instant::min)) => heard?,
                    Some(job) = self.jobs.recv(), if self.job.is_none() => self.job = Some(job),
                    () = inbox.wake.notified() => {}
                    () = shutdown.requested() => {}
                },
            }
        }
        self.leaving.append(&mut self.feeders);
        self.stand_down_leaving(line).await?;
        Ok(Break::Shutdown)
    }

    /// How many feeds have not written their last standby.
    pub fn feed_count(&self) -> usize {
        self.feeders.len() + self.leaving.len()
    }

    /// Writes standby for each feed that has been removed.
    pub async fn stand_down_leaving(&mut self, line: &mut Line) -> io::Result<()> {
        while let Some(feeder) = self.leaving.last_mut() {
            feeder.stand_down(line, &mut self.transport).await?;
            self.leaving.pop();
        }
        Ok(())
    }

    /// While the port is closed, commands fail at once. They are not kept for later.
    pub async fn wait_closed(&mut self, time: Duration) {
        self.devices.iter_mut().for_each(Polled::restart);
        self.feeders.iter_mut().for_each(Feeder::port_closed);
        if !std::mem::take(&mut self.leaving).is_empty() {
            tracing::warn!("a removed feed could not write standby, because its port is closed");
        }
        let until = Instant::now() + time;
        loop {
            if let Some(job) = self.job.take() {
                job.finish(Err(Refusal::Failed(Fault::Io)));
            }
            match timeout_at(until, self.jobs.recv()).await {
                Ok(Some(job)) => self.job = Some(job),
                Ok(None) => return tokio::time::sleep_until(until).await,
                Err(_) => return,
            }
        }
    }

    /// Returns when the next poll that is held back is due.
    fn publish_trusted_polls(&mut self, now: Instant) -> Option<Instant> {
        let publish = |device: &mut Polled| {
            device.notice_other_master(&mut self.transport);
            device.publish_if_due(now)
        };
        self.devices.iter_mut().filter_map(publish).min()
    }

    fn next_task(&mut self, now: Instant) -> Next<Task> {
        let mut schedule = Schedule::new(now);
        for (index, feeder) in self.feeders.iter().enumerate() {
            let (ready_at, is_urgent) = feeder.next_write(now);
            schedule.offer(
                ready_at,
                if is_urgent {
                    Urgency::FeedChange
                } else {
                    Urgency::Routine
                },
                Task::Feed(index),
            );
        }
        for (index, device) in self.devices.iter_mut().enumerate() {
            let poll = device.next(&mut self.transport, now);
            if let Some(job) = self.job.as_ref().filter(|job| job.device == device.id) {
                let clear_at = self
                    .transport
                    .clear_at(job.target(device.target()), &job.request);
                let ready_at = clear_at.unwrap_or(job.queued_at).max(device.not_before);
                let poll_goes_first = poll.as_ref().is_some_and(|(ask, poll_at)| {
                    let is_its_turn =
                        device.precedence != Precedence::Command && *poll_at <= ready_at.max(now);
                    is_its_turn || device.holds_line(ask)
                });
                // At its deadline a command is always taken, if only to fail.
                let ready_at = if poll_goes_first {
                    job.deadline
                } else {
                    ready_at.min(job.deadline)
                };
                schedule.offer(ready_at, Urgency::Routine, Task::Command(index));
            }
            if let Some((ask, ready_at)) = poll {
                let urgency = if device.holds_line(&ask) {
                    Urgency::RestOfPoll
                } else {
                    Urgency::Routine
                };
                schedule.offer(ready_at, urgency, Task::Poll(index, ask));
            }
        }
        schedule.choose()
    }

    async fn poll(
        &mut self,
        line: &mut Line,
        index: usize,
        NextRequest { request, purpose }: &NextRequest,
    ) -> io::Result<()> {
        let began = Instant::now();
        let outcome = self
            .transport
            .transact(line, self.devices[index].target(), request, *purpose)
            .await?;
        let dead = || {
            self.devices
                .iter()
                .filter(|device| device.is_dead(began))
                .count() as u32
        };
        let dead = self.is_shared.then(dead);
        self.devices[index].pause(self.transport.pause_after(&outcome));
        self.devices[index].polled(outcome, &mut self.transport, line.sent_at.max(began), dead);
        Ok(())
    }

    async fn command(&mut self, line: &mut Line, index: usize) -> io::Result<()> {
        let Some(job) = self.job.take().filter(|job| !job.is_abandoned()) else {
            return Ok(());
        };
        let (began, device) = (Instant::now(), &mut self.devices[index]);
        let is_write = pdu::is_write(job.request.function_code().value());
        let refusal = match () {
            () if began >= job.deadline => Some(Refusal::Expired),
            () if device.other_master.is_active(began) && job.moved.is_none() => {
                Some(Refusal::AnotherMaster)
            }
            () if is_write && !device.seed_is_proven() => Some(Refusal::SeedUnknown),
            // Each timeout of a dead device delays the other devices on the line, so it gets no
            // commands.
            () if self.is_shared && device.is_dead(began) && job.moved.is_none() => {
                Some(Refusal::Failed(Fault::Timeout))
            }
            () => None,
        };
        if let Some(refusal) = refusal {
            job.finish(Err(refusal));
            return Ok(());
        }

        let old_baud = line.timing.baud;
        if let Some(Move::Baud(baud)) = job.moved {
            line.set_baud(baud)?;
        }
        let target = job.target(device.target());
        let mut outcome = self
            .transport
            .transact(line, target, &job.request, Purpose::First)
            .await?;
        if let (Some(Move::Look(address, _)), Err(fault @ Fault::Timeout)) =
            (job.moved, &mut outcome)
            && self
                .transport
                .peers
                .strayed_at(address)
                .is_some_and(|at| at + line.timing.max_lateness > began)
        {
            // Something is at that address, though it did not answer in time.
            *fault = Fault::Late;
        }
        device.pause(self.transport.pause_after(&outcome));
        device.commanded(&outcome, line.sent_at.max(began));
        if let Some((register, _)) = pdu::span(&job.request).filter(|_| is_write) {
            device.written(register);
        }
        match (job.moved, &outcome) {
            (Some(Move::Baud(_)), Err(_)) => line.set_baud(old_baud)?,
            (Some(moved @ (Move::Address(_) | Move::Baud(_))), Ok(_)) => {
                device.address = target.address;
                line.health.baud.set(line.timing.baud.into());
                warn!(port = %line.health.path, "the device is now at {moved}; put that in the config before a restart");
            }
            _ => {}
        }
        // A device that has just moved may have acknowledged from its new address.
        if job.moved.is_some() {
            self.transport.peers.take_unasked(target.address);
        }
        let is_void = device.notice_other_master(&mut self.transport) && !is_write;
        job.finish(if is_void {
            Err(Refusal::AnotherMaster)
        } else {
            outcome.map_err(Refusal::Failed)
        });
        Ok(())
    }
}
