//! A slave port: the gateway stands in for the device, and answers another master.

use std::io;

use tokio::time::Instant;

use super::line::Reopen;
use super::sink::{self, Watched};
use super::{LONGEST_IDLE, Line};
use crate::model::Fault;
use crate::profile::DIALECT;
use crate::rtu::{Expect, Frame, Kind, is_broadcast, is_glitch, pdu};

/// After this many quick copies of one write, one goes unanswered. That ends the loop if they were a slow echo after all.
const MOST_QUICK_COPIES: u32 = 32;

pub struct Slave {
    pub devices: Vec<Watched>,
}

/// Our last reply, which the adapter may play back.
struct Sent {
    frame: Frame,
    /// The reply to function 06 is a copy of the request, so its echo looks like a new write.
    is_copy: bool,
    at: Instant,
    echo_by: Option<Instant>,
}

impl Slave {
    /// Only ends when the port is lost or must be reopened.
    pub async fn run(&mut self, line: &mut Line, configured_echo: Option<bool>) -> io::Result<Reopen> {
        let mut echoes = configured_echo;
        let mut sent: Option<Sent> = None;
        let mut quick_copies = 0;
        loop {
            sink::tend(&mut self.devices, line)?;
            if let Some(reason) = line.needs_reopening() {
                return Ok(reason);
            }
            let awaited = sent.as_ref().filter(|sent| sent.echo_by.is_some());
            let deadlines = [awaited.and_then(|sent| sent.echo_by), line.pending_until()];
            let flushes = self.devices.iter().filter_map(|device| device.observer.flush_at());
            let deadline =
                deadlines.into_iter().flatten().chain(flushes).fold(Instant::now() + LONGEST_IDLE, Instant::min);
            let found = line.receive(Expect { echo: awaited.map(|sent| &sent.frame), answer: None }, deadline).await?;

            let ends_echo_wait =
                |sent: &&mut Sent| sent.echo_by.is_some_and(|at| found.is_some() || at <= Instant::now());
            if let Some(sent) = sent.as_mut().filter(ends_echo_wait) {
                let heard_echo = found.as_ref().is_some_and(|found| found.kind == Kind::Echo);
                let noise = found.as_ref().map_or(line.pending(), |found| &found.noise);
                let is_proof =
                    if heard_echo { !sent.is_copy } else { is_glitch(noise) && (found.is_some() || noise.is_empty()) };
                echoes = configured_echo.or(echoes.max(is_proof.then_some(heard_echo)));
                // An echo that has begun is waited for.
                sent.echo_by = line.pending_until().filter(|&at| found.is_none() && at > Instant::now());
            }
            let Some(request) = found.filter(|found| found.kind == Kind::Request).map(|found| found.frame) else {
                if line.pending_until().is_some_and(|at| at <= Instant::now()) {
                    line.discard_pending();
                }
                continue;
            };

            let is_quick_copy = |sent: &Sent| sent.frame == request && line.heard_at < sent.at + line.timing.timeout;
            quick_copies = if configured_echo.is_none() && sent.as_ref().is_some_and(is_quick_copy) {
                quick_copies + 1
            } else {
                0
            };
            if quick_copies > MOST_QUICK_COPIES {
                sent = None;
            } else if let Some(frame) = self.serve(line, &request)
                && line.await_silence().await?
            {
                let at = line.send(frame.bytes()).await?;
                line.health.time_response(line.sent_at.saturating_duration_since(line.heard_at));
                let is_copy = frame == request;
                let window = match echoes {
                    Some(false) if is_copy => None,
                    None if is_copy => Some(line.timing.settle_time()),
                    _ => Some(line.timing.timeout),
                };
                sent = Some(Sent { frame, is_copy, at, echo_by: window.map(|window| at + window) });
            }
        }
    }

    /// Applies a request, and returns the reply if one is due.
    fn serve(&mut self, line: &Line, frame: &Frame) -> Option<Frame> {
        let (request, now) = (pdu::decode_request(frame.pdu(), &DIALECT), line.heard_at);
        let mut reply = None;
        for device in self.devices.iter_mut().filter(|device| device.is_addressed_by(frame)) {
            if let Ok(request) = &request {
                device.observe(|observer| observer.request(request, now));
            }
            reply =
                Some(request.as_ref().map_err(|&code| code).and_then(|request| device.observer.reply(request, now)));
        }
        let reply = reply.filter(|_| frame.function() < pdu::EXCEPTION_BIT)?;
        line.health.requests.add(1);
        if let Err(code) = reply {
            line.health.count(Fault::Exception(code.into()));
        }
        let pdu = pdu::encode_reply(frame.function(), &reply);
        (!is_broadcast(frame.address())).then(|| Frame::new(frame.address(), &pdu, frame.seed()))
    }
}
