//! Works out from overheard traffic what kind each device is, and what it says.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

use crate::model::Reading;
use crate::profile::{Observer, Profile, Setup};
use crate::rtu::{Frame, Heard, Request, pdu};

/// Nothing ages out within a log or a scan.
const FOR_GOOD: Duration = Duration::from_secs(86_400);

/// The frame whose address `heard` is about.
pub fn request_frame(heard: &Heard) -> Option<&Frame> {
    match heard {
        Heard::Request { frame, .. } | Heard::Ended { frame, .. } => Some(frame),
        Heard::Stray(_) => None,
    }
}

/// The profile that each address's traffic points to most.
pub fn profiles<'a>(traffic: impl Iterator<Item = &'a Heard>) -> BTreeMap<u8, &'static Profile> {
    let mut best = BTreeMap::new();
    for heard in traffic {
        let (frame, request, words) = match heard {
            Heard::Request { frame, request } => (frame, request, None),
            Heard::Ended { frame, request, outcome: Ok(response) } => (frame, request, pdu::words(response)),
            _ => continue,
        };
        if let Some((profile, score)) = Profile::resembling(request, &words.unwrap_or_default())
            && best.get(&frame.address()).is_none_or(|&(_, other)| score > other)
        {
            best.insert(frame.address(), (profile, score));
        }
    }
    best.into_iter().map(|(address, (profile, _))| (address, profile)).collect()
}

/// One device, and all that has been heard of its batteries.
pub struct Eavesdropper {
    pub profile: &'static Profile,
    /// By channel.
    pub readings: BTreeMap<u8, Reading>,
    observer: Box<dyn Observer>,
}

impl Eavesdropper {
    pub fn new(profile: &'static Profile) -> Self {
        let observer = (profile.observer)(&Setup::whole(profile, FOR_GOOD));
        Self { profile, readings: BTreeMap::new(), observer }
    }

    /// Returns the channels that this told something about.
    pub fn hear(&mut self, heard: &Heard) -> Vec<u8> {
        let now = Instant::now();
        let mut reports = match heard {
            Heard::Request { request, .. } => self.observer.request(request, now),
            Heard::Ended { request, outcome: outcome @ Ok(response), .. } => {
                // An observer that follows writes is shown what was read back as one, since it holds the same.
                let as_write = pdu::span(request).zip(pdu::words(response));
                let as_write = as_write.map(|((start, _), words)| Request::WriteMultipleRegisters(start, words.into()));
                let mut reports = self.observer.outcome(request, outcome, now);
                reports.extend(as_write.into_iter().flat_map(|write| self.observer.request(&write, now)));
                reports
            }
            Heard::Ended { request, outcome, .. } => self.observer.outcome(request, outcome, now),
            Heard::Stray(_) => Vec::new(),
        };
        reports.extend(self.observer.flush(now));
        let readings: BTreeMap<_, _> = reports
            .into_iter()
            .filter_map(|report| Some((report.channel, report.reading.ok()?.calibrated(1.0))))
            .collect();
        let channels = readings.keys().copied().collect();
        self.readings.extend(readings);
        channels
    }
}
