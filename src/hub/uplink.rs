//! How the MQTT output is doing.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Counter, Dropped, Problem};

/// Why the broker refused a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RefusalKind {
    NotAuthorized,
    TooLarge,
    Quota,
    Other,
}

impl RefusalKind {
    pub const LABELS: [&str; 4] = ["not_authorized", "too_large", "quota", "other"];
}

/// Why a connection to the broker ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LossKind {
    /// The other end closed it without a word.
    Closed,
    TakenOver,
    Shutdown,
    Quota,
    /// The broker gave any other reason.
    Refused,
    Timeout,
    Network,
}

impl LossKind {
    pub const LABELS: [&str; 7] = [
        "closed",
        "taken_over",
        "shutdown",
        "quota",
        "refused",
        "timeout",
        "network",
    ];
}

#[derive(Debug, Default)]
pub struct MqttHealth {
    /// Why there is no connection.
    pub problem: Problem,
    /// The MQTT version of the connection, while there is one.
    pub version: Mutex<Option<&'static str>>,
    pub connects: Counter,
    /// By [`LossKind`].
    pub disconnects: [Counter; LossKind::LABELS.len()],
    pub last_disconnect: Problem,
    pub published: Counter,
    /// By [`RefusalKind`].
    pub refused: [Counter; RefusalKind::LABELS.len()],
    /// Why the broker refuses messages at present.
    pub refusal: Mutex<Option<(RefusalKind, String)>>,
    /// Why a broker that cannot report a refusal may be dropping messages.
    pub suspicion: Problem,
    /// Why live readings do not go to `state` at present, though there is a connection.
    pub state_held: Problem,
    /// Why the outbox's file cannot be written.
    pub outbox_problem: Problem,
    pub outbox_recoveries: Counter,
    pub outbox_messages: Counter,
    pub outbox_bytes: Counter,
    pub outbox_capacity: Counter,
    pub dropped_at_cap: Dropped,
    /// What did not fit the hub's queue.
    pub dropped_from_queue: Arc<Dropped>,
}

impl MqttHealth {
    /// A new uplink starts. The counters go on, but the old one's troubles are over.
    pub fn start_over(&self) {
        self.problem.raise("starting");
        (*self.version.lock(), *self.refusal.lock()) = (None, None);
        [&self.suspicion, &self.state_held]
            .into_iter()
            .for_each(|problem| _ = problem.clear());
    }
}
