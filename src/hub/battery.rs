//! One battery's latest reading, and whether it is still current.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use super::log::log;
use super::meter::Meter;
use super::subscribers::{BatteryId, Change, Subscribers};
use super::tracker::Tracker;
use crate::analysis::{Analyzer, DEFAULT_RECORD_THRESHOLD, Moment, OfPack};
use crate::model::{
    Description, Event, EventKind, Reading, Record, Sample, Status, Timestamp, Totals,
};

const RECENT_EVENTS: usize = 20;
/// A new pack that is read within this time takes over without an `offline` event.
const SWAP_GRACE: Duration = Duration::from_secs(1);

/// What a [`Watcher`] is told.
#[derive(Debug, Clone, Copy)]
pub enum Update<'a> {
    Reading(&'a Reading),
    /// The device signals a fault, but gives no reading with it.
    Fault,
    /// Another battery has taken this one's place, and has given no reading yet.
    Swapped,
    Offline,
}

/// Follows one battery without a queue, so that it misses nothing. It is called with the battery
/// locked, so it must be quick and must not read the battery.
pub trait Watcher: Send + Sync {
    fn update(&self, update: Update<'_>);
}

/// A battery at one moment.
#[derive(Debug)]
pub struct View {
    pub description: Arc<Description>,
    /// The current reading, or why there is none.
    pub current: Result<Arc<Sample>, String>,
    /// The age of the last reading, even if it is stale.
    pub age: Option<Duration>,
    pub stale_after: Duration,
    pub readings: u64,
    pub swaps: u64,
    pub totals: Totals,
}

pub struct Battery {
    pub id: BatteryId,
    pub name: Arc<str>,
    pub meter: Mutex<Meter>,
    subscribers: Arc<Subscribers>,
    /// The start of the hub. Each [`Moment`] counts from it.
    epoch: Instant,
    state: Mutex<State>,
}

#[derive(PartialEq)]
enum Phase {
    Starting,
    Online,
    Offline,
}

struct State {
    description: Arc<Description>,
    phase: Phase,
    latest: Option<Arc<Sample>>,
    stale_after: Duration,
    stale_at: Instant,
    /// What went wrong since the last reading.
    trouble: Option<String>,
    tracker: Tracker,
    analyzer: Analyzer,
    events: VecDeque<Arc<Event>>,
    swaps: u64,
    watchers: Vec<Weak<dyn Watcher>>,
}

impl State {
    fn current(&self, now: Instant) -> Option<Arc<Sample>> {
        self.latest
            .clone()
            .filter(|_| self.phase == Phase::Online && now < self.stale_at)
    }

    fn tell_watchers(&self, update: Update<'_>) {
        self.watchers
            .iter()
            .filter_map(Weak::upgrade)
            .for_each(|watcher| watcher.update(update));
    }

    fn reason(&self) -> String {
        self.trouble.clone().unwrap_or_else(|| match self.phase {
            Phase::Starting => "waiting for the first reading".to_owned(),
            _ => format!("nothing read for {:.0} s", self.stale_after.as_secs_f64()),
        })
    }
}

impl Battery {
    pub(super) fn new(
        id: BatteryId,
        description: Description,
        stale_after: Duration,
        subscribers: Arc<Subscribers>,
        epoch: Instant,
        meter: Meter,
    ) -> Self {
        let name = Arc::clone(&description.name);
        let state = State {
            analyzer: Analyzer::new(record_threshold(&description)),
            description: Arc::new(description),
            phase: Phase::Starting,
            latest: None,
            stale_after,
            stale_at: Instant::now() + stale_after,
            trouble: None,
            tracker: Tracker::default(),
            events: VecDeque::new(),
            swaps: 0,
            watchers: Vec::new(),
        };
        Self {
            id,
            name,
            subscribers,
            epoch,
            meter: Mutex::new(meter),
            state: Mutex::new(state),
        }
    }

