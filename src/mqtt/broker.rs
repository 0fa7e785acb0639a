//! Stays connected and subscribed to the broker: one link after another, with backoff.

use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;
use tracing::{info, warn};

use super::link::{self, InFlight, Link, LinkEvent, Loss, Session, Will};
use crate::backoff::Backoff;
use crate::config::{self, MqttVersion};
use crate::hub::{LossKind, MqttHealth, Problem};

const BACKOFF: Backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(10));
/// A connection that ends sooner than this does not reset the backoff.
const STEADY_AFTER: Duration = Duration::from_secs(5);
/// Two clients with one id throw each other out at least this often.
const SHORT_LIVED: Duration = Duration::from_secs(30);
/// Some brokers hang up on a subscription that the user may not make. After this many, none is made
/// for a while.
const HANG_UPS_TO_STOP_SUBSCRIBING: u8 = 3;
const NO_SUBSCRIPTIONS_FOR: Duration = Duration::from_secs(600);
const KEEP_VERSION_FOR: Duration = Duration::from_secs(3600);

pub enum BrokerEvent<K> {
    Connected,
    Link(LinkEvent<K>),
    /// The messages are those that the broker may not have, the oldest first.
    Lost {
        loss: Loss,
        messages: Vec<InFlight<K>>,
    },
}

/// The topics to subscribe to.
#[derive(Default)]
pub struct Subscriptions {
    pub filters: Vec<String>,
    /// The same topics one by one, for a broker that has no wildcards.
    pub topics: Vec<String>,
}

enum State<K> {
    Waiting {
        until: Instant,
    },
    Connecting(Pin<Box<dyn Future<Output = Result<Session, String>> + Send>>),
    Connected {
        link: Box<Link<K>>,
        since: Instant,
        is_subscribed: bool,
    },
}

pub struct Broker<K> {
    config: Arc<config::Mqtt>,
    will: Will,
    subscriptions: Subscriptions,
    health: Arc<MqttHealth>,
    state: State<K>,
    backoff: Backoff,
    /// Until then, MQTT 5 is not tried again.
    lacks_v5_until: Option<Instant>,
    /// Connections in a row that the other end closed soon and without a word.
    short_lives: u8,
    hang_ups_on_subscribing: u8,
    no_subscriptions_until: Option<Instant>,
    subscription_problem: Problem,
}

impl<K> Broker<K> {
    pub fn new(config: config::Mqtt, will: Will, health: Arc<MqttHealth>) -> Self {
        Self {
            config: Arc::new(config),
            will,
            subscriptions: Subscriptions::default(),
            health,
            state: State::Waiting {
                until: Instant::now(),
            },
            backoff: BACKOFF,
            lacks_v5_until: None,
            short_lives: 0,
            hang_ups_on_subscribing: 0,
            no_subscriptions_until: None,
            subscription_problem: Problem::default(),
        }
    }

    /// The link, while it is connected.
    pub fn link(&mut self) -> Option<&mut Link<K>> {
        if let State::Connected { link, .. } = &mut self.state {
            Some(link)
        } else {
            None
        }
    }

    pub fn set_subscriptions(&mut self, subscriptions: Subscriptions) {
        if let State::Connected {
            link,
            is_subscribed,
            ..
        } = &mut self.state
        {
            *is_subscribed &= match link.limits.has_wildcards {
                true => subscriptions.filters == self.subscriptions.filters,
                false => subscriptions.topics == self.subscriptions.topics,
            };
        }
        self.subscriptions = subscriptions;
    }

    pub fn may_subscribe(&self) -> bool {
        self.no_subscriptions_until < Some(Instant::now())
    }

    /// Returns the loss, if the link had to be given up.
    pub fn tick(&mut self) -> Option<BrokerEvent<K>> {
        self.subscribe_if_due();
        let loss = self.link()?.tick().err()?;
        Some(self.lose(loss))
    }

    /// Connects when that is due. Cancel-safe.
    pub async fn next_event(&mut self) -> BrokerEvent<K> {
        loop {
            match &mut self.state {
                State::Waiting { until } => {
                    tokio::time::sleep_until(*until).await;
                    let (config, will) = (Arc::clone(&self.config), Arc::clone(&self.will));
                    let lacks_v5 = self.lacks_v5_until > Some(Instant::now());
                    let version = config.version.or(lacks_v5.then_some(MqttVersion::V3));
                    self.state = State::Connecting(Box::pin(async move {
                        link::connect(&config, &will, version).await
                    }));
                }
                State::Connecting(connecting) => match connecting.await {
                    Ok(session) => {
                        self.connected(session);
                        return BrokerEvent::Connected;
                    }
                    Err(why) => _ = self.wait_to_retry(&why, false),
                },
                State::Connected { link, .. } => match link.next_event().await {
                    Ok(LinkEvent::Subscribed { is_granted }) => self.subscribed(is_granted),
                    Ok(LinkEvent::Oversized(topic)) => {
                        warn!(
                            topic,
                            "a message of more than 1 MiB is ignored; clear any retained message on its topic"
                        );
                    }
                    Ok(event) => return BrokerEvent::Link(event),
                    Err(loss) => return self.lose(loss),
                },
            }
        }
    }

