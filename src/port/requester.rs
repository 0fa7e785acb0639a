//! One transaction at a time as master, with the memory of late answers, of the adapter's echo and of each device's pause.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use tokio::time::Instant;

use super::Line;
use crate::model::Fault;
use crate::profile::Turn;
use crate::rtu::{Exchange, Expect, Frame, Outcome, Overdue, Pause, Request, Shape, pdu};

/// The time that devices get to act on a broadcast.
const TURNAROUND: Duration = Duration::from_millis(100);
/// How long an answer that keeps coming in pieces may overrun.
const LONGEST_TRICKLE: Duration = Duration::from_secs(4);

/// After this many silences in a row, the next device to answer may be another one.
const SILENCES_UNTIL_GONE: u8 = 4;

/// What is known of the device at one address.
#[derive(Default)]
struct Peer {
    pause: Pause,
    answered_at: Option<Instant>,
    silences: u8,
    /// When it last sent something that is no answer to a request of ours, until the port has dealt with that.
    unasked_at: Option<Instant>,
    /// When it last sent anything outside a transaction of its own, even a late answer.
    strayed_at: Option<Instant>,
    /// Whether its last answer had the wrong length. If the right one still follows, the first was somebody else's.
    has_mismatched: bool,
}

#[derive(Default)]
pub struct Requester {
    peers: BTreeMap<u8, Peer>,
    pub overdue: Overdue,
    echoes: Option<bool>,
    echo_is_configured: bool,
}

impl Requester {
    /// A line was opened, perhaps through another adapter.
    pub fn assume_echo(&mut self, configured: Option<bool>) {
        (self.echoes, self.echo_is_configured) = (configured, configured.is_some());
    }

    /// Whether the adapter has been heard to echo.
    pub fn echoes(&self) -> bool {
        self.echoes == Some(true)
    }

    /// When `frame` can be sent without a late answer being taken for its own, if that is not now.
    pub fn clear_at(&self, frame: &Frame) -> Option<Instant> {
        self.overdue.clear_at(Shape::of_answer_to(frame))
    }

    /// When a device may be asked again after this outcome. After an exception that may have been another request's,
    /// the next would be in doubt too, until nothing is owed.
    pub fn pause_after(&self, outcome: &Outcome) -> Option<Instant> {
        self.overdue.all_clear_at().filter(|_| *outcome == Err(Fault::Late))
    }

    /// When a device can hear the next request.
    pub fn ready_at(&self, address: u8, turn: Turn) -> Option<Instant> {
        let peer = self.peers.get(&address)?;
        Some(peer.answered_at? + if turn == Turn::SlowProbe { Pause::MAX } else { peer.pause.duration() })
    }

    /// Another device has taken this address, and it may need no pause.
    pub fn forget_pause(&mut self, address: u8) {
        self.peers.entry(address).or_default().pause = Pause::default();
    }

    /// When a device last sent an answer that we had not asked for. Each such answer is returned once.
    pub fn take_unasked(&mut self, address: u8) -> Option<Instant> {
        self.peers.get_mut(&address)?.unasked_at.take()
    }

    pub fn strayed_at(&self, address: u8) -> Option<Instant> {
        self.peers.get(&address)?.strayed_at
    }

    /// Hears the line between transactions, until `deadline` or the first frame. Cancel-safe.
    pub async fn idle(&mut self, line: &mut Line, deadline: Instant) -> io::Result<()> {
        if let Some(found) = line.receive(Expect::default(), deadline).await? {
            self.stray(line, &found.frame);
        }
        Ok(())
    }

    /// `frame` is `request` on the wire. Only a port that is lost is an error.
    pub async fn transact(
        &mut self,
        line: &mut Line,
        frame: &Frame,
        request: &Request,
        turn: Turn,
    ) -> io::Result<Outcome> {
        while let Some(ready_at) = self.ready_at(frame.address(), turn).filter(|&at| Instant::now() < at) {
            self.idle(line, ready_at).await?;
        }
        let outcome = match self.send(line, frame).await? {
            Some(sent_by) => {
                let answer = self.await_answer(line, frame, sent_by).await;
                // Unless the answer itself was seen, even damaged, it may still come.
                let is_owed = match &answer {
                    Ok(Ok(answer)) => self.overdue.may_be(answer),
                    Ok(Err(fault)) => !matches!(fault, Fault::Crc | Fault::Truncated),
                    Err(_) => true,
                };
                let shape = Shape::of_answer_to(frame);
                if let Ok(answer) = &answer {
                    self.learn_pause(line, frame.address(), turn, answer.as_ref().err() != Some(&Fault::Timeout));
                    self.peers.entry(frame.address()).or_default().has_mismatched = *answer == Err(Fault::Mismatch);
                }
                if is_owed {
                    let wire_time = line.timing.wire_time(shape.answer_len());
                    self.overdue.owe(shape, sent_by + line.timing.max_lateness + wire_time);
                }
                match answer? {
                    Ok(answer) if self.overdue.may_be_anothers(&answer, shape) => Err(Fault::Late),
                    answer => answer.and_then(|answer| pdu::decode_answer(request, answer.pdu())),
                }
            }
            None => Err(Fault::Noise),
        };
        self.hear_buffered(line);
        Ok(outcome.inspect_err(|&fault| line.health.count(fault)))
    }