    pub fn description(&self) -> Arc<Description> {
        Arc::clone(&self.state.lock().description)
    }

    /// A shorter `stale_after` applies to the current reading too.
    pub fn reconfigure(&self, description: Description, stale_after: Duration) {
        let state = &mut *self.state.lock();
        state.analyzer.set_threshold(record_threshold(&description));
        state.description = Arc::new(description);
        if let Some(latest) = state
            .latest
            .as_ref()
            .filter(|_| stale_after < state.stale_after)
        {
            (state.stale_after, state.stale_at) = (
                stale_after,
                state.stale_at.min(latest.read_at + stale_after),
            );
        }
    }

    /// Outputs get readings only here or from [`Self::view`], so that none is ever served stale.
    pub fn current(&self, now: Instant) -> Option<Arc<Sample>> {
        self.state.lock().current(now)
    }

    pub fn view(&self, now: Instant) -> View {
        let state = self.state.lock();
        View {
            description: Arc::clone(&state.description),
            current: state.current(now).ok_or_else(|| state.reason()),
            age: state
                .latest
                .as_ref()
                .map(|sample| now.saturating_duration_since(sample.read_at)),
            stale_after: state.stale_after,
            readings: state.latest.as_ref().map_or(0, |sample| sample.seq),
            swaps: state.swaps,
            totals: self.meter.lock().shown(),
        }
    }

    /// Whether it has neither given a reading yet, nor gone offline.
    pub fn is_starting(&self) -> bool {
        self.state.lock().phase == Phase::Starting
    }

    pub fn unfinished_record(&self) -> Option<(Option<String>, Record)> {
        self.state.lock().analyzer.unfinished_record()
    }

    /// The demo's batteries start with the findings of their simulated past.
    #[cfg(feature = "demo")]
    pub fn take_findings(&self, earlier: Analyzer) {
        let raised = earlier.findings().cloned().map(EventKind::FindingRaised);
        raised.for_each(|event| self.announce(event));
        self.state.lock().analyzer.take_findings(earlier);
    }

    pub fn recent_events(&self) -> Vec<Arc<Event>> {
        self.state.lock().events.iter().cloned().collect()
    }

    /// The watcher is told of the current reading at once. It is forgotten when its owner drops it.
    pub fn watch(&self, watcher: &Arc<impl Watcher + 'static>) {
        let mut state = self.state.lock();
        if let Some(sample) = state.current(Instant::now()) {
            watcher.update(Update::Reading(&sample.reading));
        }
        state.watchers.retain(|other| other.strong_count() > 0);
        state
            .watchers
            .push(Arc::downgrade(watcher) as Weak<dyn Watcher>);
    }

    pub fn publish(&self, reading: Reading, read_at: Instant, stale_after: Duration) {
        let now = Instant::now();
        self.expire(now);
        if now >= read_at + stale_after {
            if reading.status == Some(Status::Fault) {
                self.signal_fault();
            }
            return self.report_trouble(
                "a poll takes longer than stale_after; raise stale_after".to_owned(),
            );
        }
        let state = &mut *self.state.lock();
        // A database keeps one value for each time. When a BMS's values expire, the reading without
        // them has the `read_at` of the one before it.
        let time = Timestamp::of(read_at);
        let time = state.latest.as_ref().map_or(time, |it| time.after(it.time));
        let seq = state.latest.as_ref().map_or(1, |sample| sample.seq + 1);
        let mut events = state.tracker.follow(&reading);
        if std::mem::replace(&mut state.phase, Phase::Online) != Phase::Online {
            events.insert(0, (reading.serial.clone(), EventKind::Online));
        }
        let elapsed = read_at.saturating_duration_since(self.epoch);
        events.extend(state.analyzer.observe(Moment { elapsed, time }, &reading));
        self.meter.lock().update(state.analyzer.totals(), &reading);
        let sample = Arc::new(Sample {
            battery: Arc::clone(&state.description),
            time,
            seq,
            read_at,
            stale_after,
            reading,
            totals: self.meter.lock().shown(),
            findings: state.analyzer.findings().cloned().collect(),
        });
        state.latest = Some(Arc::clone(&sample));
        (state.stale_after, state.stale_at, state.trouble) =
            (stale_after, read_at + stale_after, None);
        state.tell_watchers(Update::Reading(&sample.reading));
        self.subscribers.tell(&Change::Reading(self.id, sample));
        self.record_all(state, time, events);
    }

