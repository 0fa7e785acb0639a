//! The messages that wait for the `reply` and `progress` topics. They are not stored, so each has a
//! time limit.

use std::collections::VecDeque;

use tokio::time::Instant;

use crate::mqtt::link::Message;

const MAX_QUEUED: usize = 256;

pub struct CommandReply {
    pub message: Message,
    pub expires_at: Instant,
}

#[derive(Default)]
pub struct Replies(VecDeque<CommandReply>);

impl Replies {
    /// If the queue is full, the oldest reply is dropped.
    pub fn push(&mut self, reply: CommandReply) {
        if self.0.len() == MAX_QUEUED {
            self.0.pop_front();
        }
        self.0.push_back(reply);
    }

    /// The oldest reply that has not expired.
    pub fn pop(&mut self) -> Option<CommandReply> {
        std::iter::from_fn(|| self.0.pop_front()).find(|reply| Instant::now() < reply.expires_at)
    }
}
