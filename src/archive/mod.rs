//! The archive: trends, records, visits and totals on disk. It has a thread of its own, so neither
//! a slow card nor a large query delays a poll.

mod codec;
mod entry;
mod file;
mod history;
mod store;
mod summary;
mod timeline;
mod track;
mod worker;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::RwLock;
use tokio::sync::oneshot;

pub use self::file::{File, Owner, Pack, StoredRecord, Trend, Visit};
pub use self::history::History;
pub use self::summary::{Stats, Summary};
pub use self::timeline::{DAY, millis};
use self::worker::{Order, Worker};
use crate::hub::{ArchiveHealth, Hub};

const MAX_QUEUED_ORDERS: usize = 16;
/// With a slower disk, polling starts anyway, and the totals appear when they are known.
const CONFIGURE_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Refusal {
    Off,
    Busy,
}

/// The way to the archive, whichever one is running. It outlasts reloads.
#[derive(Default)]
pub struct Queries(RwLock<Option<SyncSender<Order>>>);

impl Queries {
    /// Runs `query` on the archive's thread.
    pub async fn run<T: Send + 'static>(
        &self,
        query: impl FnOnce(&mut History) -> T + Send + 'static,
    ) -> Result<T, Refusal> {
        let (reply, answer) = oneshot::channel();
        self.send(Order::Query(Box::new(move |history| {
            // A client that has left needs no answer.
            if !reply.is_closed() {
                drop(reply.send(query(history)));
            }
        })))?;
        answer.await.map_err(|_| Refusal::Off)
    }

    fn send(&self, order: Order) -> Result<(), Refusal> {
        let orders = self.0.read();
        let sent = orders.as_ref().ok_or(Refusal::Off)?.try_send(order);
        sent.map_err(|_| Refusal::Busy)
    }
}

pub struct Archive {
    pub health: Arc<ArchiveHealth>,
    orders: SyncSender<Order>,
    queries: Arc<Queries>,
    thread: JoinHandle<()>,
}

pub fn path(data_dir: &Path, gateway: &str) -> PathBuf {
    data_dir.join(format!("archive-{gateway}.sqlite"))
}

impl Archive {
    /// It only fails if no thread can be started.
    pub fn start(
        hub: &Arc<Hub>,
        data_dir: &Path,
        capacity: u64,
        queries: &Arc<Queries>,
    ) -> io::Result<Self> {
        let health = Arc::<ArchiveHealth>::default();
        let changes = hub.subscribe(Arc::clone(&health.dropped_from_queue));
        let (orders, queue) = mpsc::sync_channel(MAX_QUEUED_ORDERS);
        let (hub, path, its_health) = (
            Arc::clone(hub),
            path(data_dir, &hub.gateway),
            Arc::clone(&health),
        );
        let thread = thread::Builder::new()
            .name("archive".to_owned())
            .spawn(move || {
                let history = History::open(path, capacity, its_health, worker::now(&hub));
                Worker::new(hub, changes, history, capacity).run(&queue);
            })?;
        *queries.0.write() = Some(orders.clone());
        Ok(Self {
            health,
            orders,
            queries: Arc::clone(queries),
            thread,
        })
    }

    /// Applies the size, and waits until the site's new batteries have their earlier totals.
    pub async fn configure(&self, capacity: u64) {
        let (orders, (done, is_done)) = (self.orders.clone(), oneshot::channel());
        // The queue may be full of queries, and this order must not be lost.
        tokio::task::spawn_blocking(move || drop(orders.send(Order::Configure { capacity, done })));
        let _ = tokio::time::timeout(CONFIGURE_TIME, is_done).await;
    }

    /// Returns when everything is on the disk.
    pub async fn stop(self) {
        *self.queries.0.write() = None;
        drop(self.orders);
        // It only fails after a panic on that thread, which has ended the process.
        let _ = tokio::task::spawn_blocking(|| self.thread.join()).await;
    }
}

#[cfg(test)]
mod tests;
