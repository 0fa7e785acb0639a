//! One connection to the broker, and the messages that it has not acknowledged.
//!
//! rumqttc drops queued and in-flight messages silently when it reconnects, and a packet-id collision can wedge it for
//! good. So each connection gets a new client and event loop, and the unacknowledged messages are kept here.

use std::collections::VecDeque;
use std::time::Duration;

use rumqttc::{
    AsyncClient, ConnectReturnCode, ConnectionError, Event, EventLoop, LastWill, MqttOptions, Outgoing, Packet,
    Publish, QoS, StateError, SubscribeReasonCode, Transport,
};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::tls;
use crate::config;

/// Half of the packet ids in use, so that ids do not collide.
const MOST_FLIGHTS: usize = 512;
const MOST_PACKET_BYTES: usize = 1 << 20;
const NETWORK_TIMEOUT_SECONDS: u64 = 15;

pub enum News<C> {
    Connected,
    Acknowledged(Flight<C>),
    Message(Publish),
    SubscriptionRefused,
    /// The broker has dealt with all that was sent before a [`Link::barrier`].
    PastBarrier,
    /// The connection is lost to an incoming message that is too large.
    Oversized,
    Lost(String),
}

/// A published message. `C` is what its sender needs to know about it.
pub struct Flight<C> {
    pub cargo: C,
    pub sent_at: Instant,
    packet_id: u16,
}

pub struct Link<C> {
    client: AsyncClient,
    events: mpsc::Receiver<Result<Event, ConnectionError>>,
    task: JoinHandle<()>,
    /// Oldest first. The first `numbered` have their packet id.
    pub flights: VecDeque<Flight<C>>,
    numbered: usize,
    /// For each subscription that awaits its answer, whether it is a barrier.
    subscriptions: VecDeque<bool>,
    acknowledged_at: Instant,
    is_jammed: bool,
}

impl<C> Link<C> {
    pub fn connect(config: &config::Mqtt, will: LastWill) -> Result<Self, String> {
        let mut options = MqttOptions::new(&config.client_id, config.host.trim_matches(['[', ']']), config.port);
        // A clean session, so that the broker never keeps a command for later.
        options.set_clean_session(true).set_keep_alive(config.keep_alive).set_last_will(will);
        options.set_max_packet_size(MOST_PACKET_BYTES, MOST_PACKET_BYTES).set_inflight(2 * MOST_FLIGHTS as u16);
        if let Some((username, password)) = &config.credentials {
            options.set_credentials(username, password.expose());
        }
        if let Some(tls) = &config.tls {
            // Read for each connection, so that renewed certificates need no restart.
            options.set_transport(Transport::tls_with_config(tls::client_config(tls)?.into()));
        }
        let (client, mut event_loop) = AsyncClient::new(options, 2 * MOST_FLIGHTS);
        event_loop.network_options.set_tcp_nodelay(true);
        event_loop.network_options.set_connection_timeout(NETWORK_TIMEOUT_SECONDS);
        let (sender, events) = mpsc::channel(32);
        let task = tokio::spawn(drive(event_loop, sender));
        Ok(Self {
            client,
            events,
            task,
            flights: VecDeque::new(),
            numbered: 0,
            subscriptions: VecDeque::new(),
            acknowledged_at: Instant::now(),
            is_jammed: false,
        })
    }

    pub fn has_room(&self) -> bool {
        self.flights.len() < MOST_FLIGHTS
    }

    /// How long the oldest message has waited for its acknowledgement.
    pub fn delay(&self, now: Instant) -> Duration {
        self.flights.front().map_or(Duration::ZERO, |flight| now.saturating_duration_since(flight.sent_at))
    }

    /// Whether messages wait and none has been acknowledged for a long time.
    pub fn is_dead(&self, now: Instant) -> bool {
        let patience = Duration::from_secs(NETWORK_TIMEOUT_SECONDS);
        let delay = self.delay(now);
        self.is_jammed
            || delay > 4 * patience
            || delay.min(now.saturating_duration_since(self.acknowledged_at)) > patience
    }

