//! The `command` topic. A command runs at most once, soon or never, and always gets a reply.

mod history;
pub mod message;
mod replies;
mod retain_check;
mod ticket;
mod worker;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

pub use replies::CommandReply;
use tokio::sync::mpsc;
use tokio::time::Instant;

use self::history::{History, RunState};
use self::replies::Replies;
use self::retain_check::{Flag, RetainCheck};
use self::ticket::{READ_LIFETIME, Ticket, WRITE_LIFETIME};
use self::worker::{Order, Update};
use super::link::{Link, Message};
use super::topics::Topics;
use crate::config::MqttVersion;
use crate::hub::Site;
use crate::port::Handles;

/// No battery has a dot in its name, so this one's topic is unused.
const NO_BATTERY: &str = ".";
const RETAINED: &str =
    "a retained command is never run; clear it, and publish it without the retain flag";

pub struct Commands {
    pub replies: Replies,
    handles: Arc<Handles>,
    allow_writes: bool,
    topics: Topics,
    retain_check: RetainCheck,
    history: History,
    /// One for each port, started at its first command.
    workers: HashMap<Arc<str>, mpsc::Sender<Order>>,
    updates: (mpsc::Sender<Update>, mpsc::Receiver<Update>),
}

impl Commands {
    pub fn new(handles: Arc<Handles>, allow_writes: bool, topics: Topics) -> Self {
        let (replies, retain_check, history, workers) = Default::default();
        Self {
            replies,
            handles,
            allow_writes,
            topics,
            retain_check,
            history,
            workers,
            updates: mpsc::channel(64),
        }
    }

    /// The worker of a port that is gone ends once it has answered its commands.
    pub fn follow_site(&mut self, site: &Site) {
        self.workers
            .retain(|path, _| site.ports.iter().any(|port| port.path == *path));
    }

    pub fn receive<K>(&mut self, message: Message, link: &mut Link<K>) {
        // An empty message is how a retained one is cleared.
        let Some(battery) = self
            .topics
            .commanded(&message.topic)
            .filter(|_| !message.payload.is_empty())
        else {
            return;
        };
        if message.retain && !self.retain_check.is_idle() {
            return self.retain_check.hear_retained(battery, &message.payload);
        }
        let channel = self.handles.get(battery).map_or(1, |device| device.channel);
        let ticket = match message::parse(&message.payload, channel) {
            (id, Ok(command)) => Ticket {
                battery: battery.into(),
                id,
                command,
                received_at: Instant::now(),
            },
            (id, Err(error)) => {
                return self.queue(
                    battery,
                    "reply",
                    message::reply(&id, &Err(error.into())),
                    READ_LIFETIME,
                );
            }
        };
        if message.retain {
            self.refuse(&ticket, RETAINED.to_owned());
        } else if link.version() == MqttVersion::V5 {
            self.run(&ticket);
        } else if self.retain_check.is_full() {
            self.refuse(&ticket, worker::BUSY.to_owned());
        } else {
            self.retain_check.hold(ticket, message.payload);
            link.subscribe(&self.topics.commands());
            link.barrier(&self.topics.of(NO_BATTERY, "command"));
        }
    }

    /// The broker has answered the barrier of the oldest command that is held.
    pub fn release(&mut self) {
        match self.retain_check.release() {
            Some((ticket, Flag::Retained)) => self.refuse(&ticket, RETAINED.to_owned()),
            Some((ticket, Flag::NotSeen)) => self.run(&ticket),
            None => {}
        }
    }

    pub fn disconnected(&mut self) {
        while let Some((ticket, _)) = self.retain_check.release() {
            self.refuse(
                &ticket,
                "the connection was lost before the command ran; send it again".to_owned(),
            );
        }
    }

    /// Takes in what a running command reports. Cancel-safe.
    pub async fn follow(&mut self) {
        match self.updates.1.recv().await {
            Some(Update::Progress(ticket, done, total)) => {
                let progress = serde_json::json!({ "id": ticket.id, "done": done, "total": total });
                self.queue(
                    &ticket.battery,
                    "progress",
                    progress.to_string(),
                    READ_LIFETIME,
                );
            }
            Some(Update::Finished(ticket, reply)) => {
                self.history.finished(&ticket, &reply);
                self.queue(&ticket.battery, "reply", reply, ticket.lifetime());
            }
            None => {}
        }
    }

    /// Waits for the replies of all commands that were started.
    pub async fn finish(&mut self) {
        self.disconnected();
        while self.history.is_any_running() {
            self.follow().await;
        }
    }

    fn run(&mut self, ticket: &Ticket) {
        match self.history.find(ticket) {
            // The one reply is still to come.
            Some(RunState::Running) => {}
            Some(RunState::Finished { reply, .. }) => {
                self.queue(&ticket.battery, "reply", reply, ticket.lifetime())
            }
            None => match self.start(ticket) {
                Ok(()) => self.history.started(ticket),
                Err(error) => self.refuse(ticket, error),
            },
        }
    }

    fn start(&mut self, ticket: &Ticket) -> Result<(), String> {
        let device = self
            .handles
            .get(&ticket.battery)
            .ok_or("no battery has that name")?;
        if ticket.is_write() && !self.allow_writes {
            return Err("writes are off; set mqtt.allow_writes = true".to_owned());
        }
        let order = Order {
            ticket: ticket.clone(),
            checked: ticket.command.check(&device)?,
        };
        let worker = self
            .workers
            .entry(device.port_path())
            .or_insert_with(|| worker::spawn(self.updates.0.clone()));
        worker.try_send(order).map_err(|_| worker::BUSY.to_owned())
    }

    fn refuse(&mut self, ticket: &Ticket, error: String) {
        let reply = worker::conclude(ticket, &Err(error.into()));
        self.queue(&ticket.battery, "reply", reply, WRITE_LIFETIME);
    }

    fn queue(&mut self, battery: &str, leaf: &str, payload: String, lifetime: Duration) {
        let message = Message::new(self.topics.of(battery, leaf), payload);
        self.replies.push(CommandReply {
            message,
            expires_at: Instant::now() + lifetime,
        });
    }
}
