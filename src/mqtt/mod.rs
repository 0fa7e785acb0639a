//! The MQTT output. One task owns the connection, and never waits for it or for the disk.

mod answers;
mod broker;
mod clock;
mod commands;
mod delivery;
mod discovery;
mod echo;
mod hang_ups;
mod intake;
mod link;
mod message_kind;
mod outbox;
mod publish_interval;
mod replay_rate;
mod report;
mod retained;
mod sending;
pub mod sparkplug;
mod tls;
mod topics;

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

#[cfg(any(test, feature = "fuzzing"))]
pub use commands::message::parse as parse_command;
pub use tls::client_config as tls_config;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::MissedTickBehavior;

use self::broker::{Broker, Subscriptions};
use self::clock::ClockWatch;
use self::commands::Commands;
use self::delivery::Delivery;
use self::discovery::Discovery;
use self::echo::EchoCheck;
use self::hang_ups::HangUps;
use self::link::Message;
use self::message_kind::MessageKind;
use self::outbox::Outbox;
use self::publish_interval::RateLimit;
use self::report::Report;
use self::retained::RetainedTopics;
use self::topics::{Topics, availability};
use crate::config;
use crate::hub::{Change, Hub, MqttHealth, Site};
use crate::port::Handles;

const TICK: Duration = Duration::from_millis(200);

/// What an uplink leaves to the next, when a reload replaces it.
pub struct Handover {
    changes: mpsc::Receiver<Change>,
    deletions: BTreeSet<String>,
}

impl Handover {
    pub fn new(changes: mpsc::Receiver<Change>) -> Self {
        Self {
            changes,
            deletions: BTreeSet::new(),
        }
    }
}

#[derive(Default)]
pub struct Stop {
    /// Whether the batteries are also removed from Home Assistant.
    pub removes_discovery: bool,
    /// Whether the next uplink uses other topics on the same broker, and must delete the old ones.
    pub leaves_topics: bool,
}

pub struct Uplink {
    site: watch::Receiver<Arc<Site>>,
    topics: Topics,
    publish_interval: Duration,
    state_expiry: Option<Duration>,
    health: Arc<MqttHealth>,
    broker: Broker<MessageKind>,
    rate_limit: RateLimit,
    delivery: Delivery,
    retained: RetainedTopics,
    discovery: Option<Discovery>,
    commands: Commands,
    echo: EchoCheck,
    hang_ups: HangUps,
    clock: ClockWatch,
    report: Report,
    /// The health counters as they were last seen.
    outbox_recoveries: u64,
    dropped_events: u64,
}

impl Uplink {
    pub fn new(
        config: config::Mqtt,
        hub: &Hub,
        handles: Arc<Handles>,
        data_dir: &Path,
        health: Arc<MqttHealth>,
    ) -> io::Result<Self> {
        let gateway = &hub.gateway;
        let topics = Topics::new(&config.topic_prefix, gateway);
        let outbox_path = data_dir.join(format!("outbox-{gateway}.sqlite"));
        let outbox = Outbox::open(outbox_path, config.outbox_size, Arc::clone(&health))?;
        let discovery = config
            .home_assistant
            .clone()
            .map(|prefix| Discovery::new(prefix, gateway, topics.clone()));
        let will = Message::retained(topics.status(), availability(false));
        let mut site = hub.watch_site();
        site.mark_changed();
        Ok(Self {
            site,
            topics: topics.clone(),
            publish_interval: config.publish_interval,
            state_expiry: config.state_expiry,
            rate_limit: RateLimit::new(config.publish_interval),
            delivery: Delivery::new(outbox, topics.clone(), config.replay_rate),
            retained: RetainedTopics::new(topics.clone()),
            discovery,
            commands: Commands::new(handles, config.allow_writes, topics),
            echo: EchoCheck::new(config.publish_interval, Arc::clone(&health)),
            hang_ups: HangUps::default(),
            clock: ClockWatch::new(),
            report: Report::new(Arc::clone(&health)),
            broker: Broker::new(config, Arc::new(move || will.clone()), Arc::clone(&health)),
            outbox_recoveries: 0,
            dropped_events: 0,
            health,
        })
    }

    pub async fn run(
        mut self,
        Handover {
            mut changes,
            deletions,
        }: Handover,
        mut stop: oneshot::Receiver<Stop>,
    ) -> Handover {
        self.retained.delete(deletions);
        // A near broker can answer before the first tick, and must then get the subscriptions.
        self.follow_site();
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let how = loop {
            tokio::select! {
                biased;
                _ = ticks.tick() => self.tick(changes.is_empty()),
                Some(change) = changes.recv() => self.take(change),
                how = &mut stop => break how.unwrap_or_default(),
                () = self.delivery.receive_backlog() => {}
                () = self.commands.follow() => {}
                event = self.broker.next_event() => self.hear(event),
            }
            self.send();
        };
        while let Ok(change) = changes.try_recv() {
            self.take(change);
        }
        self.watch_clock();
        self.follow_site();
        if let Some(discovery) = self.discovery.as_mut().filter(|_| how.removes_discovery) {
            self.retained
                .delete(discovery.follow_site(&Site::default()));
        }
        let left = how.leaves_topics.then(|| self.retained.names());
        let mut deletions = self.stop().await;
        deletions.extend(left.into_iter().flatten());
        Handover { deletions, changes }
    }

    /// Takes in the batteries that a reload has added, changed or removed.
    fn follow_site(&mut self) {
        if !self.site.has_changed().unwrap_or(false) {
            return;
        }
        let site = Arc::clone(&self.site.borrow_and_update());
        if self.retained.follow_site(&site) {
            self.report.forget_all();
        }
        self.retained.delete(
            self.discovery
                .iter_mut()
                .flat_map(|discovery| discovery.follow_site(&site)),
        );
        self.rate_limit.follow_site(&site);
        self.commands.follow_site(&site);
        let birth = self.discovery.as_ref().map(Discovery::birth_topic);
        self.broker.set_subscriptions(Subscriptions {
            filters: [self.topics.commands()]
                .into_iter()
                .chain(birth.clone())
                .collect(),
            topics: site
                .batteries
                .iter()
                .map(|battery| self.topics.of(&battery.name, "command"))
                .chain(birth)
                .collect(),
        });
    }

    /// `is_caught_up` is whether the hub's queue is empty.
    fn tick(&mut self, is_caught_up: bool) {
        self.watch_clock();
        self.follow_site();
        let is_held = self.delivery.tick(self.broker.link());
        self.report.state(is_held, self.broker.link().as_deref());
        self.report.show_refusal();
        self.report.queue_drops();
        // A file that could not be used for a while may hold records that the replay has passed
        // over.
        let recoveries = self.health.outbox_recoveries.get();
        if std::mem::replace(&mut self.outbox_recoveries, recoveries) != recoveries {
            self.delivery.rewind();
        }
        let dropped_events = self.health.dropped_from_queue.events.get();
        if is_caught_up
            && std::mem::replace(&mut self.dropped_events, dropped_events) != dropped_events
        {
            self.retained.refresh();
        }
        if let Some(link) = self.broker.link() {
            self.retained.tick(link.limits.has_retain);
            self.echo.tick(link);
            if link.is_prompt() {
                self.delivery
                    .take_missed()
                    .into_iter()
                    .for_each(|battery| self.rate_limit.reset(battery));
            }
        }
        if let Some(loss) = self.broker.tick() {
            self.hear(loss);
        }
    }
}
