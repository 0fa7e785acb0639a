//! Which stored records the broker would refuse, so that the replay can pass over them.
//!
//! A refused record stays in the outbox. The refusal may be about that record alone, or about all of its topic or size.
//! Sending a whole backlog only to have it refused would waste the link. So one refused record of each topic, and the
//! smallest that was too large, are kept as probes and sent again now and then. When a probe is accepted, the cause has been
//! mended, and the replay starts again from the oldest record.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::hub::RefusalKind;
use crate::mqtt::outbox::Record;

/// After this many records in a row that were not authorised, the topic is taken to be forbidden.
const STRIKES_TO_CLOSE: u8 = 3;
const MIN_PROBE_INTERVAL: Duration = Duration::from_secs(2);
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(300);
/// A large probe is sent more rarely.
const PROBE_BYTES_PER_SECOND: u64 = 500;
const MAX_BLOCKS: usize = 4096;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    Size,
    Topic(String),
}

struct Block {
    probe: Record,
    strikes: u8,
    last_struck_id: i64,
    since: Instant,
    probe_at: Instant,
}

impl Block {
    fn new(probe: Record) -> Self {
        let now = Instant::now();
        let mut block = Self { probe, strikes: 0, last_struck_id: i64::MIN, since: now, probe_at: now };
        block.postpone();
        block
    }

    fn postpone(&mut self) {
        let by_age = (self.since.elapsed() / 4).clamp(MIN_PROBE_INTERVAL, MAX_PROBE_INTERVAL);
        let by_size = Duration::from_secs(self.probe.payload.len() as u64 / PROBE_BYTES_PER_SECOND);
        self.probe_at = Instant::now() + by_age.max(by_size);
    }
}

#[derive(Default)]
pub struct Blocks {
    blocks: BTreeMap<Cause, Block>,
    /// Records that make the broker hang up. They are never probes.
    fatal: BTreeSet<i64>,
}

impl Blocks {
    pub fn is_empty(&self) -> bool {
        self.blocks.is_empty() && self.fatal.is_empty()
    }

    pub fn has_closed_topic(&self) -> bool {
        self.blocks.values().any(|block| block.strikes >= STRIKES_TO_CLOSE)
    }

    pub fn is_closed(&self, topic: &str) -> bool {
        let block = (!self.blocks.is_empty()).then(|| self.blocks.get(&Cause::Topic(topic.to_owned())));
        block.flatten().is_some_and(|block| block.strikes >= STRIKES_TO_CLOSE)
    }

    pub fn stops(&self, record: &Record, topic: &str) -> bool {
        self.is_too_large(record) || self.is_closed(topic) || self.fatal.contains(&record.id)
    }

    /// Returns whether this is news, which it is not for a probe.
    pub fn refused(&mut self, record: Record, topic: &str, kind: RefusalKind) -> bool {
        let cause = if kind == RefusalKind::TooLarge { Cause::Size } else { Cause::Topic(topic.to_owned()) };
        let is_probe = self.blocks.get(&cause).is_some_and(|block| block.probe.id == record.id);
        if is_probe || self.blocks.len() == MAX_BLOCKS {
            return !is_probe;
        }
        // It may have been the probe for another cause, which is then mended.
        self.blocks.retain(|_, block| block.probe.id != record.id);
        let block = self.blocks.entry(cause).or_insert_with(|| Block::new(record.clone()));
        if kind == RefusalKind::NotAuthorized && record.id > block.last_struck_id {
            (block.strikes, block.last_struck_id) = (block.strikes.saturating_add(1), record.id);
        } else if kind == RefusalKind::TooLarge && record.payload.len() < block.probe.payload.len() {
            block.probe = record;
        }
        true
    }

    pub fn hung_up_on(&mut self, record: &Record) {
        if self.fatal.len() == MAX_BLOCKS {
            self.fatal.pop_first();
        }
        self.fatal.insert(record.id);
    }

    /// Returns whether records that were passed over may go now.
    pub fn accepted(&mut self, record: &Record, topic: &str) -> bool {
        if self.blocks.is_empty() {
            return false;
        }
        let (count, was_closed) = (self.blocks.len(), self.is_closed(topic));
        if self.is_too_large(record) {
            self.blocks.remove(&Cause::Size);
        }
        self.blocks.retain(|_, block| block.probe.id != record.id);
        if let Some(block) = self.blocks.get_mut(&Cause::Topic(topic.to_owned())) {
            block.strikes = 0;
        }
        was_closed || self.blocks.len() < count
    }

    /// Something was mended, so all probes are sent soon.
    pub fn hurry(&mut self) {
        let soon = Instant::now();
        self.blocks.values_mut().filter(|block| block.strikes > 0).for_each(|block| block.probe_at = soon);
    }

    /// A probe that is due, if `admits` lets it go.
    pub fn take_probe(&mut self, admits: impl FnOnce(&Record) -> bool) -> Option<Record> {
        let now = Instant::now();
        let block =
            self.blocks.values_mut().find(|block| block.probe_at <= now).filter(|block| admits(&block.probe))?;
        block.postpone();
        Some(block.probe.clone())
    }

    /// The next connection may have other limits. A record that ended a connection is still passed over.
    pub fn forget_refusals(&mut self) {
        self.blocks.clear();
    }

    fn is_too_large(&self, record: &Record) -> bool {
        self.blocks.get(&Cause::Size).is_some_and(|block| record.payload.len() >= block.probe.payload.len())
    }
}
