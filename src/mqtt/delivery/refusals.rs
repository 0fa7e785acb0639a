//! Which stored records the broker would refuse, so that the replay can pass over them.
//!
//! A refused record stays in the outbox. The refusal may be about that record alone, or about all
//! of its topic or size. Sending a whole backlog only to have it refused would waste the link. So
//! one refused record of each topic, and the smallest that was too large, are kept as probes and
//! sent again now and then. When a probe is accepted, the cause has been mended, and the replay
//! starts again from the oldest record.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use crate::hub::RefusalKind;
use crate::mqtt::outbox::{Kind, Record};

/// After this many records in a row that were not authorised, the topic is taken to be forbidden.
const STRIKES_TO_CLOSE: u8 = 3;
const MIN_PROBE_INTERVAL: Duration = Duration::from_secs(2);
const MAX_PROBE_INTERVAL: Duration = Duration::from_secs(300);
/// A large probe is sent more rarely.
const PROBE_BYTES_PER_SECOND: u64 = 500;
/// A record that meets the quota this often is treated as refused for itself.
const MAX_QUOTA_REFUSALS: u8 = 3;
/// After this many records in a row that end the connection, the whole topic is passed over.
const HANG_UPS_TO_CLOSE: u8 = 2;
const MAX_REFUSALS: usize = 4096;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    Size,
    Topic(String),
}

struct Refusal {
    probe: Record,
    strikes: u8,
    last_struck_id: i64,
    since: Instant,
    probe_at: Instant,
    probed_at: Instant,
}

impl Refusal {
    fn new(probe: Record) -> Self {
        let now = Instant::now();
        let mut refusal = Self {
            probe,
            strikes: 0,
            last_struck_id: i64::MIN,
            since: now,
            probe_at: now,
            probed_at: now,
        };
        refusal.postpone();
        refusal
    }

    /// One event is enough, since a later one must not overtake it when the ACL is mended.
    fn closes_topic(&self) -> bool {
        self.strikes
            >= if self.probe.kind == Kind::Event {
                1
            } else {
                STRIKES_TO_CLOSE
            }
    }

    fn postpone(&mut self) {
        let by_age = (self.since.elapsed() / 4).clamp(MIN_PROBE_INTERVAL, MAX_PROBE_INTERVAL);
        let by_size = Duration::from_secs(self.probe.payload.len() as u64 / PROBE_BYTES_PER_SECOND);
        self.probed_at = Instant::now();
        self.probe_at = self.probed_at + by_age.max(by_size);
    }
}

#[derive(Default)]
pub struct Refusals {
    refusals: BTreeMap<Cause, Refusal>,
    /// Records that make the broker hang up. They are never probes.
    fatal: BTreeSet<i64>,
    /// For each topic, how many of its messages in a row have made the broker hang up.
    fatal_topics: BTreeMap<String, u8>,
    /// How often each record that is still to be sent has met the quota.
    over_quota: BTreeMap<i64, u8>,
}

impl Refusals {
    pub fn is_empty(&self) -> bool {
        self.refusals.is_empty() && self.fatal.is_empty() && self.fatal_topics.is_empty()
    }

    pub fn is_closed(&self, topic: &str) -> bool {
        let refusal =
            (!self.refusals.is_empty()).then(|| self.refusals.get(&Cause::Topic(topic.to_owned())));
        refusal.flatten().is_some_and(Refusal::closes_topic)
            || self.fatal_topics.get(topic) >= Some(&HANG_UPS_TO_CLOSE)
    }

    pub fn stops(&self, record: &Record, topic: &str) -> bool {
        self.is_too_large(record) || self.is_closed(topic) || self.fatal.contains(&record.id)
    }

    /// Returns whether this is news, which it is not for a probe.
    pub fn refused(&mut self, record: Record, topic: &str, kind: RefusalKind) -> bool {
        let cause = if kind == RefusalKind::TooLarge {
            Cause::Size
        } else {
            Cause::Topic(topic.to_owned())
        };
        let is_probe = self
            .refusals
            .get(&cause)
            .is_some_and(|refusal| refusal.probe.id == record.id);
        if is_probe || self.refusals.len() == MAX_REFUSALS {
            return !is_probe;
        }
        // It may have been the probe for another cause, which is then mended.
        self.refusals
            .retain(|_, refusal| refusal.probe.id != record.id);
        let refusal = self
            .refusals
            .entry(cause)
            .or_insert_with(|| Refusal::new(record.clone()));
        if kind == RefusalKind::NotAuthorized && record.id > refusal.last_struck_id {
            (refusal.strikes, refusal.last_struck_id) =
                (refusal.strikes.saturating_add(1), record.id);
        } else if kind == RefusalKind::TooLarge
            && record.payload.len() < refusal.probe.payload.len()
        {
            refusal.probe = record;
        }
        true
    }

    /// Whether a record that has met the quota should simply be sent again.
    pub fn may_retry(&mut self, record: &Record) -> bool {
        if self.over_quota.len() == MAX_REFUSALS {
            self.over_quota.pop_last();
        }
        let count = self.over_quota.entry(record.id).or_default();
        *count = count.saturating_add(1);
        *count < MAX_QUOTA_REFUSALS
    }

    /// `record` is `None` for a live reading, whose topic is closed at once.
    pub fn hung_up_on(&mut self, topic: &str, record: Option<&Record>) {
        if self.fatal.len().max(self.fatal_topics.len()) == MAX_REFUSALS {
            self.fatal.pop_first();
            self.fatal_topics.pop_first();
        }
        self.fatal.extend(record.map(|record| record.id));
        let count = self.fatal_topics.entry(topic.to_owned()).or_default();
        *count = if record.is_some() {
            count.saturating_add(1)
        } else {
            HANG_UPS_TO_CLOSE
        };
    }

    /// Returns whether records that were passed over may go now.
    pub fn accepted(&mut self, record: &Record, topic: &str) -> bool {
        self.over_quota.remove(&record.id);
        self.fatal_topics.remove(topic);
        if self.refusals.is_empty() {
            return false;
        }
        let (count, was_closed) = (self.refusals.len(), self.is_closed(topic));
        if self.is_too_large(record) {
            self.refusals.remove(&Cause::Size);
        }
        self.refusals
            .retain(|_, refusal| refusal.probe.id != record.id);
        if let Some(refusal) = self.refusals.get_mut(&Cause::Topic(topic.to_owned())) {
            refusal.strikes = 0;
        }
        was_closed || self.refusals.len() < count
    }

    /// Something was mended, so all probes are sent soon.
    pub fn hurry(&mut self) {
        for refusal in self
            .refusals
            .values_mut()
            .filter(|refusal| refusal.strikes > 0)
        {
            refusal.probe_at = refusal.probe_at.min(refusal.probed_at + MIN_PROBE_INTERVAL);
        }
    }

    /// A probe that is due, if `admits` lets it go.
    pub fn take_probe(&mut self, admits: impl FnOnce(&Record) -> bool) -> Option<Record> {
        let now = Instant::now();
        let refusal = self
            .refusals
            .values_mut()
            .find(|refusal| refusal.probe_at <= now)
            .filter(|refusal| admits(&refusal.probe))?;
        refusal.postpone();
        Some(refusal.probe.clone())
    }

    /// The next connection may have other limits. A record that ended a connection is still passed
    /// over.
    pub fn forget_refusals(&mut self) {
        self.refusals.clear();
    }

    fn is_too_large(&self, record: &Record) -> bool {
        self.refusals
            .get(&Cause::Size)
            .is_some_and(|refusal| record.payload.len() >= refusal.probe.payload.len())
    }
}
