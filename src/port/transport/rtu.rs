//! Transactions in RTU framing. An answer is known only by its shape, and the adapter may echo the
//! request.

use std::io;
use std::time::Duration;

use tokio::time::Instant;

use super::{TURNAROUND, Transport};
use crate::model::Fault;
use crate::port::Line;
use crate::profile::Purpose;
use crate::rtu::{Exchange, Expect, Frame, Outcome, Request, Shape, pdu};

/// How long an answer that keeps coming in pieces may overrun.
const MAX_TRICKLE: Duration = Duration::from_secs(4);

impl Transport {
    pub(super) async fn idle_rtu(&mut self, line: &mut Line, deadline: Instant) -> io::Result<()> {
        if let Some(found) = line.receive(Expect::default(), deadline).await? {
            self.stray(line, &found.frame);
        }
        Ok(())
    }

    /// `frame` is `request` on the wire.
    pub(super) async fn transact_rtu(
        &mut self,
        line: &mut Line,
        frame: &Frame,
        request: &Request,
        purpose: Purpose,
    ) -> io::Result<Outcome> {
        let Some(sent_by) = self.send(line, frame).await? else {
            return Ok(Err(Fault::Noise));
        };
        let (answer, shape) = (
            self.await_answer(line, frame, sent_by).await,
            Shape::of_answer_to(frame),
        );
        // Unless the answer itself was seen, even damaged, it may still come.
        let is_owed = match &answer {
            Ok(Ok(answer)) => self.overdue.may_be(answer),
            Ok(Err(fault)) => !matches!(fault, Fault::Crc | Fault::Truncated),
            Err(_) => true,
        };
        if is_owed {
            let wire_time = line.timing.wire_time(shape.answer_len());
            self.overdue
                .owe(shape, sent_by + line.timing.max_lateness + wire_time);
        }
        let answer = answer?;
        self.peers.note_request(
            line,
            frame.address(),
            purpose,
            answer.as_ref().err().copied(),
        );
        let outcome = match answer {
            Ok(answer) if self.overdue.may_be_anothers(&answer, shape) => Err(Fault::Late),
            answer => answer.and_then(|answer| pdu::decode_answer(request, answer.pdu())),
        };
        self.hear_buffered(line);
        Ok(outcome)
    }

    pub(super) async fn broadcast_rtu(&mut self, line: &mut Line, frame: &Frame) -> io::Result<()> {
        let Some(sent_by) = self.send(line, frame).await? else {
            line.health.count(Fault::Noise);
            return Ok(());
        };
        let expect = Expect {
            echo: Some(frame),
            answer: None,
        };
        while let Some(found) = line.receive(expect, sent_by + TURNAROUND).await? {
            if found.frame != *frame {
                self.stray(line, &found.frame);
            }
            if Instant::now() >= sent_by + TURNAROUND {
                break;
            }
        }
        Ok(())
    }

    /// Waits for silence, drops old bytes that could be mistaken for the answer, and sends. Returns
    /// `None` if the line is never silent.
    async fn send(&mut self, line: &mut Line, frame: &Frame) -> io::Result<Option<Instant>> {
        let is_silent = line.await_silence().await?;
        self.hear_buffered(line);
        line.discard_pending();
        if !is_silent {
            return Ok(None);
        }
        self.overdue.lapse(Instant::now());
        line.health.requests.add(1);
        line.send(frame.bytes()).await.map(Some)
    }

    async fn await_answer(
        &mut self,
        line: &mut Line,
        frame: &Frame,
        sent_by: Instant,
    ) -> io::Result<Result<Frame, Fault>> {
        let mut exchange = Exchange::new(frame, self.echo.is_present());
        // The first bytes of an answer that starts just in time still have to cross the wire.
        let starts_by = sent_by + line.timing.timeout + line.timing.wire_time(4);
        let ends_by = starts_by + line.timing.wire_time(exchange.shape.answer_len()) + MAX_TRICKLE;
        let mut deadline = starts_by;
        loop {
            if let Some(found) = line.receive(exchange.expect(), deadline).await? {
                let sender = (!found.frame.may_be_misdirected()).then(|| found.frame.address());
                match exchange.hear(found, &mut self.overdue) {
                    // The process was suspended, and the answer has lain in the kernel's buffer
                    // since who knows when.
                    Ok(_) if line.heard_at > ends_by => return Ok(Err(Fault::Late)),
                    Ok(answer) => {
                        self.learn_echo(exchange.proved_echo(&[]));
                        line.health
                            .time_response(line.heard_at.saturating_duration_since(line.sent_at));
                        if exchange.heard_mismatch {
                            self.peers.note_stray(line, sender, Fault::Foreign);
                        }
                        return Ok(Ok(answer));
                    }
                    Err(fault) => fault
                        .into_iter()
                        .for_each(|fault| self.peers.note_stray(line, sender, fault)),
                }
            }
            if Instant::now() >= deadline {
                let is_unfinished = exchange
                    .progress(line.pending())
                    .is_some_and(|(needed, there)| there < needed);
                let next_piece_by = line
                    .pending_until()
                    .filter(|_| is_unfinished)
                    .map(|at| at.min(ends_by));
                let Some(later) = next_piece_by.filter(|&at| at > deadline) else {
                    break;
                };
                deadline = later;
            }
        }
        let pending = line.take_pending();
        self.learn_echo(exchange.proved_echo(&pending));
        Ok(Err(exchange.diagnose(&pending)))
    }

    fn learn_echo(&mut self, proof: Option<bool>) {
        if let Some(was_heard) = proof {
            self.echo.learn(was_heard);
        }
    }

    fn hear_buffered(&mut self, line: &mut Line) {
        while let Some(found) = line.buffered(Expect::default()) {
            self.stray(line, &found.frame);
        }
    }

    fn stray(&mut self, line: &Line, frame: &Frame) {
        let fault = if self.overdue.settle(frame) {
            Fault::Late
        } else {
            Fault::Foreign
        };
        self.peers.note_stray(
            line,
            (!frame.may_be_misdirected()).then(|| frame.address()),
            fault,
        );
    }
}
