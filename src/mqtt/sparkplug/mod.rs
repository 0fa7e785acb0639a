//! The Sparkplug B output: the gateway is an edge node, and each battery is one of its devices.
//!
//! Sparkplug's data has QoS 0, so the broker acknowledges none of it. The link confirms it with a
//! ping in place of that. A reading that is not sent, or not confirmed, within a second goes to the
//! disk, and is later sent as historical.

mod backlog;
mod device;
mod host;
mod intake;
mod keys;
mod payload;
mod reading;
mod sending;
mod session;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, MissedTickBehavior, timeout_at};
use tracing::info;

use self::backlog::Backlog;
use self::host::HostEvent;
#[cfg(any(test, feature = "fuzzing"))]
pub use self::host::{PrimaryHost, asks_for_rebirth};
use self::intake::Device;
use self::reading::Live;
pub use self::session::BdSeq;
use self::session::Session;
use super::TICK;
use super::broker::{Broker, BrokerEvent, Subscriptions};
use super::clock::ClockWatch;
use super::link::{LinkEvent, Message, Priority};
use super::outbox::Outbox;
use super::publish_interval::RateLimit;
use super::replay_rate::ReplayRate;
use crate::config;
use crate::hub::{Change, Hub, MqttHealth, Site};

const FAREWELL_TIME: Duration = Duration::from_secs(2);
/// All births go before any data. So the first NBIRTH waits for the batteries' first readings, but
/// not for longer than this.
const MAX_START_TIME: Duration = Duration::from_secs(8);

/// What must be done when a message is confirmed, or lost.
enum Sent {
    Live(Live),
    /// The id of its record. A DDEATH has one too.
    Historical(i64),
    Other,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The NBIRTH is sent as soon as the host and the batteries are ready.
    Unborn,
    Born,
    RebirthDue,
    /// The primary host has gone, so the connection must end.
    Orphaned,
}

pub struct Node {
    site: watch::Receiver<Arc<Site>>,
    health: Arc<MqttHealth>,
    broker: Broker<Sent>,
    session: Session,
    phase: Phase,
    /// The primary host, with the topic of its STATE.
    host: Option<(String, host::PrimaryHost)>,
    devices: BTreeMap<Arc<str>, Device>,
    /// The devices that have something to send, the one that has waited longest first.
    waiting: VecDeque<Arc<str>>,
    last_alias: u64,
    deadband: f32,
    rate_limit: RateLimit,
    backlog: Backlog,
    replay_rate: ReplayRate,
    clock: ClockWatch,
    outbox_recoveries: u64,
    started_by: Instant,
}

impl Node {
    pub fn new(
        config: config::Sparkplug,
        hub: &Hub,
        data_dir: &Path,
        (health, bd_seq): (Arc<MqttHealth>, BdSeq),
    ) -> io::Result<Self> {
        let path = data_dir.join(format!("sparkplug-{}.sqlite", hub.gateway));
        let outbox = Outbox::open(path, config.broker.outbox_size, Arc::clone(&health))?;
        let session = Session::new(config.group, config.node, bd_seq);
        let state_topic = config.primary_host.as_deref().map(session::state_topic);
        let topics = Vec::from_iter(
            [session.topic("NCMD")]
                .into_iter()
                .chain(state_topic.clone()),
        );
        let (rate_limit, replay_rate) = (
            RateLimit::new(config.broker.publish_interval),
            ReplayRate::new(config.broker.replay_rate),
        );
        let mut broker = Broker::new(config.broker, session.will(), Arc::clone(&health));
        broker.set_subscriptions(Subscriptions {
            filters: topics.clone(),
            topics,
        });
        let mut site = hub.watch_site();
        site.mark_changed();
        Ok(Self {
            site,
            health,
            broker,
            session,
            phase: Phase::Unborn,
            host: state_topic.map(|topic| (topic, Default::default())),
            devices: BTreeMap::new(),
            waiting: Default::default(),
            last_alias: 0,
            deadband: config.cell_deadband_v as f32,
            rate_limit,
            backlog: Backlog::new(outbox),
            replay_rate,
            clock: ClockWatch::new(),
            outbox_recoveries: 0,
            started_by: Instant::now() + MAX_START_TIME,
        })
    }

