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
mod publish_interval;
mod report;
mod retained;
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
use tokio::time::{Instant, MissedTickBehavior, timeout_at};

use self::broker::{Broker, Subscriptions};
use self::clock::ClockWatch;
use self::commands::{CommandReply, Commands};
use self::delivery::{Delivery, Live};
use self::discovery::Discovery;
use self::echo::EchoCheck;
use self::hang_ups::HangUps;
use self::link::{Link, Message, Priority};
use self::outbox::{Kind, Outbox, Record};
use self::publish_interval::RateLimit;
use self::report::Report;
use self::retained::{RetainedTopic, RetainedTopics};
use self::topics::{Topics, availability};
use crate::config;
use crate::hub::{BatteryId, Change, Hub, MqttHealth, Site};
use crate::model::{Event, EventKind, Sample};
use crate::port::Handles;

const TICK: Duration = Duration::from_millis(200);
const FAREWELL_TIME: Duration = Duration::from_secs(2);

/// What a published message is, and so what to do when it is acknowledged, refused or lost.
enum MessageKind {
    Live(Live),
    Backlog(Record),
    Retained(RetainedTopic),
    Discovery(discovery::Part),
    Reply(CommandReply),
}

impl MessageKind {
    fn live(&self) -> Option<&Live> {
        if let Self::Live(live) = self {
            Some(live)
        } else {
            None
        }
    }

    fn live_mut(&mut self) -> Option<&mut Live> {
        if let Self::Live(live) = self {
            Some(live)
        } else {
            None
        }
    }
}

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
            broker: Broker::new(config, will, Arc::clone(&health)),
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
        Handover {
            deletions: self.stop().await,
            changes,
        }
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

    /// Sends what the link has room for, the most urgent first.
    fn send(&mut self) {
        let may_subscribe = self.broker.may_subscribe();
        let Some(link) = self.broker.link() else {
            return;
        };
        self.retained.send(link);
        send_replies(&mut self.commands, link);
        if self.hang_ups.holds_back(link) {
            return;
        }
        self.delivery.send_events(link);
        link.max_bulk_messages = self.hang_ups.max_bulk_messages();
        self.delivery.send_backlog(Kind::Event, link);
        if self.delivery.has_held_readings() {
            // Live readings want more than the link has, and must not shut everything else out.
            link.max_bulk_messages = link.max_bulk_messages.min(link.bulk_share());
            send_bulk(&mut self.delivery, &mut self.discovery, link);
        }
        if let Some(topic) = self.delivery.next_state_topic().filter(|_| may_subscribe) {
            self.echo.start_if_due(topic, link);
        }
        self.delivery.send_readings(link);
        send_bulk(&mut self.delivery, &mut self.discovery, link);
    }

    fn take(&mut self, change: Change) {
        // A record that is made after the clock was set must not be corrected.
        self.watch_clock();
        self.follow_site();
        match change {
            Change::Reading(battery, sample) => self.take_reading(battery, &sample),
            Change::Event(battery, event) => self.take_event(battery, &event),
        }
    }

    fn take_reading(&mut self, battery: BatteryId, sample: &Sample) {
        let lifetime = sample.stale_after + self.publish_interval;
        if let Some(discovery) = &mut self.discovery {
            discovery.note_reading(battery, &sample.reading, lifetime);
        }
        if self.rate_limit.admits(battery, sample) {
            let expiry =
                Some(self.state_expiry.unwrap_or(lifetime)).filter(|expiry| !expiry.is_zero());
            let live = self.live(Kind::Reading, battery, &sample.battery.name, sample);
            self.delivery.add(Live {
                stale_at: sample.read_at + sample.stale_after,
                expiry,
                ..live
            });
        }
    }

    fn take_event(&mut self, battery: BatteryId, event: &Event) {
        if let EventKind::Online | EventKind::Offline { .. } = event.kind {
            self.retained
                .set_online(battery, event.kind == EventKind::Online);
        }
        if let EventKind::Offline { .. } = event.kind {
            self.rate_limit.reset(battery);
            self.delivery.went_offline(battery);
            self.report.forget(&self.topics.of(&event.battery, "state"));
        }
        let live = self.live(Kind::Event, battery, &event.battery, event);
        self.delivery.add(live);
    }

    fn live(
        &mut self,
        kind: Kind,
        battery: BatteryId,
        name: &Arc<str>,
        message: &impl serde::Serialize,
    ) -> Live {
        // These types have no map with odd keys, which is the only way for serialising to fail.
        let record = self.delivery.outbox.record(
            kind,
            Arc::clone(name),
            serde_json::to_string(message).unwrap_or_default(),
        );
        let now = Instant::now();
        Live {
            record,
            battery,
            made_at: now,
            stale_at: now,
            expiry: None,
            is_stored: false,
        }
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

    fn watch_clock(&mut self) {
        match self.clock.step() {
            Some(step) if step.is_correction() => {
                tracing::info!("the clock was set, so the times of unsent messages are corrected");
                self.delivery.correct_times(step, self.broker.link());
            }
            Some(_) => self.delivery.outbox.freeze_times(),
            None => {}
        }
    }

    /// Publishes `offline`. If the broker does not confirm that in time, the last will says it
    /// instead. Returns the topics that are still to be deleted.
    async fn stop(mut self) -> BTreeSet<String> {
        let deadline = Instant::now() + FAREWELL_TIME;
        // With the ports gone, each command fails at once, and gets its reply.
        let _ = timeout_at(deadline, self.commands.finish()).await;
        self.retained.stop();
        let mut is_confirmed = false;
        while let Some(link) = self.broker.link() {
            send_replies(&mut self.commands, link);
            self.delivery.send_events(link);
            self.delivery.send_readings(link);
            self.retained.send(link);
            is_confirmed = link.unsettled().next().is_none() && self.retained.is_idle();
            if is_confirmed {
                break;
            }
            let Ok(event) = timeout_at(deadline, self.broker.next_event()).await else {
                break;
            };
            self.hear(event);
        }
        match self.broker.into_link() {
            Some(link) if is_confirmed => link.disconnect(deadline - Instant::now()).await,
            Some(link) => self
                .delivery
                .give_up(
                    link.close()
                        .into_iter()
                        .filter_map(|message| match message.kind {
                            MessageKind::Live(live) => Some(live),
                            _ => None,
                        }),
                ),
            None => {}
        }
        self.delivery.close().await;
        self.retained.deletions
    }
}

fn send_replies(commands: &mut Commands, link: &mut Link<MessageKind>) {
    while link.has_room()
        && let Some(reply) = commands.replies.pop()
    {
        link.publish(
            reply.message.clone(),
            Priority::Live,
            MessageKind::Reply(reply),
        );
    }
}

/// A battery that Home Assistant may not know yet goes ahead of the backlog, and all other
/// discovery behind it.
fn send_bulk(
    delivery: &mut Delivery,
    discovery: &mut Option<Discovery>,
    link: &mut Link<MessageKind>,
) {
    delivery.send_probes(link);
    if !discovery
        .as_mut()
        .is_some_and(|discovery| discovery.send(link, false))
    {
        delivery.send_backlog(Kind::Reading, link);
        discovery
            .as_mut()
            .map(|discovery| discovery.send(link, true));
    }
}