    /// Notes why a reading failed. The last one stays current until it is stale.
    pub fn report_trouble(&self, trouble: String) {
        self.state.lock().trouble = Some(trouble);
    }

    /// Goes offline at once, because the device itself says that there is no such battery.
    pub fn withdraw(&self, reason: String) {
        let now = Instant::now();
        {
            let mut state = self.state.lock();
            (state.trouble, state.stale_at) = (Some(reason), now);
        }
        self.expire(now);
    }

    /// Another battery has taken this one's place, so its reading ends, however long `stale_after`
    /// is.
    pub fn retire(&self) {
        let mut state = self.state.lock();
        state.trouble = Some("another pack is in the slot, and is being identified".to_owned());
        if state.phase == Phase::Online {
            state.stale_at = state.stale_at.min(Instant::now() + SWAP_GRACE);
        }
        state.tell_watchers(Update::Swapped);
        let events = state.analyzer.swap();
        self.record_all(&mut state, Timestamp::now(), events);
    }

    /// No more readings will come, so a charge or discharge that is under way gets its record.
    pub fn finish(&self) {
        self.interrupt(&mut self.state.lock());
    }

    /// Passes on a fault that came without a usable reading.
    pub fn signal_fault(&self) {
        self.state.lock().tell_watchers(Update::Fault);
    }

    /// Records an event that no reading shows.
    pub fn announce(&self, kind: EventKind) {
        self.record(&mut self.state.lock(), Timestamp::now(), None, kind);
    }

    pub(super) fn expire(&self, now: Instant) {
        let state = &mut *self.state.lock();
        if state.phase == Phase::Offline || now < state.stale_at {
            return;
        }
        let was_online = std::mem::replace(&mut state.phase, Phase::Offline) == Phase::Online;
        let reason = state.reason();
        if was_online {
            self.interrupt(state);
            let serial = state
                .latest
                .as_ref()
                .and_then(|sample| sample.reading.serial.clone());
            self.record(
                state,
                Timestamp::now(),
                serial,
                EventKind::Offline { reason },
            );
            state.tell_watchers(Update::Offline);
        } else {
            warn!(battery = %self.name, "offline: {reason}");
        }
    }

    fn interrupt(&self, state: &mut State) {
        let events = state.analyzer.gap();
        self.record_all(state, Timestamp::now(), events);
    }

    fn record_all(&self, state: &mut State, time: Timestamp, events: Vec<OfPack>) {
        for (serial, kind) in events {
            self.record(state, time, serial, kind);
        }
    }

    fn record(&self, state: &mut State, time: Timestamp, serial: Option<String>, kind: EventKind) {
        state.swaps += u64::from(matches!(kind, EventKind::Swapped { .. }));
        let seq = state.events.back().map_or(1, |event| event.seq + 1);
        let event = Arc::new(Event {
            battery: Arc::clone(&self.name),
            time,
            seq,
            serial,
            kind,
        });
        log(&event);
        if state.events.len() == RECENT_EVENTS {
            state.events.pop_front();
        }
        state.events.push_back(Arc::clone(&event));
        self.subscribers.tell(&Change::Event(self.id, event));
    }
}

fn record_threshold(description: &Description) -> f64 {
    description
        .record_threshold
        .unwrap_or(DEFAULT_RECORD_THRESHOLD)
}
