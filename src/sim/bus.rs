//! Simulated devices on one line, with the line's timing and faults.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Write};
use std::time::Duration;

use tokio::time::Instant;

use super::{Device, Faults};
use crate::model::Timestamp;
use crate::port::Line;
use crate::profile::DIALECT;
use crate::rtu::{Expect, Frame, Hex, Kind, Request, is_broadcast, pdu};

const MAX_QUEUED: usize = 256;
const MIN_SECOND_CLIENT_INTERVAL: Duration = Duration::from_millis(50);
const MAX_IDLE: Duration = Duration::from_secs(1);

pub struct Bus {
    pub devices: Vec<Box<dyn Device>>,
    pub faults: Faults,
    /// Whether the devices' usual master is on the line too.
    pub has_master: bool,
    /// Whether frames take their time on the wire.
    pub is_timed: bool,
    /// Each frame is written to this file before any fault damages it.
    pub record: Option<File>,
    random: fastrand::Rng,
    started: Instant,
    /// In the order of arrival at the other end.
    outgoing: VecDeque<(Instant, Vec<u8>)>,
    script: VecDeque<(usize, Request)>,
    script_due: Instant,
    second_client_due: Instant,
    /// The device that answered last, and when it can hear again.
    deaf: Option<(u8, Instant)>,
}

impl Bus {
    pub fn new(devices: Vec<Box<dyn Device>>, seed: u64) -> Self {
        let now = Instant::now();
        Self {
            devices,
            faults: Faults::NONE,
            has_master: false,
            is_timed: true,
            record: None,
            random: fastrand::Rng::with_seed(seed),
            started: now,
            outgoing: VecDeque::new(),
            script: VecDeque::new(),
            script_due: now,
            second_client_due: now,
            deaf: None,
        }
    }

    /// Only ends when the line is lost.
    pub async fn run(&mut self, line: &mut Line) -> io::Result<()> {
        self.outgoing.clear();
        loop {
            let due = [
                self.outgoing.front().map(|&(at, _)| at),
                self.has_master.then_some(self.script_due),
                self.faults.second_client.map(|_| self.second_client_due),
            ];
            let deadline = due
                .into_iter()
                .flatten()
                .min()
                .unwrap_or_else(|| Instant::now() + MAX_IDLE);
            if let Some(found) = line.receive(Expect::default(), deadline).await? {
                if self.faults.echo {
                    line.send(found.frame.bytes()).await?;
                }
                if found.kind == Kind::Request && !self.has_master {
                    self.record('>', &found.frame, "")?;
                    let arrived = line.heard_at + self.wire_time(line, found.frame.bytes());
                    self.serve(line, &found.frame, arrived)?;
                }
            }
            if self.has_master && Instant::now() >= self.script_due {
                self.play_master(line)?;
            }
            self.play_second_client(line);
            while self
                .outgoing
                .front()
                .is_some_and(|&(at, _)| at <= Instant::now())
                && let Some((_, bytes)) = self.outgoing.pop_front()
            {
                line.send(&bytes).await?;
            }
        }
    }

    /// What a device server has kept for its next client: a banner, and then an old round of the
    /// usual master. Their values are from another time, and are not recorded.
    pub fn cached_bytes(&mut self) -> Vec<u8> {
        let mut bytes =
            b"\r\nser2net port tcp,4001 device serialdev, /dev/ttyS0, 9600n81 [] (Debian GNU/Linux)\r\n\r\n".to_vec();
        let time = self.started.elapsed() + Duration::from_secs(1000);
        for device in self.devices.iter_mut().filter(|_| self.has_master) {
            for request in device.usual_requests(time) {
                let frame = Frame::of_request(device.address(), &request, device.seed());
                bytes.extend(frame.bytes());
                if let Some(reply) = device.answer_second_client(&request, time) {
                    bytes.extend(
                        Frame::new(
                            frame.address(),
                            &pdu::encode_reply(frame.function(), &reply),
                            frame.seed(),
                        )
                        .bytes(),
                    );
                }
            }
        }
        bytes
    }

