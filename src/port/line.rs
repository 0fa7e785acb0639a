//! An open line: frames in, frames out, and the silence between them.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::{debug, warn};

use super::cache::{CacheFilter, FLUSH_TIME};
use super::open::{self, Stream};
use super::timer::Timer;
use super::tty;
use crate::config::{self, Endpoint};
use crate::hub::PortHealth;
use crate::model::Fault;
use crate::profile::DIALECT;
use crate::rtu::mbap::Adu;
use crate::rtu::{self, Expect, Found, Frame, Hex, Kind, Scanner, Timing, pdu};

const WRITE_TIMEOUT: Duration = Duration::from_secs(2);
/// How often a line checks that its serial device is still the one that it opened, with the same
/// settings.
const DEVICE_CHECK_INTERVAL: Duration = Duration::from_secs(2);
/// This is not a round number, so that reopening does not fall on each poll of a master that polls
/// every 30 or 60 s.
const MUTE_AFTER: Duration = Duration::from_secs(43);
const TELNET_MODE: &str =
    "the device server is in telnet mode, which damages binary data; set it to raw TCP mode";

/// Why a line that is still open should be opened again.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reopen {
    /// A hung adapter or device server looks just like an empty slot, so this is routine and no
    /// fault.
    Mute,
    /// Another program has changed the serial device's settings.
    SettingsChanged,
    /// A reload has changed the port's settings.
    Reconfigured,
}

pub struct Line {
    pub timing: Timing,
    pub health: Arc<PortHealth>,
    /// When the last bytes came.
    pub heard_at: Instant,
    /// When the last frame was sent.
    pub sent_at: Instant,
    /// Whether a request that is not ours has been heard.
    pub heard_master: bool,
    pub is_modbus_tcp: bool,
    /// The start of a Modbus TCP frame.
    unframed: Vec<u8>,
    stream: Box<dyn Stream>,
    /// `None` where the gap need not be exact, as in a simulation.
    timer: Option<Timer>,
    scanner: Scanner,
    busy_until: Instant,
    settled: bool,
    device: Option<(PathBuf, u64)>,
    /// The serial device's settings as we made them.
    settings: Option<tty::Settings>,
    has_other_settings: bool,
    device_checked_at: Instant,
    /// When the last frame came that was not our own echo.
    alive_at: Instant,
    /// `None` for a master, whose answers are tied to its own requests.
    cache_filter: Option<CacheFilter>,
    /// When the burst began whose bytes have been dropped, until the port has dealt with that.
    dropped_cache: Option<Instant>,
    /// Whether this is a device server that has sent nothing yet.
    may_be_telnet: bool,
    is_telnet: bool,
}

impl Line {
    pub async fn open(settings: &config::Line, health: Arc<PortHealth>) -> io::Result<Self> {
        let mut line = Self::over(open::open(settings).await?, settings.timing, health);
        line.timer = Some(Timer::new()?);
        match &settings.endpoint {
            Endpoint::Serial(path) => {
                line.device = open::device_number(path).map(|number| (path.clone(), number))
            }
            Endpoint::Tcp(_) => line.skip_greeting().await?,
            Endpoint::ModbusTcp(_) => line.is_modbus_tcp = true,
        }
        Ok(line)
    }

    /// What a device server sends straight after connecting is a banner, or bytes that it has kept
    /// for a long time.
    async fn skip_greeting(&mut self) -> io::Result<()> {
        let until = Instant::now() + FLUSH_TIME;
        self.may_be_telnet = true;
        while Instant::now() < until && self.read(until, false).await? {
            let bytes = self.scanner.flush();
            debug!(port = %self.health.path, "skipped {} bytes that came straight after connecting", bytes.len());
        }
        if !self.is_telnet {
            self.health.warning.clear();
        }
        Ok(())
    }

    /// Looks at the first bytes from a device server, however late they come.
    fn notice_telnet(&mut self, bytes: &[u8]) {
        // Telnet opens with IAC, and then WILL, WONT, DO or DONT and one of its few dozen options.
        let has_offer = bytes
            .windows(3)
            .any(|bytes| matches!(bytes, [0xFF, 0xFB..=0xFE, ..50]));
        self.is_telnet = has_offer && matches!(bytes.first(), Some(0xFF | b'\r' | b'!'..=b'~'));
        if self.is_telnet && self.health.warning.raise(TELNET_MODE) {
            warn!(port = %self.health.path, "{TELNET_MODE}");
        }
    }

