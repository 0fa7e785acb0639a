//! Fills the demo's archive. Simulated weeks run through the real drivers, analysis and archive.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::lines::{LINES, Line};
use crate::analysis::{Analyzer, DEFAULT_RECORD_THRESHOLD, Moment, OfPack};
use crate::archive::{self, History};
use crate::config::{Config, Port};
use crate::hub::SavedTotals;
use crate::model::{EventKind, Fault, Timestamp};
use crate::profile::{Driver, Progress, Report};
use crate::sim::{self, Device, Model};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: u32 = 60;
const DAY: u32 = 24 * HOUR;
/// How long the past is. This and the other counts are in minutes.
const PAST: u32 = 14 * DAY;
const VISIT: u32 = 6 * HOUR;
const EMPTY_BETWEEN_VISITS: u32 = 40;
/// The seeds of the packs that move between slots. The first two are in their slots today.
const PACKS: [u64; 5] = [0, 1, 10, 11, 12];
/// Identifying a pack takes far fewer.
const MAX_REQUESTS_IN_A_POLL: usize = 100;

pub type Analyzers = BTreeMap<Arc<str>, Analyzer>;

/// Returns each battery's analyzer, which holds its findings.
pub fn fill(config: &Config) -> Analyzers {
    let start = Timestamp::ago(MINUTE * PAST);
    let Some(archive) = config.archive.filter(|_| start.is_possible()) else {
        return Analyzers::new();
    };
    let moment = |age: u32| {
        let elapsed = MINUTE * (PAST - age);
        Moment {
            elapsed,
            time: Timestamp::from_epoch(start.since_epoch() + elapsed),
        }
    };
    let path = archive::path(&config.data_dir, &config.name);
    let history = History::open(path, archive.size, Arc::default(), moment(PAST));
    let mut past = Past {
        history,
        analyzers: Analyzers::new(),
    };
    let ports = (0..).zip(&LINES).zip(&config.ports);
    let mut sources = Vec::from_iter(ports.map(|((seed, line), port)| Source {
        line,
        port,
        seed,
        link: None,
    }));
    // Older readings are rarer, so that the demo starts in a moment.
    for age in (0..=PAST).rev().filter(|age| age % interval(*age) == 0) {
        past.history.set_clock(moment(age));
        sources
            .iter_mut()
            .for_each(|source| past.read(source, age, moment(age)));
        if age % DAY == 0 {
            past.history.save();
            while past.history.tidy() {}
        }
    }
    past.close()
}

fn interval(age: u32) -> u32 {
    match age {
        ..HOUR => 1,
        HOUR..DAY => 5,
        _ => 15,
    }
}

struct Past {
    history: History,
    analyzers: Analyzers,
}

impl Past {
    fn read(&mut self, source: &mut Source<'_>, age: u32, at: Moment) {
        let mut reports = source.poll(age);
        for battery in &source.port.batteries {
            let name = Arc::from(&*battery.name);
            let analyzer = self.analyzers.entry(Arc::clone(&name));
            let analyzer = analyzer.or_insert_with(|| Analyzer::new(DEFAULT_RECORD_THRESHOLD));
            let report = reports
                .extract_if(.., |it| it.channel == battery.channel)
                .next();
            let events = match report.and_then(|report| report.reading.ok()) {
                Some(reading) => {
                    let reading = reading.calibrated(battery.current_scale);
                    self.history.add_reading(&name, at.elapsed, &reading);
                    analyzer.observe(at, &reading)
                }
                None => analyzer.swap(),
            };
            keep_records(&mut self.history, &name, events);
        }
    }

    fn close(mut self) -> Analyzers {
        for (name, analyzer) in &mut self.analyzers {
            keep_records(&mut self.history, name, analyzer.gap());
            let counted = analyzer.totals().to_array();
            let ceilings = counted.map(Option::unwrap_or_default);
            self.history
                .set_totals(name, SavedTotals { counted, ceilings });
        }
        self.history.close();
        self.analyzers
    }
}

fn keep_records(history: &mut History, battery: &Arc<str>, events: Vec<OfPack>) {
    for (serial, event) in events {
        if let EventKind::Record(record) = event {
            history.add_record(battery, serial, &record);
        }
    }
}

/// One port's device, and the driver that reads it.
struct Source<'a> {
    line: &'a Line,
    port: &'a Port,
    seed: u64,
    /// It is `None` while a slot is empty.
    link: Option<(Box<dyn Device>, Box<dyn Driver>)>,
}

impl Source<'_> {
    fn poll(&mut self, age: u32) -> Vec<Report> {
        if self.line.had_other_packs && age % VISIT >= VISIT - EMPTY_BETWEEN_VISITS {
            self.link = None;
        } else if self.link.is_none() {
            self.link = self.connect(age);
        }
        let Some((device, driver)) = &mut self.link else {
            return Vec::new();
        };
        // The past is a whole number of cycles, so it ends where the live device starts.
        let time = sim::CYCLE * (PAST - age) / (self.line.cycle_hours * HOUR);
        for _ in 0..MAX_REQUESTS_IN_A_POLL {
            let now = Instant::now();
            let outcome = match device.answer_second_client(&driver.ask(now).request, time) {
                Some(answer) => answer.map_err(|code| Fault::Exception(code.into())),
                None => Err(Fault::Timeout),
            };
            if let Progress::Done(poll) = driver.accept(outcome, now) {
                return poll.reports;
            }
        }
        Vec::new()
    }

    fn connect(&self, age: u32) -> Option<(Box<dyn Device>, Box<dyn Driver>)> {
        let configured = self
            .port
            .devices
            .first()
            .filter(|_| !self.port.batteries.is_empty())?;
        let seed = match self.line.had_other_packs {
            true => PACKS[(self.seed as usize + 2 * (age / VISIT) as usize) % PACKS.len()],
            false => self.seed,
        };
        let mut options = self.line.options();
        (options.tower.swap_every, options.traits.no_alarms) = (Some(Duration::ZERO), true);
        // A BMS answers nothing, but a PCS shows the same racks.
        let model = if self.line.model == Model::Bms {
            Model::Pcs
        } else {
            self.line.model
        };
        Some((
            model.device(1, seed, &options),
            configured.profile.protocol.driver(&configured.setup),
        ))
    }
}
