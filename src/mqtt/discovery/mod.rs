//! Home Assistant's discovery: what is still to be announced, and when.

mod document;
mod entities;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use self::document::Documents;
use self::entities::{Features, Group};
use super::link::{Link, Message, Priority};
use super::topics::{Topics, availability};
use crate::backoff::Backoff;
use crate::hub::{BatteryId, Site};
use crate::model::{Description, Reading};

/// It holds all of a pack's enabled entities, and fits a broker whose limit is 10 KiB.
const MAX_PAYLOAD_BYTES: usize = 9600;
/// One entity and its device need about this much.
const MIN_PAYLOAD_BYTES: usize = 900;
/// Room for a packet's header and topic.
const HEADER_BYTES: usize = 300;
/// An entity expires this much later than its reading, since the next one may be slow to arrive.
const EXPIRY_MARGIN: Duration = Duration::from_secs(10);
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(300));

/// One group of one battery's entities.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Part {
    /// A battery that Home Assistant may not know yet goes first, and ahead of the backlog.
    is_low_priority: bool,
    group: Group,
    pub battery: BatteryId,
}

impl Part {
    pub fn is_main(self) -> bool {
        self.group == Group::Main
    }
}

struct Device {
    description: Arc<Description>,
    /// The topics that it has been announced on.
    topics: BTreeSet<String>,
    /// `None` before its first reading.
    features: Option<Features>,
    /// Whether the broker has acknowledged its main group as it is now.
    is_announced: bool,
}

pub struct Discovery {
    documents: Documents,
    devices: BTreeMap<BatteryId, Device>,
    due: BTreeSet<Part>,
    /// The messages of the part that is being sent.
    ready: VecDeque<(Part, Message)>,
    max_payload_bytes: usize,
    /// After a refusal, nothing is sent until then.
    retry_at: Instant,
    backoff: Backoff,
}

impl Discovery {
    pub fn new(prefix: String, gateway: &str, topics: Topics) -> Self {
        Self {
            documents: Documents {
                prefix,
                gateway: gateway.to_owned(),
                topics,
            },
            devices: BTreeMap::new(),
            due: BTreeSet::new(),
            ready: VecDeque::new(),
            max_payload_bytes: MAX_PAYLOAD_BYTES,
            retry_at: Instant::now(),
            backoff: BACKOFF,
        }
    }

    /// Returns the topics of the batteries that are gone, which must be deleted.
    pub fn follow_site(&mut self, site: &Site) -> Vec<String> {
        let (mut old, mut gone) = (std::mem::take(&mut self.devices), Vec::new());
        for battery in &site.batteries {
            let description = battery.description();
            // Another profile has other entities, so the old device is removed.
            let is_same = old.get(&battery.id).is_some_and(
                |Device {
                     description: old, ..
                 }| {
                    (&old.profile, &old.alarm_codes)
                        == (&description.profile, &description.alarm_codes)
                },
            );
            let new = || Device {
                description: Arc::clone(&description),
                topics: BTreeSet::new(),
                features: None,
                is_announced: false,
            };
            let mut device = is_same
                .then(|| old.remove(&battery.id))
                .flatten()
                .unwrap_or_else(new);
            let has_changed =
                std::mem::replace(&mut device.description, description) != device.description;
            self.devices.insert(battery.id, device);
            if has_changed {
                self.announce(battery.id);
            }
        }
        for (
            id,
            Device {
                description,
                mut topics,
                ..
            },
        ) in old
        {
            self.due.retain(|part| part.battery != id);
            self.ready.retain(|(part, _)| part.battery != id);
            // An earlier run may have announced groups that this one has not.
            topics.extend(
                Group::all().map(|group| self.documents.topic(&description.name, group, 0)),
            );
            gone.extend(topics);
        }
        gone
    }

    pub fn birth_topic(&self) -> String {
        format!("{}/status", self.documents.prefix)
    }

    /// Whether Home Assistant says that it has started.
    pub fn is_birth(&self, message: &Message) -> bool {
        message.payload == availability(true) && message.topic == self.birth_topic()
    }

