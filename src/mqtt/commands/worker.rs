//! Runs one port's commands, one after another.

use std::time::Duration;

use tokio::sync::mpsc;

use super::message;
use super::ticket::Ticket;
use crate::port::command::{Checked, CommandError, Value};

pub const BUSY: &str = "too many commands are waiting; try again later";
const QUEUE_LEN: usize = 16;
const MAX_WAIT: Duration = Duration::from_secs(20);

pub struct Order {
    pub ticket: Ticket,
    pub checked: Checked,
}

pub enum Update {
    /// How many of how many cells are done.
    Progress(Ticket, usize, usize),
    Finished(Ticket, String),
}

pub fn spawn(updates: mpsc::Sender<Update>) -> mpsc::Sender<Order> {
    let (orders, mut queue) = mpsc::channel(QUEUE_LEN);
    tokio::spawn(async move {
        while let Some(Order { ticket, checked }) = queue.recv().await {
            // A progress message is optional, so it is dropped if the queue is full.
            let progress =
                |done, total| drop(updates.try_send(Update::Progress(ticket.clone(), done, total)));
            let result = if ticket.received_at.elapsed() < MAX_WAIT {
                checked.run(progress).await
            } else {
                Err(format!(
                    "it waited more than {} s, and was not run",
                    MAX_WAIT.as_secs()
                )
                .into())
            };
            let reply = conclude(&ticket, &result);
            if updates.send(Update::Finished(ticket, reply)).await.is_err() {
                return;
            }
        }
    });
    orders
}

/// Logs a write's result, and returns the reply.
pub fn conclude(ticket: &Ticket, result: &Result<Value, CommandError>) -> String {
    ticket
        .command
        .log_write(&ticket.battery, &format!("mqtt {}", ticket.id), result);
    message::reply(&ticket.id, result)
}
