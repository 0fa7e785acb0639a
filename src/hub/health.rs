//! How the gateway's own parts are doing. Each part writes its own, and the HTTP output reads them
//! all.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use super::Dropped;
use crate::model::{Fault, FeedTarget, Status};

/// Upper bounds of the response-time histogram, in milliseconds.
pub const RESPONSE_BUCKETS: [u16; 6] = [25, 50, 100, 250, 500, 1000];

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What is wrong with a part, if anything. It tells a change from a repeat, so that each is logged
/// once.
#[derive(Debug, Default)]
pub struct Problem(Mutex<Option<String>>);

impl Problem {
    pub fn starting() -> Self {
        Self(Mutex::new(Some("starting".to_owned())))
    }

    /// Whether this is news.
    pub fn raise(&self, problem: &str) -> bool {
        self.0.lock().replace(problem.to_owned()).as_deref() != Some(problem)
    }

    /// Whether there was one.
    pub fn clear(&self) -> bool {
        self.0.lock().take().is_some()
    }

    pub fn get(&self) -> Option<String> {
        self.0.lock().clone()
    }

    pub fn is_clear(&self) -> bool {
        self.0.lock().is_none()
    }
}

#[derive(Debug, Default)]
pub struct PortHealth {
    pub path: Arc<str>,
    pub role: &'static str,
    pub baud: Counter,
    /// Why the port is not open.
    pub problem: Problem,
    /// What is probably wrong with the device server, though the port is open.
    pub warning: Problem,
    pub opens: Counter,
    pub requests: Counter,
    /// By [`Fault::index`].
    pub errors: [Counter; Fault::LABELS.len()],
    pub busy_micros: Counter,
    /// The count of each bucket, not cumulative. The last one counts all slower answers.
    pub responses: [Counter; RESPONSE_BUCKETS.len() + 1],
    pub response_micros: Counter,
}

impl PortHealth {
    pub fn new(path: Arc<str>, role: &'static str) -> Self {
        Self {
            path,
            role,
            problem: Problem::starting(),
            ..Self::default()
        }
    }

    pub fn count(&self, fault: Fault) {
        self.errors[fault.index()].add(1);
    }

    pub fn counted(&self, fault: Fault) -> u64 {
        self.errors[fault.index()].get()
    }

    /// Why the port is not open, once opening it has been tried.
    pub fn failure(&self) -> Option<String> {
        self.problem.get().filter(|_| self.counted(Fault::Io) > 0)
    }

    /// Why a battery has no reading, with the port's warning if there is one.
    pub fn with_warning(&self, trouble: &str) -> String {
        self.warning.get().map_or_else(
            || trouble.to_owned(),
            |warning| format!("{trouble}; {warning}"),
        )
    }

    pub fn time_response(&self, time: Duration) {
        let bucket =
            RESPONSE_BUCKETS.partition_point(|&bound| Duration::from_millis(bound.into()) < time);
        self.responses[bucket].add(1);
        self.response_micros.add(time.as_micros() as u64);
    }
}

#[derive(Debug)]
pub struct FeedHealth {
    pub battery: Arc<str>,
    pub target: FeedTarget,
    /// Why the PCS does not acknowledge; `None` for a broadcast, which nobody acknowledges.
    pub problem: Option<Problem>,
    /// The status that was last written, and why it stops a direction.
    pub written: Mutex<Option<(Status, Option<String>)>>,
    pub writes: Counter,
    pub failures: Counter,
}

#[derive(Debug, Default)]
pub struct ListenerHealth {
    pub clients: Counter,
    pub requests: Counter,
    pub exceptions: Counter,
    pub denied: Counter,
    pub idle: Counter,
    pub evicted: Counter,
}

#[derive(Debug, Default)]
pub struct ReloadHealth {
    /// Why the last reload failed.
    pub problem: Problem,
    pub succeeded: Counter,
    pub failed: Counter,
}

#[derive(Debug, Default)]
pub struct ArchiveHealth {
    /// Why the file cannot be written.
    pub problem: Problem,
    /// Why the archive's time differs from the computer's clock.
    pub clock_problem: Problem,
    pub bytes: Counter,
    pub capacity: Counter,
    /// The minutes, records and visits that did not fit in memory while the disk failed.
    pub dropped: Counter,
    /// What did not fit the hub's queue.
    pub dropped_from_queue: Arc<Dropped>,
}

impl ArchiveHealth {
    pub fn dropped_total(&self) -> u64 {
        self.dropped.get() + self.dropped_from_queue.total()
    }
}