    pub fn over(stream: Box<dyn Stream>, timing: Timing, health: Arc<PortHealth>) -> Self {
        let now = Instant::now();
        Self {
            timing,
            health,
            heard_at: now,
            sent_at: now,
            heard_master: false,
            is_modbus_tcp: false,
            unframed: Vec::new(),
            settings: stream.settings(),
            stream,
            timer: None,
            scanner: Scanner::new(&DIALECT),
            busy_until: now,
            settled: true,
            device: None,
            has_other_settings: false,
            device_checked_at: now,
            alive_at: now,
            cache_filter: None,
            dropped_cache: None,
            may_be_telnet: false,
            is_telnet: false,
        }
    }

    pub fn set_baud(&mut self, baud: u32) -> io::Result<()> {
        self.stream.set_baud(baud)?;
        (self.timing.baud, self.settings) = (baud, self.stream.settings());
        Ok(())
    }

    /// From now on, bytes that have waited in a buffer are dropped.
    pub fn filter_cached_bytes(&mut self, endpoint: &Endpoint) {
        self.cache_filter = Some(CacheFilter::new(
            matches!(endpoint, Endpoint::Tcp(_)),
            Instant::now(),
        ));
    }

    /// When such bytes began to arrive, if any were dropped since the last call.
    pub fn take_dropped_cache(&mut self) -> Option<Instant> {
        self.dropped_cache.take()
    }

    /// A master's line is only mute if its last request has had no answer.
    pub fn needs_reopening(&self) -> Option<Reopen> {
        let expects_frames = self.cache_filter.is_some() || self.sent_at > self.alive_at;
        let is_mute = expects_frames && self.alive_at.elapsed() >= MUTE_AFTER;
        if self.has_other_settings {
            Some(Reopen::SettingsChanged)
        } else {
            is_mute.then_some(Reopen::Mute)
        }
    }

    /// The next frame, or `None` at `deadline`. Cancel-safe.
    pub async fn receive(
        &mut self,
        expect: Expect<'_>,
        deadline: Instant,
    ) -> io::Result<Option<Found>> {
        let mut is_over = false;
        loop {
            let held_until = self
                .cache_filter
                .as_ref()
                .and_then(|filter| filter.holds_until(Instant::now()));
            if let Some(found) = held_until
                .is_none()
                .then(|| self.buffered(expect))
                .flatten()
            {
                return Ok(Some(found));
            }
            if is_over {
                self.check_device()?;
                return Ok(None);
            }
            let settles_at = self.heard_at + self.timing.settle_time();
            let is_settling = held_until.is_none()
                && !self.settled
                && !self.pending().is_empty()
                && settles_at < deadline;
            let wake_at = if is_settling {
                settles_at
            } else {
                held_until.map_or(deadline, |at| at.min(deadline))
            };
            let heard = self.read(wake_at, false).await?;
            self.settled |= is_settling && !heard;
            is_over = Instant::now() >= deadline || self.dropped_cache.is_some();
        }
    }

    /// The next Modbus TCP frame, or `None` at `deadline`. Cancel-safe.
    pub async fn receive_adu(&mut self, deadline: Instant) -> io::Result<Option<Adu>> {
        loop {
            if let Some(adu) = Adu::take_from(&mut self.unframed).map_err(io::Error::other)? {
                let bytes = adu.to_bytes();
                debug!(port = %self.health.path, "rx {}", Hex(&bytes));
                self.note_traffic(&bytes);
                self.alive_at = self.heard_at;
                return Ok(Some(adu));
            }
            if !self.read(deadline, false).await? {
                return Ok(None);
            }
            self.unframed.extend(self.scanner.flush());
        }
    }