    /// `lifetime` is how long the reading stays the latest on `state` if all is well.
    pub fn note_reading(&mut self, battery: BatteryId, reading: &Reading, lifetime: Duration) {
        let Some(device) = self.devices.get_mut(&battery) else {
            return;
        };
        let wider = device
            .features
            .unwrap_or_default()
            .with(reading, (lifetime + EXPIRY_MARGIN).as_secs());
        if device.features.replace(wider) != Some(wider) {
            device.is_announced = false;
            self.announce(battery);
        }
    }

    /// The broker or Home Assistant may have lost them all.
    pub fn repeat_all(&mut self) {
        self.ready.clear();
        Vec::from_iter(self.devices.keys().copied())
            .into_iter()
            .for_each(|battery| self.announce(battery));
    }

    /// Sends what the link has room for. Returns whether some of that still waits for room.
    pub fn send(&mut self, link: &mut Link<impl From<Part>>, includes_low_priority: bool) -> bool {
        let is_wanted = |part: &Part| includes_low_priority || !part.is_low_priority;
        while Instant::now() >= self.retry_at
            && self
                .due
                .first()
                .into_iter()
                .chain(self.ready.front().map(|(part, _)| part))
                .any(is_wanted)
        {
            match self.ready.pop_front() {
                Some((part, message)) if link.has_room_for_bulk(message.payload.len()) => {
                    link.publish(message, Priority::Bulk, part.into());
                }
                Some(waiting) => {
                    self.ready.push_front(waiting);
                    return true;
                }
                None => {
                    self.prepare_next(link.limits.max_packet_bytes.saturating_sub(HEADER_BYTES))
                }
            }
        }
        false
    }

    pub fn acknowledged(&mut self, part: Part) {
        if let Some(device) = self.devices.get_mut(&part.battery) {
            device.is_announced |= part.is_main();
        }
        self.backoff.reset();
    }

    /// `too_large` is the size of the message, if that may have been the cause. Returns whether
    /// smaller ones are tried.
    pub fn refused(&mut self, part: Part, too_large: Option<usize>) -> bool {
        self.due
            .extend(self.ready.drain(..).map(|(part, _)| part).chain([part]));
        if let Some(bytes) =
            too_large.filter(|&bytes| bytes.min(self.max_payload_bytes) > MIN_PAYLOAD_BYTES)
        {
            // Each refusal lowers the size, so this cannot go on for ever. A message that was cut
            // to an older size lowers it only a little.
            let lower = if bytes > self.max_payload_bytes + HEADER_BYTES {
                self.max_payload_bytes - HEADER_BYTES
            } else {
                self.max_payload_bytes.min(bytes) / 2
            };
            self.max_payload_bytes = lower.max(MIN_PAYLOAD_BYTES);
            return true;
        }
        if Instant::now() >= self.retry_at {
            self.retry_at = Instant::now() + self.backoff.next_wait();
        }
        false
    }

    pub fn retry_now(&mut self) {
        self.retry_at = Instant::now();
    }

    fn announce(&mut self, battery: BatteryId) {
        let Some(&Device {
            features,
            is_announced,
            ..
        }) = self.devices.get(&battery)
        else {
            return;
        };
        for group in features.into_iter().flat_map(Features::groups) {
            let part = Part {
                is_low_priority: is_announced || group != Group::Main,
                group,
                battery,
            };
            self.due.remove(&Part {
                is_low_priority: !part.is_low_priority,
                ..part
            });
            self.due.insert(part);
        }
    }

    fn prepare_next(&mut self, broker_limit: usize) {
        let Some(part) = self.due.pop_first() else {
            return;
        };
        let Some(Device {
            description,
            topics,
            features,
            ..
        }) = self.devices.get_mut(&part.battery)
        else {
            return;
        };
        let max_bytes = self.max_payload_bytes.min(broker_limit);
        let messages = self.documents.of(
            description,
            features.unwrap_or_default(),
            part.group,
            max_bytes,
        );
        topics.extend(messages.iter().map(|message| message.topic.clone()));
        self.ready
            .extend(messages.into_iter().map(|message| (part, message)));
    }
}
