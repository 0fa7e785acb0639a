//! Readings and events that wait for the broker. A thread of its own does the disk I/O, so a slow
//! card delays nothing else.

mod file;
mod memory;
mod record;
mod store;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::thread::{self, JoinHandle};
use std::{io, mem};

pub use record::{Kind, Record};
use tokio::sync::oneshot;

use self::memory::Memory;
use self::record::{Correction, MAX_DELIVERED};
use self::store::Store;
use super::clock::Step;
use crate::database::RETRY_INTERVAL;
use crate::hub::MqttHealth;

const ORDERS_QUEUED: usize = 16;
/// A burst larger than this goes to the disk in parts, and does not wait in memory.
const LARGEST_COMMIT: u64 = 1 << 20;
enum Order {
    Put(Memory),
    Remove(Vec<(Kind, i64)>),
    Correct(Correction),
    Fetch(Kind, i64, oneshot::Sender<Vec<Record>>),
}

pub struct Outbox {
    orders: SyncSender<Order>,
    thread: JoinHandle<()>,
    /// The first record whose time may still be corrected.
    first_id: i64,
    last_id: i64,
    /// Each commit empties it, and a clock is seldom set.
    corrections: Vec<Correction>,
    unsaved: Memory,
    delivered: Vec<(Kind, i64)>,
    health: Arc<MqttHealth>,
}

impl Outbox {
    /// It only fails if no thread can be started. If the disk fails, that is reported, and records
    /// are kept in memory.
    pub fn open(path: PathBuf, capacity: u64, health: Arc<MqttHealth>) -> io::Result<Self> {
        let mut store = Store::open(path, capacity, Arc::clone(&health));
        // If the file cannot be opened now, its ids are unknown. Ids that start at the clock's time
        // are higher than those.
        let last_id = store
            .last_id()
            .max(crate::model::Timestamp::now().since_epoch().as_micros() as i64);
        let (orders, queue) = mpsc::sync_channel(ORDERS_QUEUED);
        let thread = thread::Builder::new()
            .name("outbox".to_owned())
            .spawn(move || {
                store.count();
                loop {
                    match queue.recv_timeout(RETRY_INTERVAL) {
                        Ok(Order::Put(records)) => store.put(records),
                        Ok(Order::Remove(delivered)) => store.remove(&delivered),
                        Ok(Order::Correct(correction)) => store.correct(correction),
                        Ok(Order::Fetch(kind, after, reply)) => {
                            drop(reply.send(store.fetch(kind, after)))
                        }
                        Err(mpsc::RecvTimeoutError::Timeout) => store.sync(),
                        Err(mpsc::RecvTimeoutError::Disconnected) => return store.close(),
                    }
                }
            })?;
        let (corrections, unsaved, delivered) = Default::default();
        Ok(Self {
            orders,
            thread,
            first_id: last_id.saturating_add(1),
            last_id,
            corrections,
            unsaved,
            delivered,
            health,
        })
    }

    /// No record has a higher id.
    pub fn last_id(&self) -> i64 {
        self.last_id
    }

    /// Moves the time of each record that this run has stored, at the next [`Self::commit`].
    pub fn correct_times(&mut self, step: Step) {
        self.corrections.insert(
            0,
            Correction {
                ids: self.first_id..=self.last_id,
                step,
            },
        );
    }

    /// The records so far keep their times, whatever the clock does later.
    pub fn freeze_times(&mut self) {
        self.first_id = self.last_id.saturating_add(1);
    }

    pub fn record(&mut self, kind: Kind, battery: Arc<str>, payload: String) -> Record {
        self.last_id = self.last_id.saturating_add(1);
        Record {
            id: self.last_id,
            kind,
            battery,
            payload,
        }
    }

    /// Stores a record at the next [`Self::commit`].
    pub fn put(&mut self, record: Record) {
        self.unsaved.insert(record);
        if self.unsaved.bytes > LARGEST_COMMIT && !self.commit() {
            self.unsaved.trim(&self.health);
        }
    }

    /// Removes a record at the next [`Self::commit`].
    pub fn remove(&mut self, kind: Kind, id: i64) {
        if self.delivered.len() < MAX_DELIVERED {
            self.delivered.push((kind, id));
        }
    }

    /// Hands the changes to the disk's thread. False if it is too far behind to take them yet.
    pub fn commit(&mut self) -> bool {
        if !self.unsaved.is_empty()
            && let Err(TrySendError::Full(Order::Put(back))) = self
                .orders
                .try_send(Order::Put(mem::take(&mut self.unsaved)))
        {
            self.unsaved = back;
            return false;
        }
        if !self.delivered.is_empty()
            && let Err(TrySendError::Full(Order::Remove(back))) = self
                .orders
                .try_send(Order::Remove(mem::take(&mut self.delivered)))
        {
            self.delivered = back;
            return false;
        }
        while let Some(correction) = self.corrections.pop() {
            if let Err(TrySendError::Full(Order::Correct(back))) =
                self.orders.try_send(Order::Correct(correction))
            {
                self.corrections.push(back);
                return false;
            }
        }
        true
    }

    /// Asks for the oldest records of a kind after an id; `None` if the disk's thread is too far
    /// behind.
    pub fn fetch(&mut self, kind: Kind, after: i64) -> Option<oneshot::Receiver<Vec<Record>>> {
        let (reply, batch) = oneshot::channel();
        (self.commit()
            && self
                .orders
                .try_send(Order::Fetch(kind, after, reply))
                .is_ok())
        .then_some(batch)
    }

    /// Blocks until everything is on the disk.
    pub fn close(self) {
        // These only fail if the thread has ended, and a panic there has ended the process.
        let _ = self.orders.send(Order::Put(self.unsaved));
        let _ = self.orders.send(Order::Remove(self.delivered));
        self.corrections
            .into_iter()
            .rev()
            .for_each(|correction| _ = self.orders.send(Order::Correct(correction)));
        drop(self.orders);
        let _ = self.thread.join();
    }
}

#[cfg(test)]
mod tests;
