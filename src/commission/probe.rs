//! Asks one address what it is. It only ever reads.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use tokio::time::Instant;

use super::fit::{self, Verdict};
use crate::config::profiles;
use crate::model::{Fault, Quantity, Reading};
use crate::port::{Line, Target, Transport};
use crate::profile::{CODED_PROFILES, NoReading, Options, Profile, Progress, Purpose, Setup};
use crate::rtu::{Outcome, Request, Seed, pdu};

/// Most devices have these registers, and the others refuse the read with an exception.
const ANYONE_THERE: Request = Request::ReadHoldingRegisters(0, 9);
/// Enough for the longest poll, with a pack's identification and some noise.
const MAX_REQUESTS: usize = 80;
const MAX_FAILED_POLLS: usize = 5;

pub struct Finding {
    pub profile: Arc<Profile>,
    pub address: u8,
    pub seed: Seed,
    /// The key is the channel.
    pub readings: BTreeMap<u8, Reading>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} at address {}, {} CRC",
            self.profile.name, self.address, self.seed.name
        )?;
        for (channel, reading) in &self.readings {
            let facts = [
                (self.profile.channels > 1).then(|| format!("channel {channel}")),
                reading
                    .revision
                    .map(|revision| format!("revision {revision}")),
                reading.serial.clone(),
                reading
                    .get(Quantity::CellCount)
                    .map(|count| format!("{count} cells")),
                reading
                    .get(Quantity::Voltage)
                    .map(|volts| format!("{volts} V")),
            ];
            write!(
                f,
                "; {}",
                facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
            )?;
        }
        Ok(())
    }
}

fn is_answer(outcome: &Outcome) -> bool {
    matches!(outcome, Ok(_) | Err(Fault::Exception(_) | Fault::Mismatch))
}

#[derive(Default)]
pub struct Prober {
    pub transport: Transport,
    options: Options,
    /// The only profile to look for, if the user has named one.
    wanted: Option<Arc<Profile>>,
    /// When each address's last transaction began and ended.
    asked_at: HashMap<u8, (Instant, Instant)>,
    answered: BTreeSet<u8>,
    paused_until: Option<Instant>,
    /// The last exception with which a Modbus TCP server answered in a device's place.
    pub server_exception: Option<Fault>,
}

impl Prober {
    pub fn new(options: Options, wanted: Option<Arc<Profile>>) -> Self {
        Self {
            options,
            wanted,
            ..Self::default()
        }
    }

    pub async fn is_anyone_at(
        &mut self,
        line: &mut Line,
        address: u8,
        seed: Seed,
    ) -> io::Result<bool> {
        let own = self
            .wanted
            .as_ref()
            .and_then(|it| it.protocol.probes().into_iter().next());
        Ok(is_answer(
            &self
                .ask(line, address, seed, &own.unwrap_or(ANYONE_THERE), None)
                .await?,
        ))
    }

    pub fn has_answered(&self, address: u8) -> bool {
        self.answered.contains(&address)
    }

    /// Finds the profile that fits best, and reads the device with it.
    pub async fn identify(
        &mut self,
        line: &mut Line,
        address: u8,
        seed: Seed,
    ) -> io::Result<Verdict<Finding>> {
        if let Some(profile) = self.wanted.clone() {
            let is_there = self.probe(line, &profile, address, seed).await?.is_some();
            let finding = if is_there {
                self.read(line, profile, address, seed).await?
            } else {
                None
            };
            return Ok(finding.map_or(Verdict::None, Verdict::One));
        }
        let mut best_coded = None;
        for profile in CODED_PROFILES.iter() {
            let resemblance = self.probe(line, profile, address, seed).await?;
            if resemblance > best_coded.map(|(_, other)| other) {
                best_coded = resemblance.map(|resemblance| (profile, resemblance));
            }
        }
        let from_files = profiles::built_in()
            .filter(|it| it.map.is_some())
            .map(|it| (it, 0));
        let mut candidates = Vec::new();
        for (profile, resemblance) in best_coded.into_iter().chain(from_files) {
            if profile.map.is_some()
                && !self
                    .answers_file_probe(line, profile, address, seed)
                    .await?
            {
                continue;
            }
            if let Some(finding) = self.read(line, Arc::clone(profile), address, seed).await? {
                let score = fit::score(profile, resemblance, finding.readings.values());
                candidates.push((Arc::clone(profile), score, finding));
                if score >= fit::CONVINCING {
                    break;
                }
            }
        }
        Ok(Verdict::of(candidates))
    }

