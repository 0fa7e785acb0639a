//! What a published message is, and so what to do when it is acknowledged, refused or lost.

use super::commands::CommandReply;
use super::delivery::{Carries, Live};
use super::discovery::Part;
use super::outbox::Record;
use super::retained::RetainedTopic;

pub enum MessageKind {
    Live(Live),
    Backlog(Record),
    Retained(RetainedTopic),
    Discovery(Part),
    Reply(CommandReply),
}

impl Carries for MessageKind {
    fn of_live(live: Live) -> Self {
        Self::Live(live)
    }

    fn of_backlog(record: Record) -> Self {
        Self::Backlog(record)
    }

    fn live(&self) -> Option<&Live> {
        if let Self::Live(live) = self {
            Some(live)
        } else {
            None
        }
    }

    fn live_mut(&mut self) -> Option<&mut Live> {
        if let Self::Live(live) = self {
            Some(live)
        } else {
            None
        }
    }

    fn is_backlog(&self) -> bool {
        matches!(self, Self::Backlog(_))
    }
}

impl From<RetainedTopic> for MessageKind {
    fn from(topic: RetainedTopic) -> Self {
        Self::Retained(topic)
    }
}

impl From<Part> for MessageKind {
    fn from(part: Part) -> Self {
        Self::Discovery(part)
    }
}
