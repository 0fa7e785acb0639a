//! What the uplink does when the broker acknowledges, refuses, sends or hangs up.

use std::time::Duration;

use super::Uplink;
use super::broker::BrokerEvent;
use super::link::{InFlight, LinkEvent, Loss, Message, Priority, Refusal};
use super::message_kind::MessageKind;
use crate::hub::{LossKind, RefusalKind};

/// Home Assistant has subscribed to a battery's `state` this long after it was announced.
const SUBSCRIBE_TIME: Duration = Duration::from_secs(2);

impl Uplink {
    pub(super) fn hear(&mut self, event: BrokerEvent<MessageKind>) {
        match event {
            BrokerEvent::Connected => {
                self.hang_ups.connected();
                self.retained.repeat_all();
                self.greet_consumers();
            }
            BrokerEvent::Link(LinkEvent::Acknowledged(message)) => self.acknowledged(message),
            BrokerEvent::Link(LinkEvent::Refused(message, refusal)) => {
                self.refused(message, &refusal)
            }
            BrokerEvent::Link(LinkEvent::Message(message)) => self.receive(message),
            BrokerEvent::Link(LinkEvent::PastBarrier) => self.commands.release(),
            BrokerEvent::Link(LinkEvent::Subscribed { .. } | LinkEvent::Oversized(_)) => {}
            BrokerEvent::Lost { loss, messages } => self.lost(&loss, messages),
        }
    }

    /// A consumer that has just come back needs the discovery and a reading of each battery.
    fn greet_consumers(&mut self) {
        self.discovery
            .iter_mut()
            .for_each(|discovery| discovery.repeat_all());
        self.rate_limit.reset_all();
    }

    fn receive(&mut self, message: Message) {
        if self
            .discovery
            .as_ref()
            .is_some_and(|discovery| discovery.is_birth(&message))
        {
            self.greet_consumers();
        } else if let Some(link) = self.broker.link() {
            self.echo.hear(&message.topic, link);
            self.commands.receive(message, link);
        }
    }

    fn acknowledged(
        &mut self,
        InFlight {
            kind,
            topic,
            priority,
            ..
        }: InFlight<MessageKind>,
    ) {
        self.health.published.add(1);
        self.hang_ups
            .acknowledged(&topic, priority == Priority::Bulk);
        let was_refused = self.report.forget(&topic);
        let is_mended = match kind {
            MessageKind::Live(live) => {
                self.echo.acknowledged(&topic);
                self.delivery
                    .acknowledged(&live.record, &topic, live.is_stored)
            }
            MessageKind::Backlog(record) => self.delivery.acknowledged(&record, &topic, true),
            MessageKind::Discovery(part) => {
                self.discovery
                    .iter_mut()
                    .for_each(|discovery| discovery.acknowledged(part));
                if part.is_main() {
                    self.rate_limit.reset_after(part.battery, SUBSCRIBE_TIME);
                }
                false
            }
            MessageKind::Retained(topic) => {
                self.retained.acknowledged(&topic);
                false
            }
            MessageKind::Reply(_) => false,
        };
        if is_mended || was_refused {
            self.delivery.refusals.hurry();
            self.retained.retry_refused();
            self.discovery
                .iter_mut()
                .for_each(|discovery| discovery.retry_now());
        }
    }

    fn refused(
        &mut self,
        InFlight {
            kind, topic, bytes, ..
        }: InFlight<MessageKind>,
        refusal: &Refusal,
    ) {
        let mut is_news = true;
        match kind {
            MessageKind::Live(live) => {
                self.report
                    .refused(&topic, refusal, topic.ends_with("/state"));
                self.delivery.give_up([live]);
            }
            MessageKind::Backlog(record) => {
                is_news = self.delivery.backlog_refused(record, &topic, refusal.kind);
                if is_news {
                    self.report.refused(
                        &topic,
                        refusal,
                        refusal.kind == RefusalKind::NotAuthorized,
                    );
                }
            }
            MessageKind::Retained(retained) => {
                self.report.refused(&topic, refusal, true);
                self.retained.refused(retained);
            }
            MessageKind::Discovery(part) => {
                let too_large = (refusal.kind == RefusalKind::TooLarge).then_some(bytes);
                if !self
                    .discovery
                    .as_mut()
                    .is_some_and(|discovery| discovery.refused(part, too_large))
                {
                    self.report.refused(&topic, refusal, true);
                }
            }
            MessageKind::Reply(reply) => {
                self.report.refused(&topic, refusal, false);
                if refusal.kind == RefusalKind::Quota {
                    self.commands.replies.push(reply);
                }
            }
        }
        if is_news && refusal.kind == RefusalKind::Quota {
            self.delivery.rate.slow_down();
        }
    }

    fn lost(&mut self, loss: &Loss, messages: Vec<InFlight<MessageKind>>) {
        let was_replaying = messages
            .iter()
            .any(|message| matches!(message.kind, MessageKind::Backlog(_)));
        // A broker may enforce its quota by hanging up.
        if loss.kind == LossKind::Quota || (loss.may_be_refusal() && was_replaying) {
            self.delivery.rate.slow_down();
        }
        if loss.may_be_refusal() && self.hang_ups.blames_oldest(&messages) {
            messages
                .first()
                .into_iter()
                .for_each(|oldest| self.hung_up_on(oldest));
        }
        for message in messages {
            match message.kind {
                MessageKind::Live(live) => self.delivery.give_up([live]),
                MessageKind::Reply(reply) => self.commands.replies.push(reply),
                MessageKind::Backlog(_) | MessageKind::Retained(_) | MessageKind::Discovery(_) => {}
            }
        }
        self.delivery.disconnected();
        self.commands.disconnected();
        self.echo.disconnected();
    }

    fn hung_up_on(&mut self, message: &InFlight<MessageKind>) {
        match (&message.kind, &mut self.discovery) {
            (MessageKind::Backlog(record), _) => self
                .delivery
                .refusals
                .hung_up_on(&message.topic, Some(record)),
            (MessageKind::Live(_), _) => self.delivery.close_live_topic(&message.topic),
            (MessageKind::Discovery(part), Some(discovery)) => {
                _ = discovery.refused(*part, Some(message.bytes))
            }
            _ => {}
        }
        let why = format!(
            "it hangs up on a message of {} bytes; check its ACL and its size limit",
            message.bytes
        );
        self.report.refused(
            &message.topic,
            &Refusal {
                kind: RefusalKind::Other,
                why,
            },
            self.delivery.refusals.is_closed(&message.topic),
        );
    }
}
