//! The MQTT output. One task owns the connection, and never waits for it or for the disk.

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
use rumqttc::{LastWill, QoS};
pub use tls::client_config as tls_config;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, timeout_at};
use tracing::{info, warn};

use self::commands::{Commands, Reply};
use self::delivery::Delivery;
use self::discovery::Discovery;
use self::link::{Link, News};
use self::notices::Notices;
use self::outbox::{Kind, Outbox, Record};
use self::thinning::Thinning;
use self::topics::{Topics, availability};
use crate::config;
use crate::hub::{Change, MqttHealth, Problem};
use crate::model::EventKind;
use crate::port::Access;
use crate::shutdown::Shutdown;

const TICK: Duration = Duration::from_millis(200);
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// A connection that ends sooner than this does not reset the backoff.
const STEADY_AFTER: Duration = Duration::from_secs(5);
const DEAF_TIME: Duration = Duration::from_secs(600);
const FAREWELL_TIME: Duration = Duration::from_secs(2);

/// What a published message is, and so what to do when it is acknowledged or lost.
enum Cargo {
    Live { record: Record, is_stored: bool },
    Replay(Kind, i64),
    Notice,
    Reply(Reply),
}

pub struct Uplink {
    config: config::Mqtt,
    topics: Topics,
    health: Arc<MqttHealth>,
    link: Option<Link<Cargo>>,
    /// `None` while the link is still connecting.
    connected_at: Option<Instant>,
    retry: (Duration, Instant),
    /// `None` once subscribed.
    subscribe_at: Option<Instant>,
    subscription_problem: Problem,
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
        Ok(Self {
            delivery: Delivery::new(Outbox::open(
                data_dir.join(format!("outbox-{gateway}.sqlite")),
                config.outbox_size,
                Arc::clone(&health),
            )?),
            thinning: Thinning::new(config.publish_interval, batteries.len()),
            commands: Commands::new(&batteries, config.allow_writes, topics.clone()),
            notices: Notices::new(batteries, discovery),
            link: None,
            connected_at: None,
            retry: (FIRST_RETRY, Instant::now()),
            subscribe_at: None,
            subscription_problem: Problem::default(),
            outbox_recoveries: health.outbox_recoveries.get(),
            config,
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
                news = news(&mut self.link) => self.hear(news),
                batch = self.delivery.fetched() => self.link.iter().zip([batch]).for_each(|(link, batch)| self.delivery.queue_replay(batch, link)),
                () = self.commands.follow() => {}
            }
            if let Some(link) = self.link.as_mut().filter(|_| self.connected_at.is_some()) {
                self.notices.send(link, &self.topics);
                self.commands.send(link);
                self.delivery.send(link, &self.topics);
            }
        }
        while let Ok(change) = changes.try_recv() {
            self.take(change);
        }
        self.say_farewell().await;
        self.take_back_flights();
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
        let now = Instant::now();
        self.delivery.tick(self.link.as_mut());
        self.subscribe_if_due();
        // A file that could not be used for a while may hold records that the replay has passed over.
        if std::mem::replace(&mut self.outbox_recoveries, self.health.outbox_recoveries.get()) != self.outbox_recoveries
        {
            self.delivery.rewind();
        }
        match &self.link {
            Some(link) if link.is_dead(now) => self.lose("the broker has stopped acknowledging"),
            None if now >= self.retry.1 => {
                let will = LastWill::new(self.topics.status(), availability(false), QoS::AtLeastOnce, true);
                match Link::connect(&self.config, will) {
                    Ok(link) => self.link = Some(link),
                    Err(error) => self.lose(&error),
                }
            }
            _ => {}
        }
    }

    fn hear(&mut self, news: News<Cargo>) {
        let Some(link) = &mut self.link else { return };
        match news {
            News::Connected => {
                self.subscribe_at = self.subscribe_at.max(Some(Instant::now()));
                self.notices.repeat_all();
                self.thinning.reset_all();
                self.connected_at = Some(Instant::now());
                self.health.connects.add(1);
                self.health.problem.clear();
                info!(broker = %self.config.url(), "connected");
                self.subscribe_if_due();
            }
            News::Acknowledged(flight) => {
                self.health.published.add(1);
                self.delivery.acknowledged(&flight);
            }
            News::Message(message) if self.notices.birth_topic().as_ref() == Some(&message.topic) => {
                if message.payload == availability(true) {
                    self.notices.repeat_discovery();
                    self.thinning.reset_all();
                }
            }
            News::Message(message) => self.commands.receive(message, link),
            News::PastBarrier => self.commands.release(),
            News::SubscriptionRefused => {
                if self.subscription_problem.raise("refused") {
                    warn!("the broker refused a subscription; allow this user to read {}", self.topics.commands());
                }
            }
            News::Oversized => {
                // Straight after subscribing it is a retained one, which would end every connection.
                if self.connected_at.is_some_and(|at| at.elapsed() < STEADY_AFTER) {
                    self.subscribe_at = Some(Instant::now() + DEAF_TIME);
                    warn!("commands are ignored for now; clear any retained message on {}", self.topics.commands());
                }
                self.lose("a message of more than 1 MiB came in");
            }
            News::Lost(error) => self.lose(&error),
        }
    }

    fn subscribe_if_due(&mut self) {
        if let Some(link) = self.link.as_mut().filter(|_| self.connected_at.is_some())
            && self.subscribe_at.take_if(|at| *at <= Instant::now()).is_some()
        {
            link.subscribe(self.topics.commands());
            self.notices.birth_topic().into_iter().for_each(|topic| link.subscribe(topic));
        }
    }

    fn lose(&mut self, error: &str) {
        if self.health.problem.raise(error) {
            warn!(broker = %self.config.url(), "not connected: {error}");
        }
        self.take_back_flights();
        self.delivery.disconnected();
        self.commands.disconnected();
        let was_steady = self.connected_at.take().is_some_and(|at| at.elapsed() >= STEADY_AFTER);
        let wait = if was_steady { FIRST_RETRY } else { (self.retry.0 * 2).min(LONGEST_RETRY) };
        // Jitter keeps a fleet from coming back all at once.
        self.retry = (wait, Instant::now() + wait.mul_f64(0.5 + fastrand::f64() / 2.0));
    }

    fn take_back_flights(&mut self) {
        for mut flight in self.link.take().map(|mut link| std::mem::take(&mut link.flights)).unwrap_or_default() {
            self.delivery.store_live(&mut flight.cargo);
            if let Cargo::Reply(reply) = flight.cargo {
                self.commands.send_again(reply);
            }
        }
    }

    /// Publishes `offline`. If the broker does not confirm that in time, the last will says it instead.
    async fn say_farewell(&mut self) {
        let deadline = Instant::now() + FAREWELL_TIME;
        self.notices.stop();
        // With the ports gone, each command fails at once, and gets its reply.
        let _ = timeout_at(deadline, self.commands.finish()).await;
        while let Some(link) = self.link.as_mut().filter(|_| self.connected_at.is_some()) {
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

async fn news(link: &mut Option<Link<Cargo>>) -> News<Cargo> {
    match link {
        Some(link) => link.news().await,
        None => std::future::pending().await,
    }
}
