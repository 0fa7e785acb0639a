//! Polls an OMARA module: its settings now and then, and its measurements in the fewest requests.
//!
//! A poll reads the values of both strings in one request, and then the blocks of each channel. The
//! channels are separate batteries with separate sensors, so a channel that cannot be read does not
//! cost the other its reading.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use super::layout::Layout;
use super::{MODULE_SETTINGS, MODULE_SETTINGS_LEN, READ_SETTINGS, READ_SYSTEM, decode};
use crate::model::Fault;
use crate::profile::{Driver, NextRequest, NoReading, Poll, Progress, Purpose, Registers, Report};
use crate::rtu::{Outcome, Request, pdu};

/// Catches a change that was made at the module itself. A change made through the gateway counts at
/// once.
const REFRESH_SETTINGS_AFTER: Duration = Duration::from_secs(60);

enum Phase {
    /// After a failure, an answer may still be on its way. This phase makes a read whose data is
    /// not used, and whose answer is unlike that of the settings. So a module that answers in order
    /// cannot get one request behind.
    Resynchronise,
    /// The next read starts a poll.
    Idle,
    /// The settings have just been read, and the values of the strings are next.
    Strings,
    Blocks(Blocks),
}

/// The part of a poll that reads the channels' blocks.
struct Blocks {
    /// When the strings' values were read. They are the oldest part of each reading.
    read_at: Instant,
    /// The reads that are still to do, each with its channel.
    reads: VecDeque<(u8, Request)>,
    failed: Vec<(u8, Fault)>,
}

pub struct OmaraDriver {
    /// In the order in which they are read.
    channels: Vec<u8>,
    layout: Option<(Layout, Instant)>,
    /// Outlasts `layout`, so that the plan is known while the settings are read again.
    plan: Vec<Request>,
    phase: Phase,
    registers: Registers,
}

impl OmaraDriver {
    pub fn new(channels: Vec<u8>) -> Self {
        Self {
            channels,
            layout: None,
            plan: vec![READ_SETTINGS],
            phase: Phase::Idle,
            registers: Registers::default(),
        }
    }

    fn request(&self) -> Request {
        match &self.phase {
            Phase::Idle if self.layout.is_none() => READ_SETTINGS,
            Phase::Resynchronise | Phase::Idle | Phase::Strings => READ_SYSTEM,
            Phase::Blocks(blocks) => blocks
                .reads
                .front()
                .map_or(READ_SYSTEM, |(_, read)| read.clone()),
        }
    }

    fn start_over(&mut self, phase: Phase) {
        (self.layout, self.phase, self.registers) = (None, phase, Registers::default());
    }

    fn read_blocks(&mut self, layout: Layout, mut blocks: Blocks, outcome: Outcome) -> Progress {
        let channel = blocks.reads.pop_front().map_or(0, |(channel, _)| channel);
        match outcome {
            Ok(_) => self.go_on(layout, blocks),
            Err(fault @ Fault::Exception(_)) => {
                blocks.failed.push((channel, fault));
                blocks.reads.retain(|&(other, _)| other != channel);
                self.go_on(layout, blocks)
            }
            // The answer may still come, so the poll ends here. This channel is read last from now
            // on.
            Err(fault) => {
                blocks.failed.push((channel, fault));
                blocks
                    .failed
                    .extend(blocks.reads.drain(..).map(|(unread, _)| (unread, fault)));
                let progress = self.go_on(layout, blocks);
                self.channels.sort_by_key(|&other| other == channel);
                self.start_over(Phase::Resynchronise);
                progress
            }
        }
    }

    /// Moves to the next read, or ends the poll.
    fn go_on(&mut self, layout: Layout, blocks: Blocks) -> Progress {
        if !blocks.reads.is_empty() {
            self.phase = Phase::Blocks(blocks);
            return Progress::More;
        }
        let registers = std::mem::take(&mut self.registers);
        let report =
            |&channel: &u8| match blocks.failed.iter().find(|&&(failed, _)| failed == channel) {
                Some(&(_, fault)) => {
                    Report::new(channel, blocks.read_at, Err(NoReading::Failed(fault)))
                }
                None => decode::report(&registers, layout, channel, blocks.read_at),
            };
        let reports = self.channels.iter().map(report).collect();
        if !blocks.failed.is_empty() {
            // The block counts may have been changed at the module.
            self.layout = None;
        }
        Progress::Done(Poll { reports, registers })
    }
}

impl Driver for OmaraDriver {
    fn ask(&mut self, now: Instant) -> NextRequest {
        let purpose = match self.phase {
            Phase::Resynchronise => Purpose::Check,
            Phase::Idle => {
                self.layout
                    .take_if(|(_, read_at)| now >= *read_at + REFRESH_SETTINGS_AFTER);
                Purpose::First
            }
            Phase::Strings | Phase::Blocks(_) => Purpose::Next,
        };
        NextRequest {
            request: self.request(),
            purpose,
        }
    }

    fn accept(&mut self, outcome: Outcome, now: Instant) -> Progress {
        if let Ok(response) = &outcome
            && !matches!(self.phase, Phase::Resynchronise)
        {
            self.registers.record(&self.request(), response, now);
        }
        match (
            std::mem::replace(&mut self.phase, Phase::Idle),
            self.layout,
            outcome,
        ) {
            (Phase::Blocks(blocks), Some((layout, _)), outcome) => {
                self.read_blocks(layout, blocks, outcome)
            }
            (_, _, Err(fault)) => {
                self.start_over(Phase::Resynchronise);
                Progress::Failed(fault)
            }
            (Phase::Resynchronise, ..) => Progress::More,
            (_, None, Ok(settings)) => {
                let layout = Layout::of(&pdu::words(&settings).unwrap_or_default());
                (self.layout, self.plan, self.phase) = (
                    Some((layout, now)),
                    layout.poll(&self.channels),
                    Phase::Strings,
                );
                Progress::More
            }
            (_, Some((layout, _)), Ok(_)) => {
                let reads_of = |&channel: &u8| {
                    layout
                        .reads(channel)
                        .into_iter()
                        .map(move |read| (channel, read))
                };
                let reads = self.channels.iter().flat_map(reads_of).collect();
                self.go_on(
                    layout,
                    Blocks {
                        read_at: now,
                        reads,
                        failed: Vec::new(),
                    },
                )
            }
        }
    }

    fn plan(&self) -> Vec<Request> {
        self.plan.clone()
    }

    fn written(&mut self, register: u16) {
        if (MODULE_SETTINGS..MODULE_SETTINGS + MODULE_SETTINGS_LEN).contains(&register) {
            let is_behind = matches!(self.phase, Phase::Resynchronise);
            self.start_over(if is_behind {
                Phase::Resynchronise
            } else {
                Phase::Idle
            });
        }
    }
}