    /// Sends what nobody answers.
    pub async fn broadcast(&mut self, line: &mut Line, frame: &Frame) -> io::Result<()> {
        let Some(sent_by) = self.send(line, frame).await? else {
            line.health.count(Fault::Noise);
            return Ok(());
        };
        let expect = Expect { echo: Some(frame), answer: None };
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

    /// Sends into silence, with nothing left over that could pass for the answer. `None` if the line never falls silent.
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
        let mut exchange = Exchange::new(frame, self.echoes);
        // The first bytes of an answer that starts just in time still have to cross the wire.
        let starts_by = sent_by + line.timing.timeout + line.timing.wire_time(4);
        let ends_by = starts_by + line.timing.wire_time(exchange.shape.answer_len()) + LONGEST_TRICKLE;
        let mut deadline = starts_by;
        loop {
            if let Some(found) = line.receive(exchange.expect(), deadline).await? {
                let sender = (!found.frame.may_be_misdirected()).then(|| found.frame.address());
                match exchange.hear(found, &mut self.overdue) {
                    // The process was suspended, and the answer has lain in the kernel's buffer since who knows when.
                    Ok(_) if line.heard_at > ends_by => return Ok(Err(Fault::Late)),
                    Ok(answer) => {
                        self.learn_echo(exchange.proved_echo(&[]));
                        line.health.time_response(line.heard_at.saturating_duration_since(line.sent_at));
                        if exchange.heard_mismatch {
                            self.note_stray(line, sender, Fault::Foreign);
                        }
                        return Ok(Ok(answer));
                    }
                    Err(fault) => fault.into_iter().for_each(|fault| self.note_stray(line, sender, fault)),
                }
            }
            if Instant::now() >= deadline {
                let is_unfinished = exchange.progress(line.pending()).is_some_and(|(needed, there)| there < needed);
                let next_piece_by = line.pending_until().filter(|_| is_unfinished).map(|at| at.min(ends_by));
                let Some(later) = next_piece_by.filter(|&at| at > deadline) else { break };
                deadline = later;
            }
        }
        let pending = line.take_pending();
        self.learn_echo(exchange.proved_echo(&pending));
        Ok(Err(exchange.diagnose(&pending)))
    }

    fn learn_pause(&mut self, line: &Line, address: u8, turn: Turn, is_answered: bool) {
        let peer = self.peers.entry(address).or_default();
        // Only a request that came as soon as the pause allows says something about that pause.
        let since_answer = peer.answered_at.map(|at| line.sent_at.saturating_duration_since(at));
        let is_soon = since_answer.is_some_and(|since| since < Pause::MAX.max(peer.pause.duration() * 2));
        if is_answered {
            if is_soon && turn != Turn::SlowProbe {
                peer.pause.answered();
            }
            (peer.answered_at, peer.silences) = (Some(line.heard_at), 0);
            return;
        }
        if let Some(gap) = since_answer.filter(|_| is_soon && turn.expects_answer()) {
            peer.pause.missed(gap);
        }
        (peer.answered_at, peer.silences) = (None, peer.silences.saturating_add(1));
        if peer.silences == SILENCES_UNTIL_GONE {
            peer.pause = Pause::default();
        }
    }

    /// Once heard, an echo is expected until the port is reopened: an echo can be lost, but not imagined.
    fn learn_echo(&mut self, proved: Option<bool>) {
        if !self.echo_is_configured {
            self.echoes = self.echoes.max(proved);
        }
    }

    fn hear_buffered(&mut self, line: &mut Line) {
        while let Some(found) = line.buffered(Expect::default()) {
            self.stray(line, &found.frame);
        }
    }

    fn stray(&mut self, line: &Line, frame: &Frame) {
        let fault = if self.overdue.settle(frame) { Fault::Late } else { Fault::Foreign };
        self.note_stray(line, (!frame.may_be_misdirected()).then(|| frame.address()), fault);
    }

    /// `sender` is `None` for a frame that may be about another device's request.
    fn note_stray(&mut self, line: &Line, sender: Option<u8>, fault: Fault) {
        line.health.count(fault);
        if let Some(peer) = sender.map(|address| self.peers.entry(address).or_default()) {
            peer.strayed_at = Some(line.heard_at);
            if fault == Fault::Foreign || peer.has_mismatched {
                peer.unasked_at = peer.strayed_at;
            }
        }
    }
}