    /// An address that has ignored four reads from register 0 is not asked there again. That keeps
    /// the scan of an empty line short.
    async fn answers_file_probe(
        &mut self,
        line: &mut Line,
        profile: &Profile,
        address: u8,
        seed: Seed,
    ) -> io::Result<bool> {
        let is_from_0 = |request: &Request| matches!(request, Request::ReadHoldingRegisters(0, _));
        if !self.has_answered(address) && profile.protocol.probes().iter().all(is_from_0) {
            return Ok(false);
        }
        Ok(self.probe(line, profile, address, seed).await?.is_some())
    }

    /// The resemblance of the first answer to the profile's probes, if it can be that device's.
    async fn probe(
        &mut self,
        line: &mut Line,
        profile: &Profile,
        address: u8,
        seed: Seed,
    ) -> io::Result<Option<u8>> {
        let protocol = &profile.protocol;
        let has_seed = protocol.seeds(&Setup::default()).contains(&seed);
        for request in protocol.probes().iter().filter(|_| has_seed) {
            if let Ok(response) = self.ask(line, address, seed, request, None).await? {
                let words = pdu::words(&response).unwrap_or_default();
                return Ok(protocol
                    .is_probe_answer(&words)
                    .then(|| protocol.resemblance(request, &words)));
            }
        }
        Ok(None)
    }

    /// Polls the device once, as the gateway would. Returns `None` if its values show that it is of
    /// another kind.
    async fn read(
        &mut self,
        line: &mut Line,
        profile: Arc<Profile>,
        address: u8,
        seed: Seed,
    ) -> io::Result<Option<Finding>> {
        let mut finding = Finding {
            profile: Arc::clone(&profile),
            address,
            seed,
            readings: BTreeMap::new(),
        };
        let setup = Setup {
            options: self.options.clone(),
            ..Setup::whole(&profile, Duration::ZERO)
        };
        let (mut driver, mut failed) = (profile.protocol.driver(&setup), 0);
        for _ in 0..MAX_REQUESTS {
            let ask = driver.ask(Instant::now());
            let outcome = self
                .ask(
                    line,
                    address,
                    seed,
                    &ask.request,
                    Some((&profile, ask.purpose)),
                )
                .await?;
            match driver.accept(outcome, Instant::now()) {
                Progress::More | Progress::Swapped => {}
                Progress::Failed(_) if failed < MAX_FAILED_POLLS => failed += 1,
                Progress::Failed(_) => break,
                Progress::Done(poll) => {
                    if poll
                        .reports
                        .iter()
                        .any(|report| matches!(report.reading, Err(NoReading::Impossible { .. })))
                        && poll.reports.iter().all(|report| report.reading.is_err())
                    {
                        return Ok(None);
                    }
                    finding.readings.extend(
                        poll.reports
                            .into_iter()
                            .filter_map(|report| Some((report.channel, report.reading.ok()?))),
                    );
                    break;
                }
            }
        }
        Ok(Some(finding))
    }

    /// An unknown device is paced as the slowest profile, with the longest pause. Nothing is sent
    /// once another master has been heard.
    async fn ask(
        &mut self,
        line: &mut Line,
        address: u8,
        seed: Seed,
        request: &Request,
        known: Option<(&Profile, Purpose)>,
    ) -> io::Result<Outcome> {
        let slowest = CODED_PROFILES
            .iter()
            .map(|profile| profile.spacing)
            .max()
            .unwrap_or_default();
        let (spacing, purpose) = known.map_or((slowest, Purpose::First), |(it, purpose)| {
            (it.spacing, purpose)
        });
        let profile = known.map(|(it, _)| it).or(self.wanted.as_deref());
        let pause = profile.map_or(Duration::ZERO, |it| it.pause);
        let target = Target { address, seed };
        let clear_at = self
            .transport
            .clear_at(target, request)
            .filter(|_| purpose.is_published());
        let ready_at = self
            .asked_at
            .get(&address)
            .map(|&(sent_at, ended_at)| (sent_at + spacing).max(ended_at + pause))
            .max(clear_at)
            .max(self.paused_until);
        let ready_at = ready_at.max(
            self.transport
                .peers
                .ready_at(address, Purpose::SlowProbe)
                .filter(|_| known.is_none()),
        );
        while let Some(ready_at) = ready_at.filter(|&at| Instant::now() < at) {
            self.transport.idle(line, ready_at).await?;
        }
        if line.heard_master {
            return Ok(Err(Fault::Foreign));
        }
        let outcome = self
            .transport
            .transact(line, target, request, purpose)
            .await?;
        self.asked_at
            .insert(address, (line.sent_at, Instant::now()));
        self.answered.extend(is_answer(&outcome).then_some(address));
        if let Err(fault @ (Fault::PathUnavailable | Fault::TargetSilent)) = outcome {
            self.server_exception = Some(fault);
        }
        self.paused_until = self.transport.pause_after(&outcome);
        Ok(outcome)
    }
}
