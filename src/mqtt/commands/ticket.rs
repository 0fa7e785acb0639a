//! A command that has been received, with what tells it from others.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;
use tokio::time::Instant;

use crate::port::command::{Command, Op};

pub const WRITE_LIFETIME: Duration = Duration::from_secs(600);
pub const READ_LIFETIME: Duration = Duration::from_secs(5);

#[derive(Debug, Clone)]
pub struct Ticket {
    pub battery: Arc<str>,
    pub id: Value,
    pub command: Command,
    pub received_at: Instant,
}

impl Ticket {
    pub fn is_write(&self) -> bool {
        matches!(self.command.op, Op::Set { .. })
    }

    pub fn has_same_id(&self, other: &Self) -> bool {
        self.battery == other.battery && self.id == other.id
    }

    pub fn repeats(&self, other: &Self) -> bool {
        self.has_same_id(other) && self.command == other.command
    }

    /// How long its reply is worth sending, and how long a repeat gets that reply.
    pub fn lifetime(&self) -> Duration {
        if self.is_write() {
            WRITE_LIFETIME
        } else {
            READ_LIFETIME
        }
    }

    #[cfg(test)]
    pub fn example(battery: &str, json: &str) -> Self {
        let (id, command) = super::message::parse(json.as_bytes(), 1);
        Self {
            battery: battery.into(),
            id,
            command: command.unwrap(),
            received_at: Instant::now(),
        }
    }
}
