//! The MQTT output. One task owns the connection, and never waits for it or for the disk.

mod answers;
mod broker;
mod clock;
mod commands;
mod delivery;
mod discovery;
mod echo;
mod hang_ups;
mod link;
mod outbox;
mod rate_limit;
mod report;
mod retained;
mod tls;
mod topics;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

#[cfg(any(test, feature = "fuzzing"))]
pub use commands::message::parse as parse_command;
pub use tls::client_config as tls_config;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, timeout_at};

use self::broker::{Broker, Subscriptions};
use self::clock::ClockWatch;
use self::commands::{Commands, Reply};
use self::delivery::{Delivery, Live};
use self::discovery::Discovery;
use self::echo::EchoCheck;
use self::hang_ups::HangUps;
use self::link::Message;
use self::outbox::{Kind, Outbox, Record};
use self::rate_limit::RateLimit;
use self::report::Report;
use self::retained::{RetainedTopic, RetainedTopics};
use self::topics::{Topics, availability};
use crate::config;
use crate::hub::{Change, MqttHealth};
use crate::model::{Event, EventKind, Sample};
use crate::port::Access;
use crate::shutdown::Shutdown;

const TICK: Duration = Duration::from_millis(200);
const FAREWELL_TIME: Duration = Duration::from_secs(2);

/// What a published message is, and so what to do when it is acknowledged, refused or lost.
enum MessageKind {
    Live(Live),
    Backlog(Record),
    Retained(RetainedTopic),
    Discovery(discovery::Part),
    Reply(Reply),
}

impl MessageKind {
    fn live(&self) -> Option<&Live> {
        if let Self::Live(live) = self { Some(live) } else { None }
    }

    fn live_mut(&mut self) -> Option<&mut Live> {
        if let Self::Live(live) = self { Some(live) } else { None }
    }
}

