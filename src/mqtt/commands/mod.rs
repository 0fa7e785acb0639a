//! The `command` topic. A command runs once, soon or never, and always gets a reply.

pub mod message;
mod worker;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde_json::Value;
use tokio::sync::mpsc;
use tokio::time::Instant;

use self::worker::{Order, Update};
use super::MessageKind;
use super::link::{Link, Message, Priority};
use super::topics::Topics;
use crate::config::MqttVersion;
use crate::port::Access;
use crate::port::command::{Command, Op};

const MAX_HELD: usize = 64;
const MAX_REMEMBERED: usize = 256;
const MAX_REPLIES: usize = 256;
/// How long a repeat of a command is taken for a redelivery. A reply older than this is not sent either.
const WRITE_MEMORY: Duration = Duration::from_secs(600);
const READ_MEMORY: Duration = Duration::from_secs(5);
/// No name has a dot.
const NO_BATTERY: &str = ".";
const RETAINED: &str = "a retained command is never run; clear it, and publish it without the retain flag";

#[derive(Debug, Clone)]
pub struct Ticket {
    battery: Arc<str>,
    id: Value,
    command: Command,
    received_at: Instant,
}

impl Ticket {
    fn is_write(&self) -> bool {
        matches!(self.command.op, Op::Set { .. })
    }

    fn is_same(&self, other: &Self) -> bool {
        self.battery == other.battery && self.id == other.id
    }

    fn repeats(&self, other: &Self) -> bool {
        self.is_same(other) && self.command == other.command
    }
}

/// A message on the `reply` or `progress` topic.
pub struct Reply {
    topic: String,
    payload: String,
    expires: Instant,
}

/// A command that waits for the broker to show whether it is retained.
struct Held {
    payload: Bytes,
    ticket: Ticket,
    is_retained: bool,
}

pub struct Commands {
    batteries: HashMap<Arc<str>, Access>,
    allow_writes: bool,
    topics: Topics,
    held: VecDeque<Held>,
    /// Each command that was started, and its reply once it has one.
    started: VecDeque<(Ticket, Option<(String, Instant)>)>,
    /// By port, started on demand.
    workers: HashMap<Arc<str>, mpsc::Sender<Order>>,
    updates: (mpsc::Sender<Update>, mpsc::Receiver<Update>),
    replies: VecDeque<Reply>,
}

impl Commands {
    pub fn new(batteries: &[Access], allow_writes: bool, topics: Topics) -> Self {
        let batteries =
            batteries.iter().map(|access| (Arc::clone(&access.battery.identity.name), access.clone())).collect();
        let (held, started, workers, replies) = Default::default();
        Self { batteries, allow_writes, topics, held, started, workers, updates: mpsc::channel(64), replies }
    }

    /// MQTT 5 shows a message's retain flag. MQTT 3.1.1 only shows it in answer to a subscription. So there a command is
    /// held while we subscribe again, until the broker has answered a barrier that we send behind that.
    pub fn receive(&mut self, message: Message, link: &mut Link<MessageKind>) {
        // An empty message is how a retained one is cleared.
        let Some(battery) = self.topics.commanded(&message.topic).filter(|_| !message.payload.is_empty()) else {
            return;
        };
        if message.retain && !self.held.is_empty() {
            // The broker keeps only the last, so those before it may have been retained too.
            let mut own: Vec<_> = self.held.iter_mut().filter(|held| *held.ticket.battery == *battery).collect();
            let suspects = own.iter().rposition(|held| held.payload == message.payload).map_or(0, |last| last + 1);
            return own[..suspects].iter_mut().for_each(|held| held.is_retained = true);
        }
        let access = self.batteries.get(battery);
        let (id, command) = message::parse(&message.payload, access.map_or(1, |access| access.config.channel));
        let ticket = match command {
            Ok(command) => Ticket { battery: battery.into(), id, command, received_at: Instant::now() },
            Err(error) => return self.queue(battery, "reply", message::reply(&id, &Err(error.into())), READ_MEMORY),
        };
        if message.retain {
            self.refuse(&ticket, RETAINED.to_owned());
        } else if link.version() == MqttVersion::V5 {
            self.run(&ticket);
        } else if self.held.len() == MAX_HELD {
            self.refuse(&ticket, worker::BUSY.to_owned());
        } else {
            self.held.push_back(Held { payload: message.payload, ticket, is_retained: false });
            link.subscribe(&self.topics.commands());
            link.barrier(&self.topics.of(NO_BATTERY, "command"));
        }
    }