    /// Returns the hub's queue, so that the node of a new config misses nothing.
    pub async fn run(
        mut self,
        mut changes: mpsc::Receiver<Change>,
        mut stop: oneshot::Receiver<()>,
    ) -> mpsc::Receiver<Change> {
        self.follow_site();
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                biased;
                _ = ticks.tick() => self.tick(),
                Some(change) = changes.recv() => self.take(change),
                _ = &mut stop => break,
                () = self.backlog.receive() => {}
                event = self.broker.next_event() => self.hear(event),
            }
            if self.phase == Phase::Orphaned {
                info!("the primary host is offline, so readings are kept on disk");
                self.leave().await;
            }
            self.send();
        }
        while let Ok(change) = changes.try_recv() {
            self.take(change);
            self.send();
        }
        self.confirm().await;
        self.leave().await;
        self.store_waiting(Duration::ZERO);
        // It only fails after a panic on that thread, which has ended the process.
        let _ = tokio::task::spawn_blocking(|| self.backlog.outbox.close()).await;
        changes
    }

    fn tick(&mut self) {
        self.watch_clock();
        self.follow_site();
        self.store_waiting(intake::STORE_AFTER);
        self.replay_rate.update();
        self.rewind_if_due();
        self.narrow_births();
        self.backlog.outbox.commit();
        if let Some(loss) = self.broker.tick() {
            self.hear(loss);
        }
    }

    fn hear(&mut self, event: BrokerEvent<Sent>) {
        match event {
            BrokerEvent::Connected => self
                .broker
                .link()
                .into_iter()
                .for_each(|link| link.use_qos_0()),
            BrokerEvent::Link(LinkEvent::Acknowledged(message)) => {
                self.health.published.add(1);
                if let Sent::Historical(id)
                | Sent::Live(Live {
                    stored: Some(id), ..
                }) = message.kind
                {
                    self.backlog.remove(id);
                }
            }
            BrokerEvent::Link(LinkEvent::Message(message)) => self.receive(&message),
            BrokerEvent::Link(_) => {}
            BrokerEvent::Lost { messages, .. } => {
                for mut message in messages {
                    if let Sent::Live(live) = &mut message.kind {
                        live.store(&mut self.backlog);
                    }
                }
                self.end_session();
            }
        }
    }

    fn receive(&mut self, message: &Message) {
        let event = match &mut self.host {
            Some((topic, host)) if *topic == message.topic => host.hear(&message.payload),
            // A retained request would come again on each connection.
            _ if message.retain || !host::asks_for_rebirth(&message.payload) => None,
            _ => Some(HostEvent::Started),
        };
        match event {
            _ if self.phase == Phase::Unborn => {}
            Some(HostEvent::Started) => self.phase = Phase::RebirthDue,
            Some(HostEvent::Stopped) => self.phase = Phase::Orphaned,
            None => {}
        }
    }

    /// Waits a moment for the confirmation of what has been sent, so that it is not sent again.
    async fn confirm(&mut self) {
        let deadline = Instant::now() + FAREWELL_TIME;
        while self
            .broker
            .link()
            .is_some_and(|link| link.unsettled().next().is_some())
            && let Ok(event) = timeout_at(deadline, self.broker.next_event()).await
        {
            self.hear(event);
        }
    }

    /// Publishes the NDEATH, and ends the connection.
    async fn leave(&mut self) {
        self.store_unconfirmed(Duration::ZERO);
        self.backlog.outbox.commit();
        if let Some(mut link) = self.broker.take_link() {
            link.publish(self.session.death(), Priority::Live, Sent::Other);
            link.disconnect_with_will(FAREWELL_TIME).await;
        }
        self.end_session();
    }

    fn end_session(&mut self) {
        self.phase = Phase::Unborn;
        self.host
            .iter_mut()
            .for_each(|(_, host)| host.is_online = false);
        self.health.state_held.clear();
        self.backlog.rewind();
    }
}