pub struct Uplink {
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
        gateway: &str,
        data_dir: PathBuf,
        batteries: Vec<Access>,
        health: Arc<MqttHealth>,
    ) -> io::Result<Self> {
        let topics = Topics::new(&config.topic_prefix, gateway);
        let outbox_path = data_dir.join(format!("outbox-{gateway}.sqlite"));
        let outbox = Outbox::open(outbox_path, config.outbox_size, Arc::clone(&health))?;
        let discovery =
            config.home_assistant.clone().map(|prefix| Discovery::new(prefix, gateway, topics.clone(), &batteries));
        let birth = discovery.as_ref().map(Discovery::birth_topic);
        let subscriptions = Subscriptions {
            filters: [topics.commands()].into_iter().chain(birth.clone()).collect(),
            topics: batteries.iter().map(|access| topics.of(&access.config.name, "command")).chain(birth).collect(),
        };
        let will = Message::retained(topics.status(), availability(false));
        Ok(Self {
            publish_interval: config.publish_interval,
            state_expiry: config.state_expiry,
            rate_limit: RateLimit::new(config.publish_interval, batteries.len()),
            delivery: Delivery::new(outbox, topics.clone(), config.replay_rate),
            retained: RetainedTopics::new(batteries.iter().map(|access| Arc::clone(&access.battery)), topics.clone()),
            discovery,
            commands: Commands::new(&batteries, config.allow_writes, topics),
            echo: EchoCheck::new(config.publish_interval, Arc::clone(&health)),
            hang_ups: HangUps::default(),
            clock: ClockWatch::new(),
            report: Report::new(Arc::clone(&health)),
            broker: Broker::new(config, will, subscriptions, Arc::clone(&health)),
            outbox_recoveries: 0,
            dropped_events: 0,
            health,
        })
    }

    pub async fn run(mut self, mut changes: mpsc::Receiver<Change>, mut shutdown: Shutdown) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut stop = std::pin::pin!(shutdown.requested());
        loop {
            tokio::select! {
                biased;
                _ = ticks.tick() => self.tick(changes.is_empty()),
                Some(change) = changes.recv() => self.take(change),
                () = &mut stop => break,
                () = self.delivery.receive_backlog() => {}
                () = self.commands.follow() => {}
                event = self.broker.next_event() => self.hear(event),
            }
            self.send();
        }
        while let Ok(change) = changes.try_recv() {
            self.take(change);
        }
        self.watch_clock();
        self.stop().await;
    }

    /// Sends what the link has room for, the most urgent first.
    fn send(&mut self) {
        let may_subscribe = self.broker.may_subscribe();
        let Some(link) = self.broker.link() else { return };
        self.retained.send(link);
        self.commands.send(link);
        if let Some(topic) = self.delivery.next_state_topic().filter(|_| may_subscribe) {
            self.echo.start_if_due(topic, link);
        }
        self.delivery.send_live(link);
        link.max_bulk_messages = self.hang_ups.max_bulk_messages(link);
        self.delivery.send_probes(link);
        self.delivery.send_backlog(Kind::Event, link);
        if !self.discovery.as_mut().is_some_and(|discovery| discovery.send(link, false)) {
            self.delivery.send_backlog(Kind::Reading, link);
            self.discovery.as_mut().map(|discovery| discovery.send(link, true));
        }
    }

    fn take(&mut self, change: Change) {
        // A record that is made after the clock was set must not be corrected.
        self.watch_clock();
        match change {
            Change::Reading(battery, sample) => self.take_reading(battery, &sample),
            Change::Event(battery, event) => self.take_event(battery, &event),
        }
    }

    fn take_reading(&mut self, battery: usize, sample: &Sample) {
        let lifetime = sample.stale_after + self.publish_interval;
        if let Some(discovery) = &mut self.discovery {
            discovery.note_reading(battery, &sample.reading, lifetime);
        }
        if self.rate_limit.admits(battery, sample) {
            let expiry = Some(self.state_expiry.unwrap_or(lifetime)).filter(|expiry| !expiry.is_zero());
            let live = self.live(Kind::Reading, battery, &sample.battery.name, sample);
            self.delivery.add(Live { stale_at: sample.read_at + sample.stale_after, expiry, ..live });
        }
    }

    fn take_event(&mut self, battery: usize, event: &Event) {
        if let EventKind::Online | EventKind::Offline { .. } = event.kind {
            self.retained.set_online(battery, event.kind == EventKind::Online);
        }
        if let EventKind::Offline { .. } = event.kind {
            self.rate_limit.reset(battery);
            self.delivery.went_offline(battery);
        }
        let live = self.live(Kind::Event, battery, &event.battery, event);
        self.delivery.add(live);
    }

    fn live(&mut self, kind: Kind, battery: usize, name: &Arc<str>, message: &impl serde::Serialize) -> Live {
        // These types have no map with odd keys, which is the only way for serialising to fail.
        let record =
            self.delivery.outbox.record(kind, Arc::clone(name), serde_json::to_string(message).unwrap_or_default());
        let now = Instant::now();
        Live { record, battery, made_at: now, stale_at: now, expiry: None, is_stored: false }
    }

    /// `is_caught_up` is whether the hub's queue is empty.
    fn tick(&mut self, is_caught_up: bool) {
        self.watch_clock();
        let is_held = self.delivery.tick(self.broker.link());
        self.report.state(is_held, self.broker.link().as_deref());
        self.report.end_refusal_if_calm(self.delivery.blocks.has_closed_topic());
        self.report.queue_drops();
        // A file that could not be used for a while may hold records that the replay has passed over.
        let recoveries = self.health.outbox_recoveries.get();
        if std::mem::replace(&mut self.outbox_recoveries, recoveries) != recoveries {
            self.delivery.rewind();
        }
        let dropped_events = self.health.dropped_from_queue.events.get();
        if is_caught_up && std::mem::replace(&mut self.dropped_events, dropped_events) != dropped_events {
            self.retained.refresh();
        }
        if let Some(link) = self.broker.link() {
            self.retained.tick(link.limits.has_retain);
            self.echo.tick(link);
            if link.is_prompt() {
                self.delivery.take_missed().into_iter().for_each(|battery| self.rate_limit.reset(battery));
            }
        }
        if let Some(loss) = self.broker.tick() {
            self.hear(loss);
        }
    }

    fn watch_clock(&mut self) {
        if let Some(lag) = self.clock.was_set() {
            tracing::info!(
                "the clock was set forward by {} s, so the times of unsent messages are corrected",
                lag.as_secs()
            );
            self.delivery.correct_times(lag, self.broker.link());
        }
    }

    /// Publishes `offline`. If the broker does not confirm that in time, the last will says it instead.
    async fn stop(mut self) {
        let deadline = Instant::now() + FAREWELL_TIME;
        // With the ports gone, each command fails at once, and gets its reply.
        let _ = timeout_at(deadline, self.commands.finish()).await;
        self.retained.stop();
        let mut is_confirmed = false;
        while let Some(link) = self.broker.link() {
            self.commands.send(link);
            self.delivery.send_live(link);
            self.retained.send(link);
            is_confirmed = link.unsettled().next().is_none() && self.retained.is_idle();
            if is_confirmed {
                break;
            }
            let Ok(event) = timeout_at(deadline, self.broker.next_event()).await else { break };
            self.hear(event);
        }
        match self.broker.into_link() {
            Some(link) if is_confirmed => link.disconnect(deadline - Instant::now()).await,
            Some(link) => self.delivery.give_up(link.close().into_iter().filter_map(|message| match message.kind {
                MessageKind::Live(live) => Some(live),
                _ => None,
            })),
            None => {}
        }
        self.delivery.close();
    }
}
