//! Stays connected and subscribed to the broker: one link after another, with backoff.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use rumqttc::{LastWill, QoS};
use tokio::time::Instant;
use tracing::{info, warn};

use super::link::{Flight, Link, News};
use super::topics::availability;
use crate::config;
use crate::hub::{MqttHealth, Problem};

const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// A connection that ends sooner than this does not reset the backoff.
const STEADY_AFTER: Duration = Duration::from_secs(5);
const DEAF_TIME: Duration = Duration::from_secs(600);

pub struct Broker<C> {
    config: config::Mqtt,
    will: LastWill,
    filters: Vec<String>,
    health: Arc<MqttHealth>,
    link: Option<Link<C>>,
    /// `None` while the link is still connecting.
    connected_at: Option<Instant>,
    backoff: Duration,
    retry_at: Instant,
    /// `None` once subscribed.
    subscribe_at: Option<Instant>,
    subscription_problem: Problem,
}

impl<C> Broker<C> {
    pub fn new(config: config::Mqtt, status_topic: String, filters: Vec<String>, health: Arc<MqttHealth>) -> Self {
        Self {
            config,
            will: LastWill::new(status_topic, availability(false), QoS::AtLeastOnce, true),
            filters,
            health,
            link: None,
            connected_at: None,
            backoff: FIRST_RETRY,
            retry_at: Instant::now(),
            subscribe_at: None,
            subscription_problem: Problem::default(),
        }
    }

    /// The link, while it is connected.
    pub fn link(&mut self) -> Option<&mut Link<C>> {
        self.link.as_mut().filter(|_| self.connected_at.is_some())
    }

    /// Connects or subscribes if that is due. An error is why the link must be given up.
    pub fn tick(&mut self) -> Result<(), String> {
        self.subscribe_if_due();
        match &self.link {
            Some(link) if link.is_dead(Instant::now()) => return Err("the broker has stopped acknowledging".to_owned()),
            None if Instant::now() >= self.retry_at => {
                self.link = Some(Link::connect(&self.config, self.will.clone())?)
            }
            _ => {}
        }
        Ok(())
    }

    /// Cancel-safe.
    pub async fn news(&mut self) -> News<C> {
        let Some(link) = &mut self.link else { return std::future::pending().await };
        let news = link.news().await;
        match news {
            News::Connected => {
                self.connected_at = Some(Instant::now());
                self.subscribe_at = self.subscribe_at.max(self.connected_at);
                self.subscribe_if_due();
                self.health.connects.add(1);
                self.health.problem.clear();
                info!(broker = %self.config.url(), "connected");
            }
            News::Acknowledged(_) => self.health.published.add(1),
            News::SubscriptionRefused if self.subscription_problem.raise("refused") => {
                warn!("the broker refused a subscription; allow this user to read {}", self.filters.join(" and "));
            }
            News::Oversized => {
                // Straight after subscribing it is a retained one, which would end every connection.
                if !self.is_steady() {
                    self.subscribe_at = Some(Instant::now() + DEAF_TIME);
                    warn!("commands are ignored for now; clear any retained message on {}", self.filters.join(" and "));
                }
                return News::Lost("a message of more than 1 MiB came in".to_owned());
            }
            _ => {}
        }
        news
    }

    /// Gives the link up, and returns what it had not delivered.
    pub fn lose(&mut self, error: &str) -> VecDeque<Flight<C>> {
        if self.health.problem.raise(error) {
            warn!(broker = %self.config.url(), "not connected: {error}");
        }
        self.backoff = if self.is_steady() { FIRST_RETRY } else { (self.backoff * 2).min(LONGEST_RETRY) };
        // Jitter keeps a fleet from coming back all at once.
        self.retry_at = Instant::now() + self.backoff.mul_f64(0.5 + fastrand::f64() / 2.0);
        self.close()
    }

    pub fn close(&mut self) -> VecDeque<Flight<C>> {
        self.connected_at = None;
        self.link.take().map(|mut link| std::mem::take(&mut link.flights)).unwrap_or_default()
    }

    fn is_steady(&self) -> bool {
        self.connected_at.is_some_and(|at| at.elapsed() >= STEADY_AFTER)
    }

    fn subscribe_if_due(&mut self) {
        if let Some(link) = self.link.as_mut().filter(|_| self.connected_at.is_some())
            && self.subscribe_at.take_if(|at| *at <= Instant::now()).is_some()
        {
            self.filters.iter().for_each(|filter| link.subscribe(filter.clone()));
        }
    }
}
