//! The order in which the uplink sends its messages, and its last messages before a stop.

use std::collections::BTreeSet;
use std::time::Duration;

use tokio::time::{Instant, timeout_at};

use super::Uplink;
use super::commands::Commands;
use super::delivery::Delivery;
use super::discovery::Discovery;
use super::link::{Link, Priority};
use super::message_kind::MessageKind;
use super::outbox::Kind;

const FAREWELL_TIME: Duration = Duration::from_secs(2);

impl Uplink {
    /// Sends what the link has room for, the most urgent first.
    pub(super) fn send(&mut self) {
        let may_subscribe = self.broker.may_subscribe();
        let Some(link) = self.broker.link() else {
            return;
        };
        link.is_one_at_a_time = self.hang_ups.isolates();
        self.retained.send(link);
        send_replies(&mut self.commands, link);
        if self.hang_ups.holds_back(link) {
            return;
        }
        self.delivery.send_events(link);
        link.max_bulk_messages = self.hang_ups.max_bulk_messages();
        link.is_live_waiting = false;
        self.delivery.send_backlog(Kind::Event, link);
        if self.delivery.has_held_readings() {
            // Live readings want more than the link has, and must not shut everything else out.
            link.max_bulk_messages = link.max_bulk_messages.min(link.bulk_share());
            link.is_live_waiting = true;
            send_bulk(&mut self.delivery, &mut self.discovery, link);
        }
        if let Some(topic) = self.delivery.next_state_topic().filter(|_| may_subscribe) {
            self.echo.start_if_due(topic, link);
        }
        self.delivery.send_readings(link);
        link.is_live_waiting = self.delivery.has_waiting_readings();
        send_bulk(&mut self.delivery, &mut self.discovery, link);
    }

    /// Publishes `offline`. If the broker does not confirm that in time, the last will says it
    /// instead. Returns the topics that are still to be deleted.
    pub(super) async fn stop(mut self) -> BTreeSet<String> {
        let deadline = Instant::now() + FAREWELL_TIME;
        // With the ports gone, each command fails at once, and gets its reply.
        let _ = timeout_at(deadline, self.commands.finish()).await;
        self.retained.stop();
        let mut is_confirmed = false;
        while let Some(link) = self.broker.link() {
            send_replies(&mut self.commands, link);
            self.delivery.send_events(link);
            self.delivery.send_readings(link);
            self.retained.send(link);
            is_confirmed = link.unsettled().next().is_none() && self.retained.is_idle();
            if is_confirmed {
                break;
            }
            let Ok(event) = timeout_at(deadline, self.broker.next_event()).await else {
                break;
            };
            self.hear(event);
        }
        match self.broker.into_link() {
            Some(link) if is_confirmed => link.disconnect(deadline - Instant::now()).await,
            Some(link) => self
                .delivery
                .give_up(
                    link.close()
                        .into_iter()
                        .filter_map(|message| match message.kind {
                            MessageKind::Live(live) => Some(live),
                            _ => None,
                        }),
                ),
            None => {}
        }
        self.delivery.close().await;
        self.retained.deletions
    }
}

fn send_replies(commands: &mut Commands, link: &mut Link<MessageKind>) {
    while link.has_room()
        && let Some(reply) = commands.replies.pop()
    {
        link.publish(
            reply.message.clone(),
            Priority::Live,
            MessageKind::Reply(reply),
        );
    }
}

/// A battery that Home Assistant may not know yet goes ahead of the backlog, and all other
/// discovery behind it.
fn send_bulk(
    delivery: &mut Delivery,
    discovery: &mut Option<Discovery>,
    link: &mut Link<MessageKind>,
) {
    delivery.send_probes(link);
    if !discovery
        .as_mut()
        .is_some_and(|discovery| discovery.send(link, false))
    {
        delivery.send_backlog(Kind::Reading, link);
        discovery
            .as_mut()
            .map(|discovery| discovery.send(link, true));
    }
}
