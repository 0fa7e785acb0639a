//! One connection to the broker, and the messages that it has not acknowledged.
//!
//! rumqttc's packets are used, but not its event loop. That loop ends a connection on one late ping
//! even while acknowledgements arrive, and on a refusal with a reason code that it does not expect.
//! It also drops unacknowledged messages without saying which.

mod handshake;
mod outgoing;
mod packet;
mod reason;
mod socket;
mod window;

use std::collections::VecDeque;
use std::time::Duration;

pub use handshake::{Session, Will, connect};
pub use packet::Message;
pub use reason::{Loss, Refusal};
use tokio::time::Instant;

use self::outgoing::Outgoing;
use self::packet::{Incoming, Limits};
use self::reason::Reason;
use self::socket::Socket;
use self::window::{Load, Window};
use crate::config::MqttVersion;
use crate::hub::{LossKind, RefusalKind};

/// It is counted in bytes, since one discovery message is as large as a dozen readings.
const LIVE_BYTES_PER_BULK_BYTE: usize = 2;
const MAX_IN_FLIGHT: usize = 512;
const MAX_OPEN_SUBSCRIPTIONS: usize = 4096;
/// A link is dead when nothing has been acknowledged for this long, plus the oldest message's time
/// at the slowest speed.
const DEAD_AFTER: Duration = Duration::from_secs(15);
const MIN_BYTES_PER_SECOND: u64 = 500;
/// A broker answers in order, so it has dropped a message that was overtaken this long ago.
const OVERTAKEN_FOR: Duration = Duration::from_secs(1);

pub enum LinkEvent<K> {
    Acknowledged(InFlight<K>),
    Refused(InFlight<K>, Refusal),
    Message(Message),
    /// A message on this topic was too large to be read.
    Oversized(String),
    Subscribed {
        is_granted: bool,
    },
    /// The broker has dealt with all that was sent before a [`Link::barrier`].
    PastBarrier,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Priority {
    Live,
    /// It only takes what the link has to spare.
    Bulk,
}

/// A published message. `K` is what its sender needs to know about it.
pub struct InFlight<K> {
    pub kind: K,
    pub topic: String,
    pub priority: Priority,
    pub bytes: usize,
    sent_at: Instant,
    ahead: Load,
    overtaken_at: Option<Instant>,
    /// It is 0 at QoS 0.
    packet_id: u16,
}

pub struct Link<K> {
    pub limits: Limits,
    pub max_bulk_messages: usize,
    pub is_one_at_a_time: bool,
    /// While this is set, each bulk message must be followed by a larger amount of live ones.
    pub is_live_waiting: bool,
    live_bytes_owed: usize,
    /// The oldest is first.
    pub in_flight: VecDeque<InFlight<K>>,
    socket: Socket,
    window: Window,
    load: Load,
    /// Events that did not come straight from a packet.
    events: VecDeque<LinkEvent<K>>,
    /// The packet id of each subscription that awaits its answer, and whether it is a barrier.
    subscriptions: VecDeque<(u16, bool)>,
    last_packet_id: u16,
    keep_alive: Duration,
    /// When the unanswered ping was sent, and how many messages at QoS 0 went before it.
    ping: Option<(Instant, usize)>,
    sent_at: Instant,
    heard_at: Instant,
    acknowledged_at: Option<Instant>,
}

impl<K> Link<K> {
    pub fn new(
        Session {
            socket,
            limits,
            round_trip,
            ..
        }: Session,
        keep_alive: Duration,
    ) -> Self {
        let now = Instant::now();
        Self {
            limits: Limits {
                max_in_flight: limits.max_in_flight.min(MAX_IN_FLIGHT),
                ..limits
            },
            max_bulk_messages: usize::MAX,
            is_one_at_a_time: false,
            is_live_waiting: false,
            live_bytes_owed: 0,
            in_flight: VecDeque::new(),
            socket,
            window: Window::new(round_trip, now),
            load: Load::default(),
            events: VecDeque::new(),
            subscriptions: VecDeque::new(),
            last_packet_id: 0,
            keep_alive: limits.keep_alive.unwrap_or(keep_alive),
            ping: None,
            sent_at: now,
            heard_at: now,
            acknowledged_at: None,
        }
    }