    /// The broker has answered the oldest held command's barrier.
    pub fn release(&mut self) {
        let Some(Held { ticket, is_retained, .. }) = self.held.pop_front() else { return };
        if is_retained { self.refuse(&ticket, RETAINED.to_owned()) } else { self.run(&ticket) }
    }

    pub fn disconnected(&mut self) {
        for held in std::mem::take(&mut self.held) {
            self.refuse(&held.ticket, "the connection was lost before it ran; send it again".to_owned());
        }
    }

    /// Takes in what a running command reports. Cancel-safe.
    pub async fn follow(&mut self) {
        match self.updates.1.recv().await {
            Some(Update::Progress(ticket, done, total)) => {
                let progress = serde_json::json!({ "id": ticket.id, "done": done, "total": total });
                self.queue(&ticket.battery, "progress", progress.to_string(), READ_MEMORY);
            }
            Some(Update::Finished(ticket, reply)) => {
                // What was read before a write is no longer the answer to a repeat.
                self.started.retain(|(other, reply)| !ticket.is_write() || other.is_write() || reply.is_none());
                let expires = Instant::now() + memory(&ticket);
                let entry = self.started.iter_mut().find(|(other, _)| other.repeats(&ticket));
                entry.into_iter().for_each(|(_, slot)| *slot = Some((reply.clone(), expires)));
                self.queue(&ticket.battery, "reply", reply, memory(&ticket));
            }
            None => {}
        }
    }

    /// Waits for the replies of all commands that were started.
    pub async fn finish(&mut self) {
        self.disconnected();
        while self.started.iter().any(|(_, reply)| reply.is_none()) {
            self.follow().await;
        }
    }

    pub fn send(&mut self, link: &mut Link<MessageKind>) {
        while link.has_room()
            && let Some(reply) = self.replies.pop_front()
        {
            if Instant::now() < reply.expires {
                let message = Message::new(reply.topic.clone(), reply.payload.clone());
                link.publish(message, Priority::Live, MessageKind::Reply(reply));
            }
        }
    }

    pub fn send_again(&mut self, reply: Reply) {
        if self.replies.len() == MAX_REPLIES {
            self.replies.pop_front();
        }
        self.replies.push_back(reply);
    }

    fn run(&mut self, ticket: &Ticket) {
        if let Err(error) = self.start(ticket) {
            self.refuse(ticket, error);
        }
    }

    fn start(&mut self, ticket: &Ticket) -> Result<(), String> {
        let access = self.batteries.get(&ticket.battery).ok_or("no battery has that name")?;
        if ticket.is_write() && !self.allow_writes {
            return Err("writes are off; set mqtt.allow_writes = true".to_owned());
        }
        self.started.retain(|(_, reply)| reply.as_ref().is_none_or(|&(_, expires)| Instant::now() < expires));
        if let Some((_, reply)) = self.started.iter().find(|(other, _)| other.repeats(ticket)) {
            // If it is still running, its one reply is still to come.
            if let Some((reply, _)) = reply.clone() {
                self.queue(&ticket.battery, "reply", reply, memory(ticket));
            }
            return Ok(());
        }
        let checked = ticket.command.check(&access.device, access.config.current_scale)?;
        let worker = self.workers.entry(Arc::clone(&access.battery.identity.port));
        let order = Order { ticket: ticket.clone(), checked };
        worker.or_insert_with(|| worker::spawn(self.updates.0.clone())).try_send(order).map_err(|_| worker::BUSY)?;
        // An id that is used again for something else starts afresh.
        self.started.retain(|(other, _)| !other.is_same(ticket));
        if self.started.len() == MAX_REMEMBERED {
            self.started.pop_front();
        }
        self.started.push_back((ticket.clone(), None));
        Ok(())
    }

    fn refuse(&mut self, ticket: &Ticket, error: String) {
        let reply = worker::conclude(ticket, &Err(error.into()));
        self.queue(&ticket.battery, "reply", reply, WRITE_MEMORY);
    }

    fn queue(&mut self, battery: &str, leaf: &str, payload: String, lifetime: Duration) {
        self.send_again(Reply { topic: self.topics.of(battery, leaf), payload, expires: Instant::now() + lifetime });
    }
}

fn memory(ticket: &Ticket) -> Duration {
    if ticket.is_write() { WRITE_MEMORY } else { READ_MEMORY }
}
