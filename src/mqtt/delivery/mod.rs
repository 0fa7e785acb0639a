//! Gets each reading and event to the broker at least once: live if the link is well, and through
//! the outbox if not.

mod backlog;
mod live;
mod refusals;

use std::collections::BTreeSet;
use std::time::Duration;

pub use live::Live;
use tokio::time::Instant;

use self::backlog::Backlog;
use self::live::LiveQueues;
use self::refusals::Refusals;
use super::clock;
use super::link::{Link, Message, Priority};
use super::outbox::{Kind, Outbox, Record};
use super::replay_rate::ReplayRate;
use super::topics::Topics;
use crate::backoff::Backoff;
use crate::hub::{BatteryId, RefusalKind};
use crate::model::Timestamp;

/// What the broker has not acknowledged after this long goes to the disk. With a tick and a commit,
/// that is under 1 s.
pub const STORE_AFTER: Duration = Duration::from_millis(600);
/// How often every refused record is offered again, and not just the probes.
const RETRY_ALL_EVERY: Duration = Duration::from_secs(3600);
/// A bad link can get a live topic blamed for its hang-ups, so that topic is tried again sooner.
const RETRY_LIVE_TOPIC: Backoff = Backoff::new(Duration::from_secs(60), RETRY_ALL_EVERY);

/// How readings and events are told from the other messages on a link.
pub trait Carries {
    fn of_live(live: Live) -> Self;
    fn of_backlog(record: Record) -> Self;
    fn live(&self) -> Option<&Live>;
    fn live_mut(&mut self) -> Option<&mut Live>;
    fn is_backlog(&self) -> bool;
}

pub struct Delivery {
    pub outbox: Outbox,
    pub rate: ReplayRate,
    pub refusals: Refusals,
    topics: Topics,
    live: LiveQueues,
    backlog: Backlog,
    /// The batteries whose latest reading did not go to `state`.
    missed: BTreeSet<BatteryId>,
    /// The replay starts again from the oldest record as soon as none of its messages is in flight.
    must_rewind: bool,
    retry_all_at: Instant,
    retry_live_topic: Backoff,
}

impl Delivery {
    pub fn new(outbox: Outbox, topics: Topics, replay_rate: Option<f64>) -> Self {
        let (backlog, rate) = (Backlog::new(&outbox), ReplayRate::new(replay_rate));
        let (refusals, live, missed, must_rewind) = Default::default();
        let retry_all_at = Instant::now() + RETRY_ALL_EVERY;
        Self {
            outbox,
            rate,
            refusals,
            topics,
            live,
            backlog,
            missed,
            must_rewind,
            retry_all_at,
            retry_live_topic: RETRY_LIVE_TOPIC,
        }
    }

    pub fn add(&mut self, live: Live) {
        self.rate.note_live();
        if live.record.kind == Kind::Reading {
            self.missed.remove(&live.battery);
        }
        let replaced = self.live.push(live);
        self.give_up(replaced);
    }

    /// Whether the battery's latest reading has waited so long that it was stored.
    pub fn is_holding(&self, battery: BatteryId) -> bool {
        let latest = self
            .live
            .readings
            .iter()
            .rfind(|live| live.battery == battery);
        latest.is_some_and(|live| live.is_stored)
    }

    /// `publish_interval` would skip this reading. It skips the one that is held back instead, so
    /// that the battery keeps its turn and has a current reading when the turn comes.
    pub fn refresh(&mut self, mut live: Live) {
        let Some(held) = self
            .live
            .readings
            .iter_mut()
            .rfind(|held| held.battery == live.battery)
        else {
            return;
        };
        store_once(&mut self.outbox, &mut live);
        let skipped = std::mem::replace(held, live);
        self.outbox.remove(Kind::Reading, skipped.record.id);
    }

    /// A battery's last reading must not follow the news that it is offline.
    pub fn went_offline(&mut self, battery: BatteryId) {
        let readings = self.live.take_readings(|live| live.battery == battery);
        self.give_up(readings);
    }

    /// The topic of the reading that is sent next.
    pub fn next_state_topic(&self) -> Option<impl FnOnce() -> String> {
        self.live
            .readings
            .front()
            .map(|live| || self.topics.of(&live.record.battery, "state"))
    }

    pub fn has_waiting_readings(&self) -> bool {
        !self.live.readings.is_empty()
    }