    pub fn version(&self) -> MqttVersion {
        self.socket.version
    }

    pub fn round_trip(&self) -> Duration {
        self.window.round_trip()
    }

    pub fn has_acknowledged(&self) -> bool {
        self.acknowledged_at.is_some()
    }

    pub fn awaits_subscription(&self) -> bool {
        !self.subscriptions.is_empty()
    }

    /// The messages whose sender has not heard yet what became of them.
    pub fn unsettled(&self) -> impl Iterator<Item = &InFlight<K>> {
        self.in_flight
            .iter()
            .chain(self.events.iter().filter_map(|event| match event {
                LinkEvent::Acknowledged(message) | LinkEvent::Refused(message, _) => Some(message),
                _ => None,
            }))
    }

    pub fn has_room(&self) -> bool {
        let max = if self.is_one_at_a_time {
            1
        } else {
            self.limits.max_in_flight
        };
        self.in_flight.len() + self.events.len() < max
    }

    /// For live messages that come many at once.
    pub fn has_room_for_burst(&self) -> bool {
        self.has_room() && !self.is_stalled() && self.load.bytes <= self.window.bytes()
    }

    /// How many of the broker's places bulk may have even when live readings want them all.
    pub fn bulk_share(&self) -> usize {
        (self.limits.max_in_flight / 4).max(1)
    }

    /// Beyond its share, bulk leaves a tenth of the broker's places free for live messages.
    pub fn has_room_for_bulk(&self, bytes: usize) -> bool {
        let max = self.limits.max_in_flight;
        self.has_room()
            && (self.load.bulk_messages < self.bulk_share()
                || self.in_flight.len() < max - max / 10)
            && self.load.bulk_messages < self.max_bulk_messages
            && !(self.is_live_waiting && self.live_bytes_owed > 0)
            && !self.is_stalled()
            && self.window.admits_bulk(self.load, bytes)
    }

    /// Whether a message that is sent now would arrive while it is still current.
    pub fn is_prompt(&self) -> bool {
        !self.is_stalled() && self.window.admits_live(self.load, Instant::now())
    }

    fn is_stalled(&self) -> bool {
        self.oldest_sent_at()
            .is_some_and(|sent_at| self.window.is_stalled(sent_at, Instant::now()))
    }

    fn oldest_sent_at(&self) -> Option<Instant> {
        self.in_flight
            .iter()
            .find(|message| message.overtaken_at.is_none())
            .map(|message| message.sent_at)
    }

    /// Each message comes back in an event, or from [`Self::close`].
    pub fn publish(&mut self, mut message: Message, priority: Priority, kind: K) {
        self.live_bytes_owed = match priority {
            Priority::Bulk => message.payload.len() * LIVE_BYTES_PER_BULK_BYTE,
            _ => self.live_bytes_owed.saturating_sub(message.payload.len()),
        };
        message.retain &= self.limits.has_retain;
        let packet_id = if self.limits.has_qos_1 {
            self.new_packet_id()
        } else {
            0
        };
        let packet = Outgoing::Publish(packet_id, &message).encode(self.version());
        let (bytes, sent_at) = (
            packet.as_ref().map_or(usize::MAX, |packet| packet.len()),
            Instant::now(),
        );
        let (topic, ahead) = (message.topic, self.load);
        let in_flight = InFlight {
            kind,
            topic,
            priority,
            bytes,
            sent_at,
            ahead,
            overtaken_at: None,
            packet_id,
        };
        let Some(packet) = packet
            .ok()
            .filter(|_| bytes <= self.limits.max_packet_bytes)
        else {
            let limit = Some(format!(
                "its limit is {} bytes",
                self.limits.max_packet_bytes
            ));
            return self.events.push_back(LinkEvent::Refused(
                in_flight,
                Reason::new(reason::TOO_LARGE, limit).refusal(),
            ));
        };
        self.send_bytes(&packet);
        self.load.bytes += bytes;
        self.load.bulk_messages += usize::from(priority == Priority::Bulk);
        self.in_flight.push_back(in_flight);
    }