    pub fn publish(&mut self, topic: String, retain: bool, payload: impl Into<Vec<u8>>, cargo: C) {
        self.flights.push_back(Flight { cargo, sent_at: Instant::now(), packet_id: 0 });
        // Once one is refused, later ones would take its acknowledgement. They all wait for the next connection.
        self.is_jammed = self.is_jammed || self.client.try_publish(topic, QoS::AtLeastOnce, retain, payload).is_err();
    }

    pub fn subscribe(&mut self, filter: String) {
        self.subscribe_as(filter, false);
    }

    /// Subscribes to a topic that nobody uses, for the sake of the answer.
    pub fn barrier(&mut self, unused_topic: String) {
        self.subscribe_as(unused_topic, true);
    }

    fn subscribe_as(&mut self, filter: String, is_barrier: bool) {
        self.subscriptions.push_back(is_barrier);
        self.is_jammed |= self.client.try_subscribe(filter, QoS::AtLeastOnce).is_err();
    }

    pub fn disconnect(&mut self) {
        self.is_jammed |= self.client.try_disconnect().is_err();
    }

    /// Cancel-safe.
    pub async fn news(&mut self) -> News<C> {
        loop {
            match self.events.recv().await {
                // The event loop sends in the order that we published, which is the only tie to a packet id.
                Some(Ok(Event::Outgoing(Outgoing::Publish(packet_id)))) => {
                    if let Some(flight) = self.flights.get_mut(self.numbered) {
                        flight.packet_id = packet_id;
                        self.numbered += 1;
                    }
                }
                Some(Ok(Event::Incoming(Packet::PubAck(ack)))) => {
                    let index = self.flights.iter().position(|flight| flight.packet_id == ack.pkid);
                    if let Some(flight) =
                        index.filter(|&index| index < self.numbered).and_then(|index| self.flights.remove(index))
                    {
                        (self.numbered, self.acknowledged_at) = (self.numbered - 1, Instant::now());
                        return News::Acknowledged(flight);
                    }
                }
                Some(Ok(Event::Incoming(Packet::ConnAck(_)))) => return News::Connected,
                Some(Ok(Event::Incoming(Packet::Publish(message)))) => return News::Message(message),
                Some(Ok(Event::Incoming(Packet::SubAck(ack)))) => {
                    if self.subscriptions.pop_front() == Some(true) {
                        return News::PastBarrier;
                    } else if ack.return_codes.contains(&SubscribeReasonCode::Failure) {
                        return News::SubscriptionRefused;
                    }
                }
                Some(Ok(Event::Outgoing(Outgoing::AwaitAck(_)))) => {
                    return News::Lost("packet ids collided".to_owned());
                }
                Some(Ok(Event::Outgoing(Outgoing::Disconnect))) | None => return News::Lost("closed".to_owned()),
                Some(Ok(_)) => {}
                Some(Err(ConnectionError::MqttState(StateError::Deserialization(
                    rumqttc::Error::PayloadSizeLimitExceeded(_),
                )))) => return News::Oversized,
                Some(Err(error)) => return News::Lost(explain(error)),
            }
        }
    }
}

impl<C> Drop for Link<C> {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// A task of its own, because polling the event loop is not cancel-safe.
async fn drive(mut event_loop: EventLoop, events: mpsc::Sender<Result<Event, ConnectionError>>) {
    loop {
        let event = event_loop.poll().await;
        let has_failed = event.is_err();
        if events.send(event).await.is_err() || has_failed {
            return;
        }
    }
}

fn explain(error: ConnectionError) -> String {
    match error {
        ConnectionError::ConnectionRefused(
            ConnectReturnCode::BadUserNamePassword | ConnectReturnCode::NotAuthorized,
        ) => "not authorised; check mqtt.username and its password, or the client certificate".to_owned(),
        ConnectionError::Tls(rumqttc::TlsError::Io(error))
        | ConnectionError::MqttState(StateError::Deserialization(rumqttc::Error::Io(error)))
        | ConnectionError::Io(error) => tls::explain(&error).unwrap_or_else(|| error.to_string()),
        other => other.to_string(),
    }
}
