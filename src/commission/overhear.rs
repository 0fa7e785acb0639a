//! Works out from overheard traffic what kind each device is, and what it says.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::fit::{self, Verdict};
use crate::config::profiles;
use crate::model::Reading;
use crate::profile::{NoReading, Observer, Options, Profile, Report, Setup};
use crate::rtu::{Frame, Heard, Request, is_broadcast, pdu};

/// A lifetime that is long enough for no value to expire during a log or a scan.
const FOR_GOOD: Duration = Duration::from_secs(86_400);

/// The start of a long log is enough to tell what a device is.
const MAX_SCORED: usize = 2000;

/// The frame whose address `heard` is about.
pub fn request_frame(heard: &Heard) -> Option<&Frame> {
    match heard {
        Heard::Request { frame, .. } | Heard::Ended { frame, .. } => Some(frame),
        Heard::Stray(_) => None,
    }
}

/// The profile that each address's traffic points to most.
pub fn profiles<'a>(
    traffic: impl Iterator<Item = &'a Heard>,
    options: &Options,
) -> BTreeMap<u8, Verdict<Arc<Profile>>> {
    let mut by_address = BTreeMap::<_, Vec<_>>::new();
    for heard in traffic {
        if let Some(frame) = request_frame(heard) {
            by_address.entry(frame.address()).or_default().push(heard);
        }
    }
    let verdict = |traffic: &[&Heard]| {
        let resembling = resembling(traffic);
        let from_files = profiles::built_in()
            .filter(|it| it.map.is_some())
            .map(|it| (Arc::clone(it), 0));
        let candidates = resembling
            .into_iter()
            .chain(from_files)
            .map(|(profile, resemblance)| {
                let score = score(&profile, resemblance, traffic, options);
                (Arc::clone(&profile), score, profile)
            });
        Verdict::of(candidates.collect())
    };
    by_address
        .into_iter()
        .map(|(address, traffic)| (address, verdict(&traffic)))
        .collect()
}

/// The coded profile whose requests these are most like, and how much.
fn resembling(traffic: &[&Heard]) -> Option<(Arc<Profile>, u8)> {
    let of_one = |heard: &&Heard| match heard {
        // None of these devices is read at a broadcast address.
        Heard::Request { frame, .. }
            if is_broadcast(frame.address()) && !pdu::is_write(frame.function()) =>
        {
            None
        }
        Heard::Request { request, .. } => Profile::resembling(request, &[]),
        Heard::Ended {
            request,
            outcome: Ok(response),
            ..
        } => Profile::resembling(request, &pdu::words(response).unwrap_or_default()),
        _ => None,
    };
    traffic
        .iter()
        .rev()
        .filter_map(of_one)
        .max_by_key(|&(_, score)| score)
}

pub fn score(profile: &Arc<Profile>, resemblance: u8, traffic: &[&Heard], options: &Options) -> u8 {
    let mut device = OverheardDevice::new(Arc::clone(profile), options);
    for heard in traffic.iter().take(MAX_SCORED) {
        device.hear(heard);
        // A log may end with an empty slot, so a proof counts whenever it comes.
        if fit::score(profile, 0, device.readings.values()) >= fit::CONVINCING {
            break;
        }
    }
    fit::score(profile, resemblance, device.readings.values())
}

/// One device, and all that has been heard of its batteries.
pub struct OverheardDevice {
    pub profile: Arc<Profile>,
    /// The key is the channel.
    pub readings: BTreeMap<u8, Reading>,
    /// For each channel whose last values were impossible for a battery, the reason.
    pub rejections: BTreeMap<u8, String>,
    pub current_scale: f64,
    observer: Box<dyn Observer>,
}

impl OverheardDevice {
    pub fn new(profile: Arc<Profile>, options: &Options) -> Self {
        let observer = profile.protocol.observer(&Setup {
            options: options.clone(),
            ..Setup::whole(&profile, FOR_GOOD)
        });
        Self {
            profile,
            readings: BTreeMap::new(),
            rejections: BTreeMap::new(),
            current_scale: 1.0,
            observer,
        }
    }

    /// Returns the channels that have a new reading.
    pub fn hear(&mut self, heard: &Heard) -> Vec<u8> {
        let now = Instant::now();
        let mut reports = match heard {
            Heard::Request { request, .. } => self.observer.request(request, now),
            Heard::Ended {
                request,
                outcome: outcome @ Ok(response),
                ..
            } => {
                // Some observers only follow writes. Registers that are read back hold the same
                // values, so they are passed on as a write.
                let as_write = pdu::span(request).zip(pdu::words(response));
                let as_write = as_write.map(|((start, _), words)| {
                    Request::WriteMultipleRegisters(start, words.into())
                });
                let mut reports = self.observer.outcome(request, outcome, now);
                reports.extend(
                    as_write
                        .into_iter()
                        .flat_map(|write| self.observer.request(&write, now)),
                );
                reports
            }
            Heard::Ended {
                request, outcome, ..
            } => self.observer.outcome(request, outcome, now),
            Heard::Stray(_) => Vec::new(),
        };
        reports.extend(self.observer.flush(now));
        let mut channels = BTreeSet::new();
        for Report {
            channel, reading, ..
        } in reports
        {
            match reading {
                Ok(reading) => {
                    self.rejections.remove(&channel);
                    self.readings
                        .insert(channel, reading.calibrated(self.current_scale));
                    channels.insert(channel);
                }
                Err(rejection @ NoReading::Impossible { .. }) => {
                    self.rejections.insert(channel, rejection.to_string());
                    self.readings.remove(&channel);
                }
                Err(_) => {}
            }
        }
        // A serial that is read after the values gives no reading of its own, but a log may end there.
        if let Some((map, reading)) = self.profile.map.as_ref().zip(self.readings.get_mut(&1))
            && reading.serial.is_none()
        {
            reading.serial = map.serial(&self.observer.registers());
            channels.extend(reading.serial.as_ref().map(|_| 1));
        }
        channels.into_iter().collect()
    }
}