    pub fn subscribe(&mut self, filter: &str) {
        self.subscribe_as(filter, false);
    }

    /// Subscribes to a topic that nobody uses, for the sake of the answer.
    pub fn barrier(&mut self, unused_topic: &str) {
        self.subscribe_as(unused_topic, true);
    }

    pub fn unsubscribe(&mut self, filter: &str) {
        let id = self.new_packet_id();
        self.send(&Outgoing::Unsubscribe(id, filter));
    }

    /// Keeps the connection alive. An error is why it must be given up.
    pub fn tick(&mut self) -> Result<(), Loss> {
        let now = Instant::now();
        while self.in_flight.front().is_some_and(|oldest| {
            oldest
                .overtaken_at
                .is_some_and(|at| now > at + OVERTAKEN_FOR)
        }) && let Some(dropped) = self.take(0)
        {
            let why =
                "it drops messages without an answer, probably for a quota; lower mqtt.replay_rate"
                    .to_owned();
            self.events.push_back(LinkEvent::Refused(
                dropped,
                Refusal {
                    kind: RefusalKind::Quota,
                    why,
                },
            ));
        }
        if let Some(sent_at) = self.oldest_sent_at() {
            self.window.note_wait(sent_at, now);
        }
        if self.ping.is_none() && now >= self.sent_at.min(self.heard_at) + self.keep_alive {
            self.ping();
        }
        let awaited = match self.in_flight.front() {
            Some(oldest) => Some((
                oldest
                    .sent_at
                    .max(self.acknowledged_at.unwrap_or(oldest.sent_at)),
                oldest.bytes,
            )),
            None => self
                .ping
                .map(|(sent_at, _)| (sent_at.max(self.heard_at), 0)),
        };
        let is_dead = awaited.is_some_and(|(since, bytes)| {
            let since = self.socket.piece_heard_at.map_or(since, |at| at.max(since));
            now > since + DEAD_AFTER + Duration::from_secs(bytes as u64 / MIN_BYTES_PER_SECOND)
        });
        if is_dead || self.subscriptions.len() > MAX_OPEN_SUBSCRIPTIONS {
            return Err(Loss {
                kind: LossKind::Timeout,
                why: "the broker has stopped acknowledging".to_owned(),
            });
        }
        Ok(())
    }

    /// Cancel-safe.
    pub async fn next_event(&mut self) -> Result<LinkEvent<K>, Loss> {
        loop {
            if let Some(event) = self.events.pop_front() {
                return Ok(event);
            }
            // At QoS 0 nothing is acknowledged, but the answer to a ping shows that all before it
            // has arrived.
            if !self.limits.has_qos_1 && self.ping.is_none() && !self.in_flight.is_empty() {
                self.ping();
            }
            let packet = self.socket.receive().await?;
            self.heard_at = Instant::now();
            self.hear(packet)?;
        }
    }

    /// Drops the connection, and returns what the broker may not have.
    pub fn close(self) -> Vec<InFlight<K>> {
        let unsettled = self.events.into_iter().filter_map(|event| match event {
            LinkEvent::Acknowledged(message) | LinkEvent::Refused(message, _) => Some(message),
            _ => None,
        });
        self.in_flight.into_iter().chain(unsettled).collect()
    }

    /// Ends the connection so that the broker does not publish the last will.
    pub async fn disconnect(self, patience: Duration) {
        self.socket.disconnect(outgoing::DISCONNECT, patience).await;
    }

    /// Ends the connection, and on MQTT 5 asks the broker to publish the last will all the same.
    pub async fn disconnect_with_will(self, patience: Duration) {
        let goodbye = match self.version() {
            MqttVersion::V3 => outgoing::DISCONNECT,
            MqttVersion::V5 => outgoing::DISCONNECT_WITH_WILL,
        };
        self.socket.disconnect(goodbye, patience).await;
    }

