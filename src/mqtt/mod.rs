//! The MQTT output. One task owns the connection, and never waits for it or for the disk.

mod broker;
mod commands;
mod delivery;
mod discovery;
mod link;
mod notices;
mod outbox;
mod pace;
mod thinning;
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

use self::broker::Broker;
use self::commands::{Commands, Reply};
use self::delivery::Delivery;
use self::discovery::Discovery;
use self::link::{Flight, News};
use self::notices::Notices;
use self::outbox::{Kind, Outbox, Record};
use self::thinning::Thinning;
use self::topics::Topics;
use crate::config;
use crate::hub::{Change, MqttHealth};
use crate::model::EventKind;
use crate::port::Access;
use crate::shutdown::Shutdown;

const TICK: Duration = Duration::from_millis(200);
const FAREWELL_TIME: Duration = Duration::from_secs(2);

/// What a published message is, and so what to do when it is acknowledged or lost.
enum Cargo {
    Live { record: Record, waiting_since: Instant, is_stored: bool },
    Replay(Kind, i64),
    Notice,
    Reply(Reply),
}

pub struct Uplink {
    topics: Topics,
    health: Arc<MqttHealth>,
    broker: Broker<Cargo>,
    outbox_recoveries: u64,
    thinning: Thinning,
    delivery: Delivery,
    notices: Notices,
    commands: Commands,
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
        let discovery = config.home_assistant.clone().map(|prefix| Discovery { prefix, gateway: gateway.to_owned() });
        let outbox_path = data_dir.join(format!("outbox-{gateway}.sqlite"));
        let filters = [topics.commands()].into_iter().chain(discovery.as_ref().map(Discovery::birth_topic)).collect();
        Ok(Self {
            delivery: Delivery::new(Outbox::open(outbox_path, config.outbox_size, Arc::clone(&health))?),
            thinning: Thinning::new(config.publish_interval, batteries.len()),
            commands: Commands::new(&batteries, config.allow_writes, topics.clone()),
            notices: Notices::new(batteries, discovery),
            broker: Broker::new(config, topics.status(), filters, Arc::clone(&health)),
            outbox_recoveries: 0,
            topics,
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
                _ = ticks.tick() => self.tick(),
                Some(change) = changes.recv() => self.take(change),
                () = &mut stop => break,
                news = self.broker.news() => self.hear(news),
                batch = self.delivery.fetched() => self.delivery.queue_replay(batch, self.broker.link()),
                () = self.commands.follow() => {}
            }
            if let Some(link) = self.broker.link() {
                self.notices.send(link, &self.topics);
                self.commands.send(link);
                self.delivery.send(link, &self.topics);
            }
        }
        while let Ok(change) = changes.try_recv() {
            self.take(change);
        }
        self.say_farewell().await;
        self.broker.close().into_iter().for_each(|flight| self.take_back(flight));
        self.delivery.close();
    }

    fn take(&mut self, change: Change) {
        let (kind, battery, payload) = match change {
            Change::Reading(index, sample) => {
                self.notices.note_reading(index, &sample.reading);
                if !self.thinning.admits(index, &sample) {
                    return;
                }
                (Kind::Reading, Arc::clone(&sample.battery.name), serde_json::to_string(&sample))
            }
            Change::Event(index, event) => {
                if let EventKind::Online | EventKind::Offline { .. } = event.kind {
                    self.notices.set_online(index, event.kind == EventKind::Online);
                }
                if let EventKind::Offline { .. } = event.kind {
                    self.thinning.reset(index);
                }
                (Kind::Event, Arc::clone(&event.battery), serde_json::to_string(&event))
            }
        };
        // These types have no map with odd keys, which is the only way for serialising to fail.
        self.delivery.add(kind, battery, payload.unwrap_or_default());
    }

    fn tick(&mut self) {
        self.delivery.tick(self.broker.link());
        // A file that could not be used for a while may hold records that the replay has passed over.
        let recoveries = self.health.outbox_recoveries.get();
        if std::mem::replace(&mut self.outbox_recoveries, recoveries) != recoveries {
            self.delivery.rewind();
        }
        if let Err(error) = self.broker.tick() {
            self.lose(&error);
        }
    }

    fn hear(&mut self, news: News<Cargo>) {
        match (news, self.broker.link()) {
            (News::Connected, _) => {
                self.notices.repeat_all();
                self.thinning.reset_all();
            }
            (News::Acknowledged(flight), _) => self.delivery.acknowledged(&flight),
            (News::Message(message), _) if self.notices.is_birth(&message) => {
                self.notices.repeat_discovery();
                self.thinning.reset_all();
            }
            (News::Message(message), Some(link)) => self.commands.receive(message, link),
            (News::PastBarrier, _) => self.commands.release(),
            (News::Lost(error), _) => self.lose(&error),
            _ => {}
        }
    }

    fn lose(&mut self, error: &str) {
        self.broker.lose(error).into_iter().for_each(|flight| self.take_back(flight));
        self.delivery.disconnected();
        self.commands.disconnected();
    }

    fn take_back(&mut self, mut flight: Flight<Cargo>) {
        self.delivery.store_live(&mut flight.cargo);
        if let Cargo::Reply(reply) = flight.cargo {
            self.commands.send_again(reply);
        }
    }

    /// Publishes `offline`. If the broker does not confirm that in time, the last will says it instead.
    async fn say_farewell(&mut self) {
        let deadline = Instant::now() + FAREWELL_TIME;
        self.notices.stop();
        // With the ports gone, each command fails at once, and gets its reply.
        let _ = timeout_at(deadline, self.commands.finish()).await;
        while let Some(link) = self.broker.link() {
            self.commands.send(link);
            self.delivery.send_live(link, &self.topics);
            self.notices.send(link, &self.topics);
            if link.flights.is_empty() && self.notices.is_idle() {
                link.disconnect();
            }
            match timeout_at(deadline, link.news()).await {
                Ok(News::Acknowledged(flight)) => self.delivery.acknowledged(&flight),
                Ok(News::Lost(_) | News::Oversized) | Err(_) => return,
                Ok(_) => {}
            }
        }
    }
}