    /// Whether a reading has waited so long that it was stored.
    pub fn has_held_readings(&self) -> bool {
        self.live.readings.iter().any(|live| live.is_stored)
    }

    pub fn send_readings(&mut self, link: &mut Link<impl Carries>) {
        while link.has_room()
            && link.is_prompt()
            && let Some(live) = self.live.readings.pop_front()
        {
            let topic = self.topics.of(&live.record.battery, "state");
            if self.refusals.is_closed(&topic) {
                self.give_up([live]);
            } else if live.is_too_old(Instant::now()) {
                self.missed.insert(live.battery);
                self.give_up([live]);
            } else {
                publish_live(link, topic, live);
            }
        }
    }

    pub fn send_events(&mut self, link: &mut Link<impl Carries>) {
        // Events share one topic with their backlog, so they queue behind it.
        while link.has_room_for_burst()
            && self.backlog.is_empty(Kind::Event)
            && !self.must_rewind
            && let Some(live) = self.live.events.pop_front()
        {
            match self.topics.of(&live.record.battery, "event") {
                topic if self.refusals.is_closed(&topic) => self.give_up([live]),
                topic => publish_live(link, topic, live),
            }
        }
    }

    pub fn send_backlog(&mut self, kind: Kind, link: &mut Link<impl Carries>) {
        if self.must_rewind {
            if link.unsettled().any(|message| message.kind.is_backlog()) {
                return;
            }
            (self.backlog, self.must_rewind) = (Backlog::new(&self.outbox), false);
        }
        while let Some(record) = self.backlog.fetched(kind).front() {
            let topic = backlog_topic(&self.topics, record);
            let is_stopped = self.refusals.stops(record, &topic);
            let may_leave_queue =
                is_stopped || (link.has_room_for_bulk(record.payload.len()) && self.rate.admits());
            if !may_leave_queue {
                break;
            }
            if let Some(record) = self
                .backlog
                .fetched(kind)
                .pop_front()
                .filter(|_| !is_stopped)
            {
                publish_stored(link, topic, record);
            }
        }
        self.backlog.fetch_if_low(kind, &mut self.outbox, || {
            let in_flight = link
                .unsettled()
                .filter_map(|message| message.kind.live())
                .map(|live| &live.record);
            in_flight
                .filter(|record| record.kind == kind)
                .map(|record| record.id)
                .chain(self.live.oldest_id(kind))
                .min()
        });
    }

    pub fn send_probes(&mut self, link: &mut Link<impl Carries>) {
        while let Some(probe) = self
            .refusals
            .take_probe(|probe| link.has_room_for_bulk(probe.payload.len()) && self.rate.admits())
        {
            publish_stored(link, backlog_topic(&self.topics, &probe), probe);
        }
    }

    /// Ends when the disk has delivered a part of the backlog. Cancel-safe.
    pub async fn receive_backlog(&mut self) {
        self.backlog.receive().await;
    }

    /// `is_stored` is whether the outbox has the record. Returns whether a cause of refusals has
    /// been mended.
    pub fn acknowledged(&mut self, record: &Record, topic: &str, is_stored: bool) -> bool {
        if is_stored {
            self.outbox.remove(record.kind, record.id);
        }
        let is_mended = self.refusals.accepted(record, topic);
        self.must_rewind |= is_mended;
        is_mended
    }

    /// Returns whether the refusal is news, which it is not for a probe.
    pub fn backlog_refused(&mut self, record: Record, topic: &str, kind: RefusalKind) -> bool {
        if kind != RefusalKind::Quota || !self.refusals.may_retry(&record) {
            return self.refusals.refused(record, topic, kind);
        }
        self.backlog.put_back(record);
        true
    }

    /// The broker hangs up on this topic's readings, so they go to the outbox for a while.
    pub fn close_live_topic(&mut self, topic: &str) {
        self.refusals.hung_up_on(topic, None);
        let soon = Instant::now() + self.retry_live_topic.next_wait();
        self.retry_all_at = self.retry_all_at.min(soon);
    }

    /// Leaves live records to the replay.
    pub fn give_up(&mut self, records: impl IntoIterator<Item = Live>) {
        for live in records {
            self.backlog.adopt(&live.record);
            if !live.is_stored {
                self.outbox.put(live.record);
            }
        }
    }