    /// The next RTU frame among the bytes that have been read.
    pub fn buffered(&mut self, expect: Expect<'_>) -> Option<Found> {
        let found = self.scanner.next(expect, self.settled)?;
        self.note_noise(&found.noise);
        let direction = if found.kind == Kind::Echo {
            "echo"
        } else {
            "rx"
        };
        debug!(port = %self.health.path, "{direction} {}", Hex(found.frame.bytes()));
        self.heard_master |=
            found.kind == Kind::Request && pdu::check_request(found.frame.pdu(), &DIALECT).is_ok();
        if found.kind != Kind::Echo {
            self.note_traffic(found.frame.bytes());
            self.alive_at = self.heard_at;
        }
        Some(found)
    }

    /// The bytes that are no frame so far.
    pub fn pending(&self) -> &[u8] {
        self.scanner.pending()
    }

    /// When the wait for the rest of an unfinished frame ends.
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

    /// Gives up on the pending bytes, and counts them as a fault.
    pub fn discard_pending(&mut self) -> Vec<u8> {
        let bytes = self.scanner.flush();
        self.note_noise(&bytes);
        bytes
    }

    /// Waits until the line has been silent for 3.5 characters. False if it never is.
    pub async fn await_silence(&mut self) -> io::Result<bool> {
        let give_up_at =
            Instant::now() + self.timing.timeout + self.timing.wire_time(Frame::MAX_LEN);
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

    /// Returns when the frame will have left the wire. It does not flush, which would block the
    /// thread in tcdrain.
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
            match self.timer.as_ref().filter(|_| is_exact) {
                Some(timer) => timer.sleep_until(deadline).await?,
                None => sleep_until(deadline).await,
            }
            io::Result::Ok(0)
        };
        let count = tokio::select! {
            biased;
            read = self.stream.read(&mut chunk) => match read? {
                // After a hang-up, a serial device reads as empty for ever.
                0 => return Err(io::Error::new(ErrorKind::UnexpectedEof, "it was unplugged, or closed by the other end")),
                count => count,
            },
            silence = time_up => silence?,
        };
        let now = Instant::now();
        let is_current = self
            .cache_filter
            .as_mut()
            .is_none_or(|filter| filter.admits(&chunk[..count], &self.timing, now));
        if count == 0 {
            return Ok(false);
        }
        if std::mem::take(&mut self.may_be_telnet) {
            self.notice_telnet(&chunk[..count]);
        }
        self.scanner.push(&chunk[..count]);
        (self.heard_at, self.busy_until, self.settled) = (now, now, false);
        if !is_current {
            let dropped = self.scanner.flush().len();
            debug!(port = %self.health.path, "dropped {dropped} bytes that had waited in a buffer");
            self.health.count(Fault::Late);
            self.dropped_cache = self.dropped_cache.or(self
                .cache_filter
                .as_ref()
                .map(|filter| filter.burst_began_at));
        }
        Ok(true)
    }

    pub fn check_device(&mut self) -> io::Result<()> {
        let Some((path, opened)) = &self.device else {
            return Ok(());
        };
        if self.device_checked_at.elapsed() < DEVICE_CHECK_INTERVAL {
            return Ok(());
        }
        self.device_checked_at = Instant::now();
        self.has_other_settings = self
            .stream
            .settings()
            .is_some_and(|settings| Some(settings) != self.settings);
        let is_silent = self.heard_at.elapsed() >= DEVICE_CHECK_INTERVAL;
        match is_silent.then(|| open::device_number(path)).flatten() {
            Some(now) if now != *opened => {
                Err(io::Error::other("its path now leads to another device"))
            }
            _ => Ok(()),
        }
    }

    fn note_noise(&self, noise: &[u8]) {
        if !noise.is_empty() {
            debug!(port = %self.health.path, "bad {}", Hex(noise));
            self.health.count(rtu::diagnose(noise, &DIALECT));
            self.note_traffic(noise);
        }
    }

    fn note_traffic(&self, bytes: &[u8]) {
        self.health
            .busy_micros
            .add(self.timing.wire_time(bytes.len()).as_micros() as u64);
    }
}

impl Drop for Line {
    fn drop(&mut self) {
        if self.has_other_settings {
            self.stream.discard_output();
        }
    }
}
