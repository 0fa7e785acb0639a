//! A listening port: follows another master and its devices, and never transmits.

use std::io;

use tokio::time::Instant;

use super::Line;
use super::observed::{self, ObservedDevice};
use super::plan::{Break, Inbox};
use super::timer::MAX_IDLE;
use crate::model::Fault;
use crate::profile::DIALECT;
use crate::rtu::{Conversation, Heard, Timing, is_glitch};

pub struct Sniffer {
    pub devices: Vec<ObservedDevice>,
    conversation: Conversation,
}

impl Sniffer {
    pub fn new(devices: Vec<ObservedDevice>, timing: &Timing) -> Self {
        Self {
            devices,
            conversation: Conversation::new(timing.max_lateness, &DIALECT),
        }
    }

    pub async fn run(&mut self, line: &mut Line, inbox: &Inbox) -> io::Result<Break> {
        loop {
            if observed::tend(&mut self.devices, line)? {
                self.conversation.hear_noise();
            }
            if let Some(reason) = Break::due(line, inbox) {
                return Ok(reason);
            }
            let answer_by = self
                .conversation
                .open_since()
                .map(|asked_at| asked_at + line.timing.timeout);
            // An answer that has begun is waited for.
            let quiet_by = line.pending_until().or(answer_by);
            let flushes = self
                .devices
                .iter()
                .filter_map(|device| device.observer.flush_at());
            let deadline = flushes
                .chain(quiet_by)
                .fold(Instant::now() + MAX_IDLE, Instant::min);

            let found = tokio::select! {
                biased;
                () = inbox.wake.notified() => continue,
                found = line.receive(self.conversation.expect(), deadline) => found?,
            };
            if let Some(found) = found {
                if !is_glitch(&found.noise) {
                    self.conversation.hear_noise();
                }
                let asked_at = self.conversation.open_since();
                for heard in self
                    .conversation
                    .hear(found.kind, found.frame, line.heard_at)
                {
                    self.follow(line, heard, asked_at);
                }
                continue;
            }
            let now = Instant::now();
            if line.pending_until().is_some_and(|at| at <= now)
                && !is_glitch(&line.discard_pending())
            {
                self.conversation.hear_noise();
            }
            if line.pending().is_empty()
                && answer_by.is_some_and(|at| at <= now)
                && let Some(heard) = self.conversation.give_up()
            {
                self.follow(line, heard, None);
            }
        }
    }

    fn follow(&mut self, line: &Line, heard: Heard, asked_at: Option<Instant>) {
        let now = line.heard_at;
        match heard {
            Heard::Stray(fault) => line.health.count(fault),
            Heard::Request { frame, request } => {
                line.health.requests.add(1);
                for device in self
                    .devices
                    .iter_mut()
                    .filter(|device| device.is_addressed_by(&frame))
                {
                    device.observe(|observer| observer.request(&request, now));
                }
            }
            Heard::Ended {
                frame,
                request,
                outcome,
            } => {
                match (&outcome, asked_at) {
                    (Ok(_), Some(asked_at)) => line
                        .health
                        .time_response(now.saturating_duration_since(asked_at)),
                    // Damaged bytes were counted when they were heard.
                    (Ok(_) | Err(Fault::Crc | Fault::Noise), _) => {}
                    (Err(fault), _) => line.health.count(*fault),
                }
                for device in self
                    .devices
                    .iter_mut()
                    .filter(|device| device.is_addressed_by(&frame))
                {
                    device.observe(|observer| observer.outcome(&request, &outcome, now));
                    if let Err(fault) = outcome {
                        device.sink.report_trouble(&format!(
                            "to the master: {}",
                            device.profile.explain(fault)
                        ));
                    }
                }
            }
        }
    }
}
