//! Scans one line: listens first, and only asks if nobody else is talking.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::fit::{self, Verdict};
use super::overhear::{self, OverheardDevice};
use super::probe::Prober;
use super::{Finding, framing};
use crate::config::{self, Endpoint};
use crate::hub::PortHealth;
use crate::model::Fault;
use crate::port::Line;
use crate::profile::DIALECT;
use crate::profile::{Options, Profile, Role};
use crate::rtu::{Conversation, Heard, Seed, is_broadcast, is_glitch};

const MAX_HEARD: usize = 4096;
/// The length of the shortest request. Fewer bytes are only noise.
const MIN_TALK_BYTES: usize = 8;

const GARBLED_ONLY: &str = "something answers, but not in Modbus RTU at this baud rate, so it fits no profile; \
                            check the baud rate, the parity and the protocol";
const GARBLED_SOME: &str = "some bytes came back garbled; check the termination and the ground";
const BUSY: &str =
    "the line is busy with bytes that are no requests at this baud rate, so nothing was sent";
const ANSWERS_ONLY: &str = "another master is on the line: its answers are heard, but not its requests, so nothing was sent; \
                            stop the device server's other client";

pub struct Search {
    /// They are tried in this order.
    pub bauds: Vec<u32>,
    pub addresses: Vec<u8>,
    pub listen_time: Duration,
    pub options: Options,
    /// Without one, every built-in profile is tried.
    pub profile: Option<Arc<Profile>>,
}

/// What a scan reports while it runs.
pub enum Step<'a> {
    /// One of [`Search::steps`] is done.
    Tried,
    Found(u32, &'a Finding),
}

pub struct Scan {
    /// The line, with the settings that the config should have.
    pub line: config::Line,
    pub role: Role,
    pub findings: Vec<Finding>,
    /// Other things that the scan has noticed, in words.
    pub notes: Vec<String>,
    /// Whether nothing at all was heard, so that the wiring may be at fault.
    pub is_silent: bool,
}

impl Search {
    /// A BMS may write as rarely as every 3 s.
    pub const USUAL_LISTEN_TIME: Duration = Duration::from_millis(3200);

    pub fn steps(&self) -> usize {
        self.bauds.len() * self.addresses.len() * DIALECT.seeds().count()
    }

