//! What follows from a battery's readings over time: energy totals, records of charges and
//! discharges, and findings. Readings go in and events come out. There is no clock and no I/O.

mod curves;
mod findings;
mod gaps;
mod moment;
mod records;
mod totals;

use self::findings::Findings;
use self::gaps::Gaps;
pub use self::moment::Moment;
pub use self::records::DEFAULT_RECORD_THRESHOLD;
use self::records::Recorder;
use self::totals::Integrator;
use crate::model::{Ending, EventKind, Finding, Reading, Record, Totals};

/// An event, with the serial of the pack that it is about.
pub type OfPack = (Option<String>, EventKind);

/// Follows one battery, through any number of swaps.
pub struct Analyzer {
    serial: Option<String>,
    gaps: Gaps,
    integrator: Integrator,
    recorder: Recorder,
    findings: Findings,
}

impl Analyzer {
    /// A current of less than `threshold` amperes starts no record.
    pub fn new(threshold: f64) -> Self {
        Self {
            serial: None,
            gaps: Gaps::default(),
            integrator: Integrator::default(),
            recorder: Recorder::new(threshold),
            findings: Findings::default(),
        }
    }

    pub fn set_threshold(&mut self, threshold: f64) {
        self.recorder.threshold = threshold;
    }

    pub fn totals(&self) -> Totals {
        self.integrator.totals
    }

    pub fn findings(&self) -> impl Iterator<Item = &Finding> {
        self.findings.raised()
    }

    /// Goes on from what another analyzer has found out about the same battery.
    #[cfg(feature = "demo")]
    pub fn take_findings(&mut self, earlier: Self) {
        (self.serial, self.findings) = (earlier.serial, earlier.findings);
        self.findings.gap();
    }

    /// The charge or discharge that is under way, with the pack's serial.
    pub fn unfinished_record(&self) -> Option<(Option<String>, Record)> {
        Some((self.serial.clone(), self.recorder.unfinished()?))
    }

    pub fn observe(&mut self, at: Moment, reading: &Reading) -> Vec<OfPack> {
        let mut events = Vec::new();
        if reading.serial.is_some() && reading.serial != self.serial {
            if self.serial.is_some() {
                events = self.swap();
            }
            self.serial.clone_from(&reading.serial);
        }
        if self.gaps.is_before(at.elapsed) {
            events.extend(self.gap());
        }
        self.integrator.add(at.elapsed, reading);
        let records = self.recorder.observe(at, reading, self.integrator.totals);
        let findings = self.findings.observe(at.elapsed, reading);
        events.extend(self.of_pack(records.into_iter().chain(findings)));
        events
    }

    /// Readings are missing, so nothing may be counted from the last one to the next. Findings stay.
    pub fn gap(&mut self) -> Vec<OfPack> {
        self.integrator.gap();
        self.findings.gap();
        let record = self.recorder.interrupt(Ending::Offline);
        self.of_pack(record)
    }

    /// The findings leave with the old pack, so that each `finding_raised` gets its
    /// `finding_cleared`.
    pub fn swap(&mut self) -> Vec<OfPack> {
        self.integrator.gap();
        let record = self.recorder.interrupt(Ending::Swap);
        let findings = std::mem::take(&mut self.findings);
        let cleared = findings.raised().cloned().map(EventKind::FindingCleared);
        self.of_pack(record.into_iter().chain(cleared))
    }

    fn of_pack(&self, events: impl IntoIterator<Item = EventKind>) -> Vec<OfPack> {
        events
            .into_iter()
            .map(|event| (self.serial.clone(), event))
            .collect()
    }
}
