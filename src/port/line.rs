//! An open line: frames in, frames out, and the silence between them.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::debug;

use super::open::{self, Stream};
use super::stopwatch::Stopwatch;
use crate::config::{self, Endpoint};
use crate::hub::PortHealth;
use crate::rtu::{self, Expect, Found, Frame, Hex, Kind, Scanner, Timing, pdu};

const WRITE_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a silent line checks that its path still leads to the device that it has open.
const PATH_CHECK_INTERVAL: Duration = Duration::from_secs(2);

pub struct Line {
    pub timing: Timing,
    pub health: Arc<PortHealth>,
    /// When the last bytes came.
    pub heard_at: Instant,
    /// When the last frame was sent.
    pub sent_at: Instant,
    /// Whether a request that is not ours has been heard.
    pub heard_master: bool,
    stream: Box<dyn Stream>,
    /// `None` where the gap need not be exact, as in a simulation.
    stopwatch: Option<Stopwatch>,
    scanner: Scanner,
    busy_until: Instant,
    settled: bool,
    device: Option<(PathBuf, u64)>,
    path_checked_at: Instant,
}

impl Line {
    pub async fn open(settings: &config::Line, health: Arc<PortHealth>) -> io::Result<Self> {
        let mut line = Self::over(open::open(settings).await?, settings.timing, health);
        line.stopwatch = Some(Stopwatch::new()?);
        if let Endpoint::Serial(path) = &settings.endpoint {
            line.device = open::device_number(path).map(|number| (path.clone(), number));
        }
        Ok(line)
    }

    pub fn over(stream: Box<dyn Stream>, timing: Timing, health: Arc<PortHealth>) -> Self {
        let now = Instant::now();
        Self {
            timing,
            health,
            heard_at: now,
            sent_at: now,
            heard_master: false,
            stream,
            stopwatch: None,
            scanner: Scanner::default(),
            busy_until: now,
            settled: true,
            device: None,
            path_checked_at: now,
        }
    }

    pub fn set_baud(&mut self, baud: u32) -> io::Result<()> {
        self.stream.set_baud(baud)?;
        self.timing.baud = baud;
        Ok(())
    }

    /// The next frame, or `None` at `deadline`. Cancel-safe.
    pub async fn receive(&mut self, expect: Expect<'_>, deadline: Instant) -> io::Result<Option<Found>> {
        let mut is_over = false;
        loop {
            if let Some(found) = self.buffered(expect) {
                return Ok(Some(found));
            }
            if is_over {
                self.check_path()?;
                return Ok(None);
            }
            let settles_at = self.heard_at + self.timing.settle_time();
            let is_settling = !self.settled && !self.pending().is_empty() && settles_at < deadline;
            let heard = self.read(if is_settling { settles_at } else { deadline }, false).await?;
            self.settled |= is_settling && !heard;
            is_over = Instant::now() >= deadline;
        }
    }

    /// The next frame among the bytes that have been read.
    pub fn buffered(&mut self, expect: Expect<'_>) -> Option<Found> {
        let found = self.scanner.next(expect, self.settled)?;
        self.note_noise(&found.noise);
        let direction = if found.kind == Kind::Echo { "echo" } else { "rx" };
        debug!(port = %self.health.path, "{direction} {}", Hex(found.frame.bytes()));
        self.heard_master |= found.kind == Kind::Request && pdu::check_request(found.frame.pdu()).is_ok();
        if found.kind != Kind::Echo {
            self.note_traffic(found.frame.bytes());
        }
        Some(found)
    }

    /// The bytes that are no frame so far.
    pub fn pending(&self) -> &[u8] {
        self.scanner.pending()
    }

    /// When the pending bytes can no longer be the first piece of a frame.
    pub fn pending_until(&self) -> Option<Instant> {
        (!self.pending().is_empty()).then(|| self.heard_at + self.timing.piece_gap())
    }

    /// Gives up on the pending bytes, and returns them uncounted.
    pub fn take_pending(&mut self) -> Vec<u8> {
        let bytes = self.scanner.flush();
        if !bytes.is_empty() {
            debug!(port = %self.health.path, "bad {}", Hex(&bytes));
            self.note_traffic(&bytes);
        }
        bytes
    }

    /// The same, counted as a fault.
    pub fn discard_pending(&mut self) -> Vec<u8> {
        let bytes = self.scanner.flush();
        self.note_noise(&bytes);
        bytes
    }

    /// Waits until the line has been silent for 3.5 characters. False if it never is.
    pub async fn await_silence(&mut self) -> io::Result<bool> {
        let give_up_at = Instant::now() + self.timing.timeout + self.timing.wire_time(Frame::MAX_LEN);
        loop {
            let (now, silent_at) = (Instant::now(), self.busy_until + self.timing.gap());
            if now >= silent_at || !self.read(silent_at, true).await? {
                return Ok(true);
            }
            if now >= give_up_at {
                return Ok(false);
            }
        }
    }

    /// Returns when the frame will have left the wire. It does not flush, which would block the thread in tcdrain.
    pub async fn send(&mut self, bytes: &[u8]) -> io::Result<Instant> {
        debug!(port = %self.health.path, "tx {}", Hex(bytes));
        let written = timeout(WRITE_TIMEOUT, self.stream.write_all(bytes)).await;
        written.map_err(|_| io::Error::new(ErrorKind::TimedOut, "it takes no more data"))??;
        self.sent_at = Instant::now();
        self.busy_until = self.sent_at + self.timing.wire_time(bytes.len());
        self.note_traffic(bytes);
        Ok(self.busy_until)
    }

    /// Whether bytes came before `deadline`.
    async fn read(&mut self, deadline: Instant, is_exact: bool) -> io::Result<bool> {
        let mut chunk = [0; Frame::MAX_LEN];
        let time_up = async {
            match self.stopwatch.as_ref().filter(|_| is_exact) {
                Some(stopwatch) => stopwatch.sleep_until(deadline).await?,
                None => sleep_until(deadline).await,
            }
            Ok(false)
        };
        let read = tokio::select! {
            biased;
            read = self.stream.read(&mut chunk) => read,
            silent = time_up => return silent,
        };
        match read? {
            // After a hang-up, a serial device reads as empty for ever.
            0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "it was unplugged, or closed by the other end")),
            count => {
                self.scanner.push(&chunk[..count]);
                self.heard_at = Instant::now();
                (self.busy_until, self.settled) = (self.heard_at, false);
                Ok(true)
            }
        }
    }

    fn check_path(&mut self) -> io::Result<()> {
        let Some((path, opened)) = &self.device else { return Ok(()) };
        if self.heard_at.max(self.path_checked_at).elapsed() < PATH_CHECK_INTERVAL {
            return Ok(());
        }
        self.path_checked_at = Instant::now();
        match open::device_number(path) {
            Some(now) if now != *opened => Err(io::Error::other("its path now leads to another device")),
            _ => Ok(()),
        }
    }

    fn note_noise(&self, noise: &[u8]) {
        if !noise.is_empty() {
            debug!(port = %self.health.path, "bad {}", Hex(noise));
            self.health.count(rtu::diagnose(noise));
            self.note_traffic(noise);
        }
    }

    fn note_traffic(&self, bytes: &[u8]) {
        self.health.busy_micros.add(self.timing.wire_time(bytes.len()).as_micros() as u64);
    }
}