    pub async fn scan(
        &self,
        settings: config::Line,
        report: impl Fn(Step<'_>),
    ) -> io::Result<Scan> {
        let health = Arc::new(PortHealth::new(Arc::clone(&settings.path), "scan"));
        let mut line = Line::open(&settings, Arc::clone(&health)).await?;
        let mut scan = Scan {
            line: settings,
            role: Role::Master,
            findings: Vec::new(),
            notes: Vec::new(),
            is_silent: false,
        };
        // A Modbus TCP server says nothing unasked, and keeps its clients apart.
        let (mut traffic, mut is_busy) = if line.is_modbus_tcp {
            Default::default()
        } else {
            self.listen(&mut line).await?
        };
        if is_busy && traffic.is_empty() {
            // Bytes that are no frames and do not come again were a banner or a start-up message.
            (traffic, is_busy) = self.listen(&mut line).await?;
        }
        let garbled = || {
            [Fault::Crc, Fault::Noise, Fault::Truncated]
                .map(|fault| health.counted(fault))
                .iter()
                .sum::<u64>()
        };
        let garbled_before = garbled();
        if !is_busy {
            let mut prober = self.prober();
            if let (Endpoint::Tcp(_), Some(&address)) =
                (&scan.line.endpoint, self.addresses.first())
                && !framing::answers_rtu(&mut line, &mut prober, address).await
            {
                // Many servers take only one client.
                drop(line);
                line = self.reopen_in_its_framing(&mut scan, &health).await?;
                prober = self.prober();
            }
            self.ask(&mut line, prober, &mut scan, &report).await?;
        }
        if is_busy || line.heard_master {
            self.overhear(&mut line, traffic, &mut scan).await?;
            scan.findings
                .iter()
                .for_each(|finding| report(Step::Found(line.timing.baud, finding)));
        } else if garbled() > garbled_before && !line.is_modbus_tcp {
            scan.notes.push(
                if scan.findings.is_empty() {
                    GARBLED_ONLY
                } else {
                    GARBLED_SOME
                }
                .to_owned(),
            );
        }
        scan.notes.splice(..0, health.warning.get());
        scan.is_silent = scan.findings.is_empty() && scan.notes.is_empty();
        if scan.line.path != health.path {
            scan.notes.insert(
                0,
                format!(
                    "the server speaks Modbus TCP, so its path is {}",
                    scan.line.path
                ),
            );
            scan.is_silent = false;
        }
        if scan.line.echo == Some(true) {
            scan.notes
                .push("the adapter echoes what it sends, which is no fault".to_owned());
        }
        scan.line.timing.baud = line.timing.baud;
        Ok(scan)
    }

    fn prober(&self) -> Prober {
        Prober::new(self.options.clone(), self.profile.clone())
    }

    async fn reopen_in_its_framing(
        &self,
        scan: &mut Scan,
        health: &Arc<PortHealth>,
    ) -> io::Result<Line> {
        if let Some(settings) = framing::as_modbus_tcp(&scan.line, &self.addresses).await? {
            scan.line = settings;
        }
        let warning = health.warning.get();
        let line = Line::open(&scan.line, Arc::clone(health)).await?;
        warning.inspect(|warning| _ = health.warning.raise(warning));
        Ok(line)
    }

    /// The frames that were heard, and whether there were more bytes than a glitch has.
    async fn listen(&self, line: &mut Line) -> io::Result<(Vec<Heard>, bool)> {
        let busy_before = line.health.busy_micros.get();
        let (mut conversation, mut traffic) = (
            Conversation::new(line.timing.max_lateness, &DIALECT),
            Vec::new(),
        );
        let until = Instant::now() + self.listen_time;
        while Instant::now() < until && traffic.len() < MAX_HEARD {
            let Some(found) = line.receive(conversation.expect(), until).await? else {
                break;
            };
            if !is_glitch(&found.noise) {
                conversation.hear_noise();
            }
            traffic.extend(conversation.hear(found.kind, found.frame, line.heard_at));
        }
        line.discard_pending();
        let busy = Duration::from_micros(line.health.busy_micros.get() - busy_before);
        Ok((traffic, busy >= line.timing.wire_time(MIN_TALK_BYTES - 1)))
    }

    /// A line has one baud rate, so the search ends at the first at which something answers.
    async fn ask(
        &self,
        line: &mut Line,
        first_prober: Prober,
        scan: &mut Scan,
        report: &impl Fn(Step<'_>),
    ) -> io::Result<()> {
        let (mut is_first, mut first_prober) = (true, Some(first_prober));
        let seeds = DIALECT
            .seeds()
            .take(if line.is_modbus_tcp { 1 } else { usize::MAX });
        for &baud in &self.bauds {
            set_baud(line, baud)?;
            let mut prober = first_prober.take().unwrap_or_else(|| self.prober());
            // The first address is the likeliest, so it gets both seeds before the others get one.
            let (first, others) = self.addresses.split_at(self.addresses.len().min(1));
            for (addresses, seed) in [first, others]
                .into_iter()
                .flat_map(|addresses| seeds.clone().map(move |seed| (addresses, seed)))
            {
                for &address in addresses {
                    let is_known = scan
                        .findings
                        .iter()
                        .any(|finding| finding.address == address);
                    let is_there = !is_known && prober.is_anyone_at(line, address, seed).await?;
                    // Some packs only answer the exact reads of their document. So the first
                    // address gets every probe, even if it was silent.
                    if is_there || std::mem::take(&mut is_first) {
                        let note = format!(
                            "address {address} answers at {baud} baud, but fits no profile; a profile file can describe it"
                        );
                        match prober.identify(line, address, seed).await? {
                            Verdict::One(finding) => {
                                report(Step::Found(baud, &finding));
                                scan.notes.retain(|earlier| *earlier != note);
                                scan.findings.push(finding);
                            }
                            Verdict::Unsure(profiles) => {
                                scan.notes.push(fit::unsure(address, &profiles))
                            }
                            Verdict::None
                                if prober.has_answered(address) && !scan.notes.contains(&note) =>
                            {
                                scan.notes.push(note)
                            }
                            Verdict::None => {}
                        }
                    }
                    is_first = false;
                    report(Step::Tried);
                }
            }
            scan.line.echo = scan.line.echo.or(prober
                .transport
                .echo
                .is_present()
                .filter(|&is_present| is_present));
            if let Some(exception) = prober
                .server_exception
                .filter(|_| scan.findings.is_empty() && scan.notes.is_empty())
            {
                scan.notes.push(exception.to_string());
            }
            if !scan.findings.is_empty() || line.heard_master {
                break;
            }
        }
        Ok(())
    }

    /// Whether the traffic of that address gives any reading under the profile.
    fn fits(&self, profile: &Arc<Profile>, address: u8, traffic: &[Heard]) -> bool {
        let mut device = OverheardDevice::new(Arc::clone(profile), &self.options);
        let is_own = |heard: &&Heard| {
            overhear::request_frame(heard).is_some_and(|it| it.address() == address)
        };
        traffic
            .iter()
            .filter(is_own)
            .for_each(|heard| drop(device.hear(heard)));
        !device.readings.is_empty()
    }

    async fn overhear(
        &self,
        line: &mut Line,
        mut traffic: Vec<Heard>,
        scan: &mut Scan,
    ) -> io::Result<()> {
        let first_baud = line.timing.baud;
        for &baud in self.bauds.iter().filter(|&&baud| baud != first_baud) {
            if !line.heard_master {
                set_baud(line, baud)?;
                traffic = self.listen(line).await?.0;
            }
        }
        if !line.heard_master {
            let has_answers = traffic.iter().any(|heard| matches!(heard, Heard::Stray(_)));
            scan.notes
                .push(if has_answers { ANSWERS_ONLY } else { BUSY }.to_owned());
            return Ok(());
        }
        traffic.extend(self.listen(line).await?.0);
        let requests = traffic
            .iter()
            .filter(|heard| matches!(heard, Heard::Request { .. }))
            .count();
        scan.notes.push(format!(
            "another master is talking ({requests} requests heard), so the scan stayed silent"
        ));
        scan.findings.clear();
        let mut profiles = BTreeMap::new();
        for (address, verdict) in overhear::profiles(traffic.iter(), &self.options) {
            match (&self.profile, verdict) {
                (Some(wanted), _) => profiles.extend(
                    self.fits(wanted, address, &traffic)
                        .then(|| (address, Arc::clone(wanted))),
                ),
                (None, Verdict::One(profile)) => drop(profiles.insert(address, profile)),
                (None, Verdict::Unsure(several)) => scan.notes.push(fit::unsure(address, &several)),
                (None, Verdict::None) => {}
            }
        }
        for (&address, profile) in &profiles {
            // A broadcast does not show the device's address, so address 1 is assumed.
            if is_broadcast(address) && profiles.len() > 1 {
                continue;
            }
            let (mut device, mut seed) = (
                OverheardDevice::new(profile.clone(), &self.options),
                Seed::STANDARD,
            );
            for heard in &traffic {
                if let Some(frame) =
                    overhear::request_frame(heard).filter(|frame| frame.address() == address)
                {
                    seed = frame.seed();
                    device.hear(heard);
                }
            }
            let address = if is_broadcast(address) { 1 } else { address };
            scan.findings.push(Finding {
                profile: profile.clone(),
                address,
                seed,
                readings: device.readings,
            });
        }
        scan.role = Role::Listen;
        let is_answered = traffic
            .iter()
            .any(|heard| matches!(heard, Heard::Ended { outcome: Ok(_), .. }));
        if !is_answered && profiles.values().any(|profile| profile.is_written_to()) {
            scan.notes.push(
                "nobody answers it; to stand in for the device, set role = \"slave\"".to_owned(),
            );
        }
        Ok(())
    }
}

fn set_baud(line: &mut Line, baud: u32) -> io::Result<()> {
    if baud == line.timing.baud {
        Ok(())
    } else {
        line.set_baud(baud)
    }
}
