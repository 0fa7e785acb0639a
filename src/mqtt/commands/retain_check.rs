//! Finds out on MQTT 3.1.1 whether a command was published with the retain flag.
//!
//! A retained command would run again on each connection, so it must never run. MQTT 3.1.1 hides
//! the flag from a live subscriber, and only shows it in answer to a subscription. So each command
//! is held while the gateway subscribes again, and then subscribes to an unused topic as a barrier.
//! If the command is retained, the broker sends it a second time before it answers the barrier.

use std::collections::VecDeque;

use bytes::Bytes;

use super::ticket::Ticket;

const MAX_HELD: usize = 64;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Flag {
    /// The broker has not sent it again, so far.
    NotSeen,
    Retained,
}

/// The commands whose barrier has not been answered, the oldest first.
#[derive(Default)]
pub struct RetainCheck(VecDeque<(Ticket, Bytes, Flag)>);

impl RetainCheck {
    pub fn is_idle(&self) -> bool {
        self.0.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.0.len() == MAX_HELD
    }

    pub fn hold(&mut self, ticket: Ticket, payload: Bytes) {
        self.0.push_back((ticket, payload, Flag::NotSeen));
    }

    /// The broker keeps only a topic's last retained message, so the commands before that one may
    /// have been retained too.
    pub fn hear_retained(&mut self, battery: &str, payload: &Bytes) {
        let mut own: Vec<_> = self
            .0
            .iter_mut()
            .filter(|(ticket, ..)| *ticket.battery == *battery)
            .collect();
        let suspects = own
            .iter()
            .rposition(|(_, held, _)| held == payload)
            .map_or(0, |last| last + 1);
        own[..suspects]
            .iter_mut()
            .for_each(|(.., flag)| *flag = Flag::Retained);
    }

    /// Takes out the oldest command, when its barrier has been answered.
    pub fn release(&mut self) -> Option<(Ticket, Flag)> {
        self.0.pop_front().map(|(ticket, _, flag)| (ticket, flag))
    }
}

#[test]
fn a_retained_copy_marks_that_command_and_the_earlier_ones_of_its_battery() {
    let mut check = RetainCheck::default();
    for (battery, payload) in [("a", "1"), ("b", "2"), ("a", "2"), ("a", "3")] {
        check.hold(
            Ticket::example(battery, r#"{"id": 1, "op": "get"}"#),
            payload.into(),
        );
    }
    check.hear_retained("a", &"2".into());
    let flags: Vec<_> = std::iter::from_fn(|| check.release())
        .map(|(_, flag)| flag)
        .collect();
    assert_eq!(
        flags,
        [Flag::Retained, Flag::NotSeen, Flag::Retained, Flag::NotSeen]
    );
}
