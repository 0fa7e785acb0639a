//! What a host says: its STATE, and a request to be born again.

use prost::Message;
use serde::Deserialize;
use tracing::warn;

use super::payload::{Datum, Payload};

pub const REBIRTH: &str = "Node Control/Rebirth";

/// What a STATE message means for the node.
#[derive(Debug, PartialEq, Eq)]
pub enum HostEvent {
    /// The host has a new session, so it has not heard the last births.
    Started,
    Stopped,
}

#[derive(Deserialize)]
struct State {
    online: bool,
    timestamp: u64,
}

#[derive(Default)]
pub struct PrimaryHost {
    pub is_online: bool,
    /// That of its last `online`. It outlasts our connections.
    timestamp: u64,
}

impl PrimaryHost {
    pub fn hear(&mut self, payload: &[u8]) -> Option<HostEvent> {
        let Ok(State { online, timestamp }) = serde_json::from_slice(payload) else {
            warn!("the primary host's STATE is ignored, because it is not Sparkplug 3.0's JSON");
            return None;
        };
        if timestamp < self.timestamp {
            warn!(
                "the primary host's STATE is ignored, because it is older than its last; check the host's clock"
            );
            return None;
        }
        let was_online = std::mem::replace(&mut self.is_online, online);
        if !online {
            return was_online.then_some(HostEvent::Stopped);
        }
        let is_new = std::mem::replace(&mut self.timestamp, timestamp) < timestamp;
        (is_new || !was_online).then_some(HostEvent::Started)
    }
}

/// A command is no larger than this. Decoding a huge one could take much memory.
const MAX_COMMAND_BYTES: usize = 16 << 10;

pub fn asks_for_rebirth(command: &[u8]) -> bool {
    let payload = (command.len() <= MAX_COMMAND_BYTES).then(|| Payload::decode(command).ok());
    let mut metrics = payload.flatten().unwrap_or_default().metrics.into_iter();
    metrics.any(|it| it.name.as_deref() == Some(REBIRTH) && it.value == Some(Datum::Boolean(true)))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_a_state_that_is_not_older_counts() {
        let mut host = PrimaryHost::default();
        let events = [
            (false, 9),
            (true, 5),
            (true, 5),
            (false, 4),
            (true, 6),
            (false, 6),
            (true, 5),
        ]
        .map(|(online, at)| {
            host.hear(format!(r#"{{"online":{online},"timestamp":{at}}}"#).as_bytes())
        });
        let (started, stopped) = (|| Some(HostEvent::Started), Some(HostEvent::Stopped));
        assert_eq!(
            events,
            [None, started(), None, None, started(), stopped, None]
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn other_bytes_change_nothing(data in prop::collection::vec(any::<u8>(), 0..40)) {
            crate::fuzzing::sparkplug(&data);
        }
    }
}
