//! Gets each reading and event to the broker at least once: live if the link is well, and through the outbox if not.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Cargo;
use super::link::{Flight, Link};
use super::outbox::{Kind, Outbox, Record};
use super::pace::Pace;
use super::topics::Topics;

/// What the broker has not acknowledged after this long goes to the disk. With a tick and a commit, that is under 1 s.
pub const STORE_AFTER: Duration = Duration::from_millis(600);
/// While an acknowledgement is this late, a new reading would not arrive as a current one.
const STALLED_AFTER: Duration = Duration::from_secs(2);
/// The next batch is asked for while this many are left, so that the link does not wait for the disk.
const FETCH_BELOW: usize = 256;

/// The replay of one kind of record on one connection.
struct Backlog {
    /// The last id fetched.
    cursor: i64,
    may_have_more: bool,
    fetched: VecDeque<Record>,
}

pub struct Delivery {
    outbox: Outbox,
    /// Neither sent nor stored yet, by [`Kind`].
    fresh: [VecDeque<Record>; 2],
    /// When the oldest fresh record was made, or earlier.
    fresh_since: Option<Instant>,
    backlogs: [Backlog; 2],
    fetching: Option<(Kind, oneshot::Receiver<Vec<Record>>)>,
    replaying: usize,
    pace: Pace,
}

impl Delivery {
    pub fn new(outbox: Outbox) -> Self {
        let (fresh, fresh_since, fetching) = Default::default();
        Self { outbox, fresh, fresh_since, backlogs: Self::unread(), fetching, replaying: 0, pace: Pace::default() }
    }

    fn unread() -> [Backlog; 2] {
        Kind::ALL.map(|_| Backlog { cursor: i64::MIN, may_have_more: true, fetched: VecDeque::new() })
    }

    pub fn add(&mut self, kind: Kind, battery: Arc<str>, payload: String) {
        self.fresh[kind as usize].push_back(self.outbox.record(kind, battery, payload));
        self.fresh_since.get_or_insert_with(Instant::now);
    }

    /// Sends what the link has room for: live records first, then the backlog.
    pub fn send(&mut self, link: &mut Link<Cargo>, topics: &Topics) {
        if link.delay(Instant::now()) < STALLED_AFTER {
            self.send_live(link, topics);
        }
        for (kind, leaf) in [(Kind::Event, "event"), (Kind::Reading, "history")] {
            let backlog = &mut self.backlogs[kind as usize];
            while self.replaying < self.pace.window
                && link.has_room()
                && let Some(record) = backlog.fetched.pop_front()
            {
                link.publish(topics.of(&record.battery, leaf), false, record.payload, Cargo::Replay(kind, record.id));
                self.replaying += 1;
            }
            if self.fetching.is_none()
                && backlog.may_have_more
                && backlog.fetched.len() < FETCH_BELOW
                && let Some(batch) = self.outbox.fetch(kind, backlog.cursor)
            {
                (self.fetching, backlog.may_have_more) = (Some((kind, batch)), false);
            }
        }
    }

    pub fn send_live(&mut self, link: &mut Link<Cargo>, topics: &Topics) {
        let Some(waiting_since) = self.fresh_since else { return };
        for (kind, leaf) in [(Kind::Reading, "state"), (Kind::Event, "event")] {
            // Events share one topic with their backlog, so they queue behind it.
            while link.has_room()
                && (kind == Kind::Reading || !self.has_backlog(kind))
                && let Some(record) = self.fresh[kind as usize].pop_front()
            {
                let (topic, payload) = (topics.of(&record.battery, leaf), record.payload.clone());
                link.publish(topic, false, payload, Cargo::Live { record, waiting_since, is_stored: false });
            }
        }
        self.fresh_since.take_if(|_| self.fresh.iter().all(VecDeque::is_empty));
    }

    /// The next part of the backlog, once the disk has it. Cancel-safe.
    pub async fn fetched(&mut self) -> (Kind, Vec<Record>) {
        let Some((kind, batch)) = &mut self.fetching else { return std::future::pending().await };
        let fetched = (*kind, batch.await.unwrap_or_default());
        self.fetching = None;
        fetched
    }

    pub fn queue_replay(&mut self, (kind, mut records): (Kind, Vec<Record>), link: Option<&mut Link<Cargo>>) {
        let backlog = &mut self.backlogs[kind as usize];
        if let Some(last) = records.last() {
            (backlog.cursor, backlog.may_have_more) = (last.id, true);
        }
        // A live record that was stored to be safe is still on its way.
        for flight in link.into_iter().flat_map(|link| &link.flights) {
            if let Cargo::Live { record, is_stored: true, .. } = &flight.cargo {
                records.retain(|stored| stored.id != record.id);
            }
        }
        backlog.fetched.extend(records);
    }

    pub fn acknowledged(&mut self, flight: &Flight<Cargo>) {
        match flight.cargo {
            Cargo::Live { ref record, is_stored: true, .. } => self.outbox.remove(record.kind, record.id),
            Cargo::Replay(kind, id) => {
                self.outbox.remove(kind, id);
                self.replaying -= 1;
                self.pace.acknowledged(flight.sent_at.elapsed());
            }
            _ => {}
        }
    }

    /// Once anything has waited too long, stores all that waits, in one commit.
    pub fn tick(&mut self, link: Option<&mut Link<Cargo>>) {
        let cargo: Vec<_> =
            link.into_iter().flat_map(|link| &mut link.flights).map(|flight| &mut flight.cargo).collect();
        let unstored = cargo.iter().filter_map(|cargo| match cargo {
            Cargo::Live { waiting_since, is_stored: false, .. } => Some(*waiting_since),
            _ => None,
        });
        if unstored.chain(self.fresh_since).any(|since| since.elapsed() >= STORE_AFTER) {
            cargo.into_iter().for_each(|cargo| self.store_live(cargo));
            self.store_fresh();
        }
        self.outbox.commit();
    }

    /// Takes back a message of a connection that was lost.
    pub fn store_live(&mut self, cargo: &mut Cargo) {
        if let Cargo::Live { record, is_stored: is_stored @ false, .. } = cargo {
            self.outbox.put(record.clone());
            *is_stored = true;
        }
    }

    /// Starts the replay from the oldest record again.
    pub fn rewind(&mut self) {
        (self.backlogs, self.fetching) = (Self::unread(), None);
    }

    pub fn disconnected(&mut self) {
        self.rewind();
        (self.replaying, self.pace) = (0, Pace::default());
        self.outbox.commit();
    }

    pub fn close(mut self) {
        self.store_fresh();
        self.outbox.close();
    }

    fn has_backlog(&self, kind: Kind) -> bool {
        let backlog = &self.backlogs[kind as usize];
        backlog.may_have_more
            || !backlog.fetched.is_empty()
            || self.fetching.as_ref().is_some_and(|(of, _)| *of == kind)
    }

    fn store_fresh(&mut self) {
        for record in self.fresh.iter_mut().flat_map(|records| records.drain(..)) {
            self.backlogs[record.kind as usize].may_have_more = true;
            self.outbox.put(record);
        }
        self.fresh_since = None;
    }
}
