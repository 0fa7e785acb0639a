//! Makes a file's reads, one after the other.
//!
//! Firmwares differ, so a device may lack any read but the first. A read that is refused, or that
//! fails several times in a row, is set aside for a while, and its values are absent.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::Map;
use crate::model::{Fault, Status};
use crate::profile::registers::Block;
use crate::profile::{Driver, NextRequest, NoReading, Poll, Progress, Purpose, Registers, Report};
use crate::rtu::{Outcome, Request};

const FAILURES_TO_SET_ASIDE: u8 = 3;
const SET_ASIDE_FOR: Duration = Duration::from_secs(30);
/// For a rare read. By then its late answer can no longer come, so no poll waits for that.
const RETRY_AFTER: Duration = Duration::from_secs(5);

/// What is known of one read.
#[derive(Clone, Default)]
struct Standing {
    has_worked: bool,
    failures: u8,
    /// It is left out of the polls that start before then.
    due_at: Option<Instant>,
    /// A rare read's last answer.
    kept: Option<Block>,
}

pub struct FileDriver {
    map: Arc<Map>,
    reads: Vec<Standing>,
    /// The position of the read that comes next.
    next: usize,
    registers: Registers,
    /// When the poll's first answer came.
    read_at: Option<Instant>,
}

impl FileDriver {
    pub fn new(map: Arc<Map>) -> Self {
        let reads = vec![Standing::default(); map.reads.len()];
        Self {
            map,
            reads,
            next: 0,
            registers: Registers::default(),
            read_at: None,
        }
    }

    /// Returns whether the poll can go on without this read.
    fn note_failure(&mut self, fault: Fault, now: Instant) -> bool {
        let (read, is_rare) = (
            &mut self.reads[self.next],
            self.map.reads[self.next].every.is_some(),
        );
        read.failures = read.failures.saturating_add(1);
        if self.next == 0 {
            // Another pack may take this one's place, so its identity and habits are found anew.
            if fault.is_silence() || read.failures > 1 {
                self.reads[1..].fill(Standing::default());
            }
            return false;
        }
        let is_refused = matches!(fault, Fault::Exception(1..=3)) && !read.has_worked;
        if is_refused || read.failures >= FAILURES_TO_SET_ASIDE {
            (read.failures, read.kept) = (FAILURES_TO_SET_ASIDE, None);
            read.due_at = Some(now + SET_ASIDE_FOR);
        } else if is_rare {
            read.due_at = Some(now + RETRY_AFTER);
        }
        is_rare || read.failures >= FAILURES_TO_SET_ASIDE
    }

    fn finish(&mut self, now: Instant) -> Poll {
        let (mut registers, read_at) = (Registers::default(), self.read_at.take().unwrap_or(now));
        // Where reads overlap, the block that is put in last counts.
        self.reads
            .iter()
            .filter_map(|read| read.kept.clone())
            .for_each(|block| registers.insert(block));
        registers.extend(std::mem::take(&mut self.registers));
        self.next = 0;
        Poll {
            reports: vec![Report::new(1, read_at, self.map.decode(&registers))],
            registers,
        }
    }

    /// A fault that has been read must stop a PCS, even if the rest of the poll never comes.
    fn fail(&mut self, fault: Fault, now: Instant) -> Progress {
        let Poll { reports, .. } = self.finish(now);
        let has_fault = reports.iter().any(|report| match &report.reading {
            Ok(reading) => reading.status == Some(Status::Fault),
            Err(reason) => matches!(
                reason,
                NoReading::Impossible {
                    signals_fault: true,
                    ..
                }
            ),
        });
        if !has_fault {
            return Progress::Failed(fault);
        }
        let reports = [NoReading::FaultSignal, NoReading::Failed(fault)]
            .map(|it| Report::new(1, now, Err(it)));
        Progress::Done(Poll {
            reports: reports.into(),
            registers: Registers::default(),
        })
    }
}

impl Driver for FileDriver {
    fn ask(&mut self, _now: Instant) -> NextRequest {
        let purpose = if self.next == 0 {
            Purpose::First
        } else {
            Purpose::Next
        };
        NextRequest {
            request: self.map.reads[self.next].request.clone(),
            purpose,
        }
    }

    fn accept(&mut self, outcome: Outcome, now: Instant) -> Progress {
        let read = &self.map.reads[self.next];
        match outcome
            .and_then(|it| Block::at((read.table, read.start), &it, now).ok_or(Fault::Mismatch))
        {
            Ok(block) => {
                self.read_at.get_or_insert(now);
                let (due_at, kept) = read.every.map(|every| (now + every, block.clone())).unzip();
                self.reads[self.next] = Standing {
                    has_worked: true,
                    failures: 0,
                    due_at,
                    kept,
                };
                self.registers.insert(block);
            }
            Err(fault) if !self.note_failure(fault, now) => return self.fail(fault, now),
            Err(_) => {}
        }
        let is_due = |&index: &usize| self.reads[index].due_at.is_none_or(|at| at <= now);
        match (self.next + 1..self.reads.len()).find(is_due) {
            Some(next) => {
                self.next = next;
                Progress::More
            }
            None => Progress::Done(self.finish(now)),
        }
    }

    fn plan(&self) -> Vec<Request> {
        let reads = self.map.reads.iter().zip(&self.reads);
        let usual =
            reads.filter(|(read, standing)| read.every.is_none() && standing.due_at.is_none());
        usual.map(|(read, _)| read.request.clone()).collect()
    }
}