    /// Once anything has waited too long, stores all that waits, in one commit. Returns whether
    /// readings are held back.
    pub fn tick(&mut self, mut link: Option<&mut Link<impl Carries>>) -> bool {
        let now = Instant::now();
        let is_late = |live: &Live| now >= live.made_at + STORE_AFTER;
        let is_held = self
            .live
            .readings
            .iter()
            .any(|live| live.is_stored || is_late(live));
        let in_flight = link
            .iter_mut()
            .flat_map(|link| &mut link.in_flight)
            .filter_map(|it| it.kind.live_mut());
        if in_flight
            .chain(self.live.iter_mut())
            .any(|live| !live.is_stored && is_late(live))
        {
            self.store_all(link.as_deref_mut());
        }
        let too_old = self
            .live
            .take_readings(|live| live.is_too_old(now) || (live.is_stored && link.is_none()));
        self.missed.extend(too_old.iter().map(|live| live.battery));
        self.give_up(too_old);
        if now >= self.retry_all_at {
            self.must_rewind |= !std::mem::take(&mut self.refusals).is_empty();
            self.retry_all_at = now + RETRY_ALL_EVERY;
        }
        self.rate.update();
        self.backlog.tick();
        self.outbox.commit();
        is_held
    }

    /// The batteries that have missed `state`, once no other reading waits.
    pub fn take_missed(&mut self) -> BTreeSet<BatteryId> {
        if self.live.readings.is_empty() {
            std::mem::take(&mut self.missed)
        } else {
            BTreeSet::new()
        }
    }

    /// Moves the time of each record of this run that the broker does not have yet.
    pub fn correct_times(&mut self, step: clock::Step, link: Option<&mut Link<impl Carries>>) {
        self.store_all(link);
        let waiting = std::mem::take(&mut self.live.readings);
        self.missed.extend(waiting.iter().map(|live| live.battery));
        self.give_up(waiting);
        self.outbox.correct_times(step);
        self.refusals.forget_refusals();
        self.rewind();
    }

    /// Starts the replay from the oldest record again.
    pub fn rewind(&mut self) {
        self.must_rewind = true;
    }

    pub fn disconnected(&mut self) {
        self.rate.disconnected();
        self.refusals.forget_refusals();
        self.rewind();
        self.outbox.commit();
    }

    /// Ends when everything is on the disk.
    pub async fn close(mut self) {
        self.store_waiting();
        // It only fails after a panic, which has ended the process.
        let _ = tokio::task::spawn_blocking(|| self.outbox.close()).await;
    }

    /// Puts everything in the outbox that the broker has not confirmed.
    fn store_all(&mut self, link: Option<&mut Link<impl Carries>>) {
        let in_flight = link
            .into_iter()
            .flat_map(|link| &mut link.in_flight)
            .filter_map(|it| it.kind.live_mut());
        for live in in_flight {
            store_once(&mut self.outbox, live);
        }
        self.store_waiting();
    }

    /// Each battery's latest reading may still go to `state`. All else that waits is left to the
    /// replay.
    fn store_waiting(&mut self) {
        let given_up = self
            .live
            .take_superseded()
            .into_iter()
            .chain(std::mem::take(&mut self.live.events));
        self.give_up(given_up);
        for live in self.live.iter_mut() {
            store_once(&mut self.outbox, live);
        }
    }
}

fn store_once(outbox: &mut Outbox, live: &mut Live) {
    if !live.is_stored {
        outbox.put(live.record.clone());
        live.is_stored = true;
    }
}

fn backlog_topic(topics: &Topics, record: &Record) -> String {
    topics.of(
        &record.battery,
        if record.kind == Kind::Event {
            "event"
        } else {
            "history"
        },
    )
}

fn publish_live(link: &mut Link<impl Carries>, topic: String, live: Live) {
    let message = Message {
        expiry: live.expiry,
        ..Message::new(topic, live.record.payload.clone())
    };
    link.publish(message, Priority::Live, Carries::of_live(live));
}

fn publish_stored(link: &mut Link<impl Carries>, topic: String, record: Record) {
    let mut payload = record.payload.clone();
    clock::mark_if_uncertain(&mut payload, Timestamp::now());
    link.publish(
        Message::new(topic, payload),
        Priority::Bulk,
        Carries::of_backlog(record),
    );
}
