//! Asks one address what it is. It only ever reads.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use tokio::time::Instant;

use crate::model::{Fault, Quantity, Reading};
use crate::port::{Line, Target, Transport};
use crate::profile::{NoReading, Options, PROFILES, Profile, Progress, Purpose, Setup};
use crate::rtu::{Outcome, Request, Seed, pdu};

/// Every profile has these registers.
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
    asked_at: HashMap<u8, Instant>,
    answered: BTreeSet<u8>,
    paused_until: Option<Instant>,
    /// The last exception with which a Modbus TCP server answered in a device's place.
    pub server_exception: Option<Fault>,
}

impl Prober {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            ..Self::default()
        }
    }

    pub async fn is_anyone_at(
        &mut self,
        line: &mut Line,
        address: u8,
        seed: Seed,
    ) -> io::Result<bool> {
        Ok(is_answer(
            &self.ask(line, address, seed, &ANYONE_THERE, None).await?,
        ))
    }

    pub fn has_answered(&self, address: u8) -> bool {
        self.answered.contains(&address)
    }

    /// The profile whose probe gets the most convincing answer.
    pub async fn identify(
        &mut self,
        line: &mut Line,
        address: u8,
        seed: Seed,
    ) -> io::Result<Option<Arc<Profile>>> {
        let mut best = None;
        for profile in PROFILES
            .iter()
            .filter(|profile| profile.protocol.seeds(&Setup::default()).contains(&seed))
        {
            for request in &profile.protocol.probes() {
                let words = match self.ask(line, address, seed, request, None).await? {
                    Ok(response) => pdu::words(&response).unwrap_or_default(),
                    Err(_) => continue,
                };
                let score = profile.protocol.resemblance(request, &words);
                if profile.protocol.is_probe_answer(&words)
                    && best.is_none_or(|(_, other)| score > other)
                {
                    best = Some((profile, score));
                }
                break;
            }
        }
        Ok(best.map(|(profile, _)| Arc::clone(profile)))
    }

    /// Polls the device once, as the gateway would. Returns `None` if its values show that it is of
    /// another kind.
    pub async fn read(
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
                    Some((profile.spacing, ask.purpose)),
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
        known: Option<(Duration, Purpose)>,
    ) -> io::Result<Outcome> {
        let slowest = PROFILES
            .iter()
            .map(|profile| profile.spacing)
            .max()
            .unwrap_or_default();
        let (spacing, purpose) = known.unwrap_or((slowest, Purpose::First));
        let target = Target { address, seed };
        let clear_at = self
            .transport
            .clear_at(target, request)
            .filter(|_| purpose.is_published());
        let ready_at = self
            .asked_at
            .get(&address)
            .map(|&at| at + spacing)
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
        self.asked_at.insert(address, line.sent_at);
        self.answered.extend(is_answer(&outcome).then_some(address));
        if let Err(fault @ (Fault::PathUnavailable | Fault::TargetSilent)) = outcome {
            self.server_exception = Some(fault);
        }
        self.paused_until = self.transport.pause_after(&outcome);
        Ok(outcome)
    }
}
