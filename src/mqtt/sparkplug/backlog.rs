//! The readings that no host has had yet. They wait in an outbox of their own.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use serde_json::Value;
use tokio::sync::oneshot;

use crate::mqtt::outbox::{Kind, Outbox, Record};

pub struct Backlog {
    pub outbox: Outbox,
    /// The oldest is first.
    fetched: VecDeque<Record>,
    /// The fetch that is under way, and the outbox's last id when it was asked for.
    fetching: Option<(oneshot::Receiver<Vec<Record>>, i64)>,
    /// The records up to this id have been fetched.
    cursor: i64,
    /// The batteries whose records are passed over until the next rewind.
    pub skipped: BTreeSet<Arc<str>>,
}

impl Backlog {
    pub fn new(outbox: Outbox) -> Self {
        Self {
            outbox,
            fetched: VecDeque::new(),
            fetching: None,
            cursor: 0,
            skipped: BTreeSet::new(),
        }
    }

    /// Returns the record's id.
    pub fn store(&mut self, battery: &Arc<str>, state: &Value) -> i64 {
        let record = self
            .outbox
            .record(Kind::Reading, Arc::clone(battery), state.to_string());
        let id = record.id;
        self.outbox.put(record);
        id
    }

    pub fn remove(&mut self, id: i64) {
        self.outbox.remove(Kind::Reading, id);
    }

    /// Starts again from the oldest record.
    pub fn rewind(&mut self) {
        (self.cursor, self.fetching) = (0, None);
        self.fetched.clear();
        self.skipped.clear();
    }

    /// Whether every record has been sent or passed over.
    pub fn is_done(&self) -> bool {
        self.fetched.is_empty() && self.cursor >= self.outbox.last_id()
    }

    /// The oldest record that is ready. If there is none, more are asked of the disk.
    pub fn peek(&mut self) -> Option<&Record> {
        while self
            .fetched
            .front()
            .is_some_and(|it| self.skipped.contains(&it.battery))
        {
            self.fetched.pop_front();
        }
        if self.fetched.is_empty() && self.fetching.is_none() && !self.is_done() {
            let last_id = self.outbox.last_id();
            self.fetching = self
                .outbox
                .fetch(Kind::Reading, self.cursor)
                .map(|batch| (batch, last_id));
        }
        self.fetched.front()
    }

    pub fn pop(&mut self) {
        self.fetched.pop_front();
    }

    /// Waits for the fetch that is under way. Cancel-safe.
    pub async fn receive(&mut self) {
        let Some((batch, last_id)) = &mut self.fetching else {
            return std::future::pending().await;
        };
        let records = batch.await.unwrap_or_default();
        self.cursor = records.last().map_or(*last_id, |record| record.id);
        (self.fetched, self.fetching) = (records.into(), None);
    }
}
