//! Transactions in Modbus TCP framing. An answer is known by its transaction id.
//!
//! The server is often a gateway with an RTU line behind it, where a late answer can still be taken
//! for the next request's. So a request that met silence makes the next one of its shape wait, just
//! as on a line of our own.

use std::collections::VecDeque;
use std::io;

use tokio::time::{Instant, sleep};

use super::{TURNAROUND, Target, Transport};
use crate::model::Fault;
use crate::port::Line;
use crate::profile::Purpose;
use crate::rtu::mbap::Adu;
use crate::rtu::{Frame, Outcome, Request, Shape, pdu};

const PATH_UNAVAILABLE: u8 = 0x0A;
const TARGET_SILENT: u8 = 0x0B;
const MAX_UNANSWERED: usize = 64;

#[derive(Default)]
pub struct Transactions {
    last_id: u16,
    /// The ids whose answer has not come, each with its target unless it was a broadcast.
    unanswered: VecDeque<(u16, Option<Target>)>,
}

impl Transactions {
    fn give_up(&mut self, id: u16, target: Option<Target>) {
        if self.unanswered.len() == MAX_UNANSWERED {
            self.unanswered.pop_front();
        }
        self.unanswered.push_back((id, target));
    }
}

impl Transport {
    pub(super) async fn idle_tcp(&mut self, line: &mut Line, deadline: Instant) -> io::Result<()> {
        if let Some(adu) = line.receive_adu(deadline).await? {
            self.hear_stray_adu(line, &adu);
        }
        Ok(())
    }

    pub(super) async fn transact_tcp(
        &mut self,
        line: &mut Line,
        target: Target,
        request: &Request,
        purpose: Purpose,
    ) -> io::Result<Outcome> {
        let (id, shape) = (
            self.send_adu(line, target, request).await?,
            Shape::of_answer_to(&target.frame(request)),
        );
        // A gateway only answers when the whole RTU exchange behind it is over.
        let wire_time = line.timing.transaction_time(request);
        let deadline = line.sent_at + line.timing.timeout + wire_time;
        let outcome = loop {
            match line.receive_adu(deadline).await? {
                // The process was suspended, and nobody knows how long the answer has waited in the
                // kernel's buffer.
                Some(adu)
                    if adu.id == id && line.heard_at > deadline + line.timing.max_lateness =>
                {
                    break Err(Fault::Late);
                }
                Some(adu) if adu.id == id => {
                    line.health
                        .time_response(line.heard_at.saturating_duration_since(line.sent_at));
                    break decode(&adu, target, request, shape);
                }
                Some(adu) if Instant::now() < deadline => self.hear_stray_adu(line, &adu),
                _ => {
                    self.transactions.give_up(id, Some(target));
                    break Err(Fault::Timeout);
                }
            }
        };
        let fault = outcome.as_ref().err().copied();
        if matches!(fault, Some(Fault::Timeout | Fault::TargetSilent)) {
            self.overdue
                .owe(shape, line.sent_at + line.timing.max_lateness + wire_time);
        }
        self.peers
            .note_request(line, target.address, purpose, fault);
        Ok(outcome)
    }

    /// A gateway passes a broadcast on and stays silent. A device that is itself the server answers
    /// it.
    pub(super) async fn broadcast_tcp(
        &mut self,
        line: &mut Line,
        target: Target,
        request: &Request,
    ) -> io::Result<()> {
        let id = self.send_adu(line, target, request).await?;
        self.transactions.give_up(id, None);
        sleep(TURNAROUND).await;
        Ok(())
    }

    async fn send_adu(
        &mut self,
        line: &mut Line,
        target: Target,
        request: &Request,
    ) -> io::Result<u16> {
        let id = self.transactions.last_id.wrapping_add(1);
        self.transactions.last_id = id;
        self.overdue.lapse(Instant::now());
        line.health.requests.add(1);
        line.send(
            &Adu {
                id,
                unit: target.address,
                pdu: pdu::encode_request(request),
            }
            .to_bytes(),
        )
        .await?;
        Ok(id)
    }

    fn hear_stray_adu(&mut self, line: &Line, adu: &Adu) {
        let unanswered = &mut self.transactions.unanswered;
        match unanswered
            .iter()
            .position(|&(id, _)| id == adu.id)
            .and_then(|index| unanswered.remove(index))
        {
            // A gateway's own exception says nothing about an answer that may still come on its
            // line.
            Some((_, Some(_)))
                if matches!(
                    adu.pdu[..],
                    [pdu::EXCEPTION_BIT..=0xFF, PATH_UNAVAILABLE | TARGET_SILENT]
                ) => {}
            Some((_, Some(target))) => {
                self.overdue
                    .settle(&Frame::new(target.address, &adu.pdu, target.seed));
                self.peers
                    .note_stray(line, Some(target.address), Fault::Late);
            }
            Some((_, None)) => {}
            None => line.health.count(Fault::Foreign),
        }
    }
}

fn decode(answer: &Adu, target: Target, request: &Request, shape: Shape) -> Outcome {
    // A server that is the device itself may put 0 or 255 in place of the unit id.
    let is_from_target = [target.address, 0, 255].contains(&answer.unit);
    if !is_from_target || !shape.fits(&Frame::new(target.address, &answer.pdu, target.seed)) {
        return Err(Fault::Mismatch);
    }
    pdu::decode_answer(request, &answer.pdu).map_err(|fault| match fault {
        Fault::Exception(PATH_UNAVAILABLE) => Fault::PathUnavailable,
        Fault::Exception(TARGET_SILENT) => Fault::TargetSilent,
        other => other,
    })
}