    fn serve(&mut self, line: &Line, frame: &Frame, arrived: Instant) -> io::Result<()> {
        let began = arrived - self.wire_time(line, frame.bytes());
        if self
            .deaf
            .is_some_and(|(address, until)| address == frame.address() && began < until)
        {
            return Ok(());
        }
        let (time, request) = (
            self.started.elapsed(),
            pdu::decode_request(frame.pdu(), &DIALECT),
        );
        let is_for_all = is_broadcast(frame.address());
        let mut reply = None;
        for device in &mut self.devices {
            if device.seed() == frame.seed() && (is_for_all || device.address() == frame.address())
            {
                reply = request.as_ref().map_or_else(
                    |&code| Some(Err(code)),
                    |request| device.answer(request, time),
                );
            }
        }
        let Some(reply) = reply.filter(|_| !is_for_all) else {
            return Ok(());
        };
        let answer = Frame::new(
            frame.address(),
            &pdu::encode_reply(frame.function(), &reply),
            frame.seed(),
        );
        let gap = if self.is_timed {
            line.timing.gap()
        } else {
            Duration::ZERO
        };
        let ends = arrived + gap + self.wire_time(line, answer.bytes());
        self.deaf = (!self.faults.deaf_for.is_zero())
            .then(|| (frame.address(), ends + self.faults.deaf_for));
        self.emit(line, '<', &answer, arrived + gap, true).map(drop)
    }

    fn play_master(&mut self, line: &Line) -> io::Result<()> {
        let (now, time) = (Instant::now(), self.started.elapsed());
        if self.script.is_empty() {
            let rounds = self
                .devices
                .iter_mut()
                .map(|device| device.usual_requests(time))
                .enumerate();
            self.script = rounds
                .flat_map(|(index, round)| round.into_iter().map(move |request| (index, request)))
                .collect();
        }
        let Some((index, request)) = self.script.pop_front() else {
            return Ok(());
        };
        let device = &self.devices[index];
        let frame = Frame::of_request(device.address(), &request, device.seed());
        self.script_due = now + device.usual_pause();
        // The values are in a master's writes and in a device's answers, so those are what is
        // damaged.
        let arrived = self.emit(line, '>', &frame, now, pdu::is_write(frame.function()))?;
        self.serve(line, &frame, arrived)
    }

    /// Sends the answer to a request that the gateway cannot see. It is not recorded, since it must
    /// never be published.
    fn play_second_client(&mut self, line: &Line) {
        let (now, time) = (Instant::now(), self.started.elapsed());
        let Some(interval) = self
            .faults
            .second_client
            .filter(|_| now >= self.second_client_due)
        else {
            return;
        };
        self.second_client_due = now + interval.max(MIN_SECOND_CLIENT_INTERVAL);
        let is_away =
            |stay: Duration| (time.as_millis() / stay.as_millis().max(1)).is_multiple_of(2);
        let Some(device) = self
            .devices
            .first_mut()
            .filter(|_| !self.faults.second_client_stays.is_some_and(is_away))
        else {
            return;
        };
        let requests = device.usual_requests(time);
        let request = requests
            .into_iter()
            .find(|request| matches!(request, Request::ReadHoldingRegisters(0, _)));
        let request = request.unwrap_or(Request::ReadHoldingRegisters(0, 16));
        if let Some(reply) = device.answer_second_client(&request, time) {
            let answer = Frame::new(
                device.address(),
                &pdu::encode_reply(0x03, &reply),
                device.seed(),
            );
            self.queue(
                now + self.wire_time(line, answer.bytes()),
                answer.bytes().to_vec(),
            );
        }
    }

    fn queue(&mut self, at: Instant, bytes: Vec<u8>) {
        if self.outgoing.len() < MAX_QUEUED {
            self.outgoing.insert(
                self.outgoing.partition_point(|&(other, _)| other <= at),
                (at, bytes),
            );
        }
    }

    /// Queues a frame that starts at `start`, and returns when it ends.
    fn emit(
        &mut self,
        line: &Line,
        direction: char,
        frame: &Frame,
        start: Instant,
        may_damage: bool,
    ) -> io::Result<Instant> {
        let damage = self.faults.choose(&mut self.random).filter(|_| may_damage);
        self.record(
            direction,
            frame,
            &damage
                .map(|damage| format!("  # {damage:?}").to_lowercase())
                .unwrap_or_default(),
        )?;
        let mut end = start + self.wire_time(line, frame.bytes());
        let sent = end;
        if self.faults.stray_byte && direction == '<' {
            self.queue(start, vec![0]);
        }
        for (delay, bytes) in self.faults.apply(damage, frame, &mut self.random) {
            end = sent + delay;
            self.queue(end, bytes);
        }
        Ok(end)
    }

    fn wire_time(&self, line: &Line, bytes: &[u8]) -> Duration {
        if self.is_timed {
            line.timing.wire_time(bytes.len())
        } else {
            Duration::ZERO
        }
    }

    fn record(&mut self, direction: char, frame: &Frame, note: &str) -> io::Result<()> {
        let Some(file) = &mut self.record else {
            return Ok(());
        };
        file.write_all(
            format!(
                "{} {direction} {}{note}\n",
                Timestamp::now(),
                Hex(frame.bytes())
            )
            .as_bytes(),
        )
    }
}
