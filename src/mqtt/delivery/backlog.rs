//! Reads the outbox for the replay, a batch at a time and the oldest first.
//!
//! The outbox also holds copies of live records that are still on their way. Those must not be
//! replayed, but they may be given up later. So the replay stays below the oldest of them, which is
//! called the ceiling here.

use std::collections::VecDeque;

use tokio::sync::oneshot;

use crate::mqtt::outbox::{Kind, Outbox, Record};

/// The next batch is asked for while this many are left, so that the link does not wait for the
/// disk.
const FETCH_BELOW: usize = 256;

struct Queue {
    /// All ids up to this one have been fetched.
    cursor: i64,
    /// The highest id that may be in the backlog.
    last_id: i64,
    fetched: VecDeque<Record>,
    /// Whether the last fetch reached the ceiling, so that the next waits for a tick.
    waits_for_tick: bool,
}

struct Fetch {
    kind: Kind,
    ceiling: i64,
    batch: oneshot::Receiver<Vec<Record>>,
}

pub struct Backlog {
    /// By [`Kind`].
    queues: [Queue; 2],
    fetch: Option<Fetch>,
}

impl Backlog {
    /// Starts at the oldest record of the outbox.
    pub fn new(outbox: &Outbox) -> Self {
        let queue = |_| Queue {
            cursor: i64::MIN,
            last_id: outbox.last_id(),
            fetched: VecDeque::new(),
            waits_for_tick: false,
        };
        Self {
            queues: Kind::ALL.map(queue),
            fetch: None,
        }
    }

    /// A record in the outbox is now the replay's to deliver.
    pub fn adopt(&mut self, record: &Record) {
        let queue = &mut self.queues[record.kind as usize];
        queue.last_id = queue.last_id.max(record.id);
    }

    pub fn is_empty(&self, kind: Kind) -> bool {
        let queue = &self.queues[kind as usize];
        queue.cursor >= queue.last_id && queue.fetched.is_empty()
    }

    pub fn fetched(&mut self, kind: Kind) -> &mut VecDeque<Record> {
        &mut self.queues[kind as usize].fetched
    }

    /// Returns a record that must be sent again to its place.
    pub fn put_back(&mut self, record: Record) {
        let fetched = self.fetched(record.kind);
        fetched.insert(
            fetched.partition_point(|other| other.id < record.id),
            record,
        );
    }

    /// `oldest_live` gives the id of the oldest live record of this kind that is still on its way.
    pub fn fetch_if_low(
        &mut self,
        kind: Kind,
        outbox: &mut Outbox,
        oldest_live: impl FnOnce() -> Option<i64>,
    ) {
        let queue = &self.queues[kind as usize];
        if self.fetch.is_some()
            || queue.waits_for_tick
            || queue.cursor >= queue.last_id
            || queue.fetched.len() >= FETCH_BELOW
        {
            return;
        }
        let ceiling = oldest_live().unwrap_or(outbox.last_id().saturating_add(1));
        if queue.cursor < ceiling - 1 {
            self.fetch = outbox.fetch(kind, queue.cursor).map(|batch| Fetch {
                kind,
                ceiling,
                batch,
            });
        }
    }

    /// Ends when the disk has delivered a batch. Cancel-safe.
    pub async fn receive(&mut self) {
        let Some(Fetch {
            kind,
            ceiling,
            batch,
        }) = &mut self.fetch
        else {
            return std::future::pending().await;
        };
        let (mut records, queue) = (
            batch.await.unwrap_or_default(),
            &mut self.queues[*kind as usize],
        );
        match records.last().filter(|last| last.id < *ceiling) {
            Some(last) => queue.cursor = last.id,
            None => (queue.cursor, queue.waits_for_tick) = (*ceiling - 1, true),
        }
        records.retain(|record| record.id < *ceiling);
        queue.fetched.extend(records);
        self.fetch = None;
    }

    pub fn tick(&mut self) {
        self.queues
            .iter_mut()
            .for_each(|queue| queue.waits_for_tick = false);
    }
}
