//! Works out from overheard traffic what kind each device is, and what it says.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::model::Reading;
use crate::profile::{NoReading, Observer, Options, Profile, Report, Setup};
use crate::rtu::{Frame, Heard, Request, pdu};

/// A lifetime that is long enough for no value to expire during a log or a scan.
const FOR_GOOD: Duration = Duration::from_secs(86_400);

/// The frame whose address `heard` is about.
pub fn request_frame(heard: &Heard) -> Option<&Frame> {
    match heard {
        Heard::Request { frame, .. } | Heard::Ended { frame, .. } => Some(frame),
        Heard::Stray(_) => None,
    }
}

/// The profile that each address's traffic points to most.
pub fn profiles<'a>(traffic: impl Iterator<Item = &'a Heard>) -> BTreeMap<u8, Arc<Profile>> {
    let mut best = BTreeMap::new();
    for heard in traffic {
        let (frame, request, words) = match heard {
            Heard::Request { frame, request } => (frame, request, None),
            Heard::Ended {
                frame,
                request,
                outcome: Ok(response),
            } => (frame, request, pdu::words(response)),
            _ => continue,
        };
        if let Some((profile, score)) = Profile::resembling(request, &words.unwrap_or_default())
            && best
                .get(&frame.address())
                .is_none_or(|&(_, other)| score > other)
        {
            best.insert(frame.address(), (profile, score));
        }
    }
    best.into_iter()
        .map(|(address, (profile, _))| (address, profile))
        .collect()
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
        channels.into_iter().collect()
    }
}