    pub fn into_link(self) -> Option<Link<K>> {
        if let State::Connected { link, .. } = self.state {
            Some(*link)
        } else {
            None
        }
    }

    /// Gives the link up on purpose. The next one is made after a pause.
    pub fn take_link(&mut self) -> Option<Link<K>> {
        const WHY: &str = "the gateway has closed the connection";
        self.link()?;
        // A problem that is known already is not logged, and this one needs no warning.
        self.health.problem.raise(WHY);
        self.wait_to_retry(WHY, true)
    }

    fn connected(&mut self, session: Session) {
        let now = Instant::now();
        if session.was_hard_to_negotiate {
            self.lacks_v5_until = Some(now + KEEP_VERSION_FOR);
        }
        let link = Box::new(Link::new(session, self.config.keep_alive));
        let version = link.version().name();
        info!(broker = %self.config.url(), version, "connected");
        if !link.limits.has_qos_1 && self.health.connects.get() == 0 {
            warn!("the broker has no QoS 1, so it cannot report a message that it refuses");
        }
        self.state = State::Connected {
            link,
            since: now,
            is_subscribed: false,
        };
        self.subscribe_if_due();
        *self.health.version.lock() = Some(version);
        self.health.connects.add(1);
        self.health.problem.clear();
    }

    fn subscribe_if_due(&mut self) {
        if self.may_subscribe()
            && let State::Connected {
                link,
                is_subscribed: is_subscribed @ false,
                ..
            } = &mut self.state
        {
            let Subscriptions { filters, topics } = &self.subscriptions;
            (if link.limits.has_wildcards {
                filters
            } else {
                topics
            })
            .iter()
            .for_each(|filter| link.subscribe(filter));
            *is_subscribed = true;
        }
    }

    fn subscribed(&mut self, is_granted: bool) {
        if !is_granted && self.subscription_problem.raise("refused") {
            warn!(
                "the broker refused a subscription; for commands, allow this user to read {}",
                self.filters()
            );
        }
    }

    fn lose(&mut self, mut loss: Loss) -> BrokerEvent<K> {
        let life = if let State::Connected { since, .. } = self.state {
            since.elapsed()
        } else {
            Duration::ZERO
        };
        let is_short = loss.kind == LossKind::Closed && life < SHORT_LIVED;
        self.short_lives = if is_short {
            self.short_lives.saturating_add(1)
        } else {
            0
        };
        if self.short_lives > 1 {
            let id = &self.config.client_id;
            loss.why += &format!(
                ". This keeps happening. The cause can be another gateway with the client id {id:?}, a message that the broker refuses, or a bad link"
            );
        }
        self.health.disconnects[loss.kind as usize].add(1);
        self.health.last_disconnect.raise(&loss.why);
        let link = self.wait_to_retry(&loss.why, life >= STEADY_AFTER);
        self.note_hang_up(
            loss.may_be_refusal() && link.as_ref().is_some_and(Link::awaits_subscription),
        );
        BrokerEvent::Lost {
            loss,
            messages: link.map(Link::close).unwrap_or_default(),
        }
    }

    fn note_hang_up(&mut self, was_subscribing: bool) {
        self.hang_ups_on_subscribing = if was_subscribing {
            self.hang_ups_on_subscribing + 1
        } else {
            0
        };
        if self.hang_ups_on_subscribing == HANG_UPS_TO_STOP_SUBSCRIBING {
            (self.hang_ups_on_subscribing, self.no_subscriptions_until) =
                (0, Some(Instant::now() + NO_SUBSCRIPTIONS_FOR));
            warn!(
                "the broker hangs up on subscriptions, so commands are off for 10 minutes; allow {}",
                self.filters()
            );
        }
    }

    /// Returns the link that was given up, if there was one.
    fn wait_to_retry(&mut self, why: &str, was_steady: bool) -> Option<Link<K>> {
        *self.health.version.lock() = None;
        if self.health.problem.raise(why) {
            warn!(broker = %self.config.url(), "the broker is not connected: {why}");
        }
        if was_steady {
            self.backoff.reset();
        }
        // Jitter keeps a fleet from coming back all at once.
        let until = Instant::now()
            + self
                .backoff
                .next_wait()
                .mul_f64(0.5 + fastrand::f64() / 2.0);
        match std::mem::replace(&mut self.state, State::Waiting { until }) {
            State::Connected { link, .. } => Some(*link),
            _ => None,
        }
    }

    fn filters(&self) -> String {
        self.subscriptions.filters.join(" and ")
    }
}
