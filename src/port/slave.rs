//! A slave port: the gateway stands in for the device, and answers another master.

use std::io;

use tokio::time::Instant;

use super::Line;
use super::observed::{self, ObservedDevice};
use super::plan::{Break, Inbox};
use super::timer::MAX_IDLE;
use crate::model::Fault;
use crate::profile::DIALECT;
use crate::rtu::{Expect, Frame, Kind, SlaveEcho, is_broadcast, pdu};

#[derive(Default)]
pub struct Slave {
    pub echo: Box<SlaveEcho>,
    pub devices: Vec<ObservedDevice>,
}

impl Slave {
    pub async fn run(&mut self, line: &mut Line, inbox: &Inbox) -> io::Result<Break> {
        loop {
            observed::tend(&mut self.devices, line)?;
            if let Some(reason) = Break::due(line, inbox) {
                return Ok(reason);
            }
            let (awaited, awaited_until) = self.echo.awaited().unzip();
            let flushes = self
                .devices
                .iter()
                .filter_map(|device| device.observer.flush_at());
            let deadlines = flushes.chain(awaited_until).chain(line.pending_until());
            let deadline = deadlines.fold(Instant::now() + MAX_IDLE, Instant::min);
            let found = tokio::select! {
                biased;
                () = inbox.wake.notified() => continue,
                found = line.receive(Expect { echo: awaited, answer: None }, deadline) => found?,
            };
            self.echo.hear(
                found.as_ref(),
                line.pending(),
                line.pending_until(),
                Instant::now(),
            );
            let Some(request) = found
                .filter(|found| found.kind == Kind::Request)
                .map(|found| found.frame)
            else {
                if line.pending_until().is_some_and(|at| at <= Instant::now()) {
                    line.discard_pending();
                }
                continue;
            };
            if !self.echo.breaks_loop(&request, line.heard_at, &line.timing)
                && let Some(reply) = self.serve(line, &request)
                && line.await_silence().await?
            {
                let sent_by = line.send(reply.bytes()).await?;
                line.health
                    .time_response(line.sent_at.saturating_duration_since(line.heard_at));
                self.echo.replied(&request, reply, sent_by, &line.timing);
            }
        }
    }

    /// Applies a request, and returns the reply if one is due.
    fn serve(&mut self, line: &Line, frame: &Frame) -> Option<Frame> {
        let (request, now) = (pdu::decode_request(frame.pdu(), &DIALECT), line.heard_at);
        let mut reply = None;
        for device in self
            .devices
            .iter_mut()
            .filter(|device| device.is_addressed_by(frame))
        {
            if let Ok(request) = &request {
                device.observe(|observer| observer.request(request, now));
            }
            reply = Some(
                request
                    .as_ref()
                    .map_err(|&code| code)
                    .and_then(|request| device.observer.reply(request, now)),
            );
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