    /// A broker's limit on the messages in flight does not apply to QoS 0.
    pub fn use_qos_0(&mut self) {
        (self.limits.has_qos_1, self.limits.max_in_flight) = (false, MAX_IN_FLIGHT);
    }

    fn hear(&mut self, packet: Incoming) -> Result<(), Loss> {
        if let Incoming::Publish(id @ 1.., _) | Incoming::Oversized(id @ 1.., _) = packet {
            self.send(&Outgoing::PubAck(id));
        }
        match packet {
            Incoming::PubAck(id, reason) => {
                if let Some(index) = self
                    .in_flight
                    .iter()
                    .position(|message| message.packet_id == id)
                {
                    self.settle(index, &reason);
                }
            }
            Incoming::PingResp => {
                let confirmed = self.ping.take().map_or(0, |(_, count)| count);
                (0..confirmed).for_each(|_| self.settle(0, &Reason::new(0, None)));
            }
            Incoming::SubAck { id, is_granted } => {
                let index = self.subscriptions.iter().position(|&(open, _)| open == id);
                self.events.extend(
                    index
                        .and_then(|index| self.subscriptions.remove(index))
                        .map(|(_, is_barrier)| {
                            if is_barrier {
                                LinkEvent::PastBarrier
                            } else {
                                LinkEvent::Subscribed { is_granted }
                            }
                        }),
                );
            }
            Incoming::Publish(_, message) => self.events.push_back(LinkEvent::Message(message)),
            Incoming::Oversized(_, topic) => self.events.push_back(LinkEvent::Oversized(topic)),
            Incoming::Disconnect(reason) => return Err(reason.loss()),
            Incoming::ConnAck(..) | Incoming::Other => {}
        }
        Ok(())
    }

    fn settle(&mut self, index: usize, reason: &Reason) {
        let (Some(message), now) = (self.take(index), Instant::now()) else {
            return;
        };
        self.in_flight
            .iter_mut()
            .take(index)
            .for_each(|older| _ = older.overtaken_at.get_or_insert(now));
        self.window
            .measure(message.ahead, message.bytes, message.sent_at, now);
        self.acknowledged_at = Some(now);
        self.events.push_back(match reason.is_success() {
            true => LinkEvent::Acknowledged(message),
            false => LinkEvent::Refused(message, reason.refusal()),
        });
    }

    fn take(&mut self, index: usize) -> Option<InFlight<K>> {
        let message = self.in_flight.remove(index)?;
        self.load.bytes -= message.bytes;
        self.load.bulk_messages -= usize::from(message.priority == Priority::Bulk);
        Some(message)
    }

    fn subscribe_as(&mut self, filter: &str, is_barrier: bool) {
        let id = self.new_packet_id();
        self.subscriptions.push_back((id, is_barrier));
        self.send(&Outgoing::Subscribe(id, filter));
    }

    fn ping(&mut self) {
        self.ping = Some((
            Instant::now(),
            if self.limits.has_qos_1 {
                0
            } else {
                self.in_flight.len()
            },
        ));
        self.send_bytes(&outgoing::PING);
    }

    fn new_packet_id(&mut self) -> u16 {
        loop {
            self.last_packet_id = self.last_packet_id.checked_add(1).unwrap_or(1);
            // Ids are used in turn, so only the oldest ones can be met again.
            let id = self.last_packet_id;
            if self
                .in_flight
                .front()
                .is_none_or(|oldest| oldest.packet_id != id)
                && self
                    .subscriptions
                    .front()
                    .is_none_or(|&(oldest, _)| oldest != id)
            {
                return id;
            }
        }
    }

    /// Only a payload can be too long to encode, and these packets have none.
    fn send(&mut self, packet: &Outgoing<'_>) {
        self.send_bytes(&packet.encode(self.version()).unwrap_or_default());
    }

    fn send_bytes(&mut self, packet: &[u8]) {
        self.socket.send(packet);
        self.sent_at = Instant::now();
    }
}
