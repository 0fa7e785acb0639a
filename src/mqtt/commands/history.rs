//! Remembers recent commands, so that one that is delivered twice runs once.
//!
//! QoS 1 may deliver a message again. A command with the same battery, id and content as a recent
//! one is taken for such a repeat, and gets the first one's reply. A write is remembered for long.
//! A read is only remembered for seconds, and not beyond a write, since its answer gets old.

use std::collections::VecDeque;

use tokio::time::Instant;

use super::ticket::Ticket;

const MAX_REMEMBERED: usize = 256;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum RunState {
    Running,
    Finished { reply: String, until: Instant },
}

#[derive(Default)]
pub struct History(VecDeque<(Ticket, RunState)>);

impl History {
    /// What became of the command that this one repeats, if it is a repeat.
    pub fn find(&mut self, ticket: &Ticket) -> Option<RunState> {
        self.0.retain(|(_, state)| !matches!(state, RunState::Finished { until, .. } if Instant::now() >= *until));
        self.0
            .iter()
            .find(|(other, _)| other.repeats(ticket))
            .map(|(_, state)| state.clone())
    }

    pub fn started(&mut self, ticket: &Ticket) {
        // An id that is used again for other content starts a new command.
        self.0.retain(|(other, _)| !other.has_same_id(ticket));
        if self.0.len() == MAX_REMEMBERED {
            self.0.pop_front();
        }
        self.0.push_back((ticket.clone(), RunState::Running));
    }

    pub fn finished(&mut self, ticket: &Ticket, reply: &str) {
        if ticket.is_write() {
            self.0
                .retain(|(other, state)| other.is_write() || *state == RunState::Running);
        }
        if let Some((_, state)) = self.0.iter_mut().find(|(other, _)| other.repeats(ticket)) {
            *state = RunState::Finished {
                reply: reply.to_owned(),
                until: Instant::now() + ticket.lifetime(),
            };
        }
    }

    pub fn is_any_running(&self) -> bool {
        self.0.iter().any(|(_, state)| *state == RunState::Running)
    }
}

#[tokio::test(start_paused = true)]
#[cfg(test)]
async fn a_read_is_forgotten_after_a_write_and_a_write_after_ten_minutes() {
    let read = Ticket::example("ups", r#"{"id": 1, "op": "get"}"#);
    let write = Ticket::example(
        "ups",
        r#"{"id": 2, "op": "set", "setting": "x", "value": 1}"#,
    );
    let mut history = History::default();
    [&read, &write]
        .into_iter()
        .for_each(|ticket| history.started(ticket));
    history.finished(&read, "old");
    assert!(
        matches!(history.find(&read), Some(RunState::Finished { reply, .. }) if reply == "old")
    );
    assert_eq!(history.find(&write), Some(RunState::Running));
    history.finished(&write, "ok");
    assert!(
        history.find(&read).is_none()
            && history.find(&write).is_some()
            && !history.is_any_running()
    );
    tokio::time::advance(std::time::Duration::from_secs(600)).await;
    assert_eq!(history.find(&write), None);
}
