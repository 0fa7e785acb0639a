//! `cellbridge analyze`

mod input;
mod line;
mod words;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use self::input::{Input, MAX_LINE_BYTES};
use self::line::Stored;
#[cfg(any(test, feature = "fuzzing"))]
pub use self::line::parse as parse_stored;
use super::failure::{Done, Failure, print, tell};
use super::progress;
use crate::analysis::{Analyzer, DEFAULT_RECORD_THRESHOLD, Moment, OfPack};
use crate::model::{Event, Reading, Timestamp};

const MAX_BATTERIES: usize = 1000;
const MAX_NAMED_LINES: u64 = 100;
/// After a larger step back, the analysis goes on from the earlier time. Otherwise one wrong date
/// would hide the rest of the file.
const CLOCK_STEP: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
#[command(
    after_help = "Each line is a reading as the gateway publishes it. Only `battery` and `time` are required.

Examples:
  mosquitto_sub -t 'cellbridge/+/+/state' > readings.jsonl
  cellbridge analyze readings.jsonl"
)]
pub struct Args {
    /// The readings, as JSON Lines; - for stdin
    file: PathBuf,
    /// Print each event as a line of JSON, and no summary
    #[arg(long)]
    json: bool,
    /// A smaller current starts no charge or discharge
    #[arg(long, value_name = "AMPERES", default_value_t = DEFAULT_RECORD_THRESHOLD, value_parser = amperes)]
    record_threshold: f64,
}

fn amperes(text: &str) -> Result<f64, &'static str> {
    let amperes = text
        .parse()
        .ok()
        .filter(|&amperes: &f64| amperes.is_finite() && amperes > 0.0);
    amperes.ok_or("write a number above 0, such as 0.5")
}

struct Battery {
    name: Arc<str>,
    analyzer: Analyzer,
    /// The last reading that was used.
    last: Option<Moment>,
    readings: u64,
    events: u64,
}

impl Battery {
    fn report(&mut self, time: Timestamp, events: Vec<OfPack>, as_json: bool) -> Done {
        for (serial, kind) in events {
            self.events += 1;
            let event = Event {
                battery: Arc::clone(&self.name),
                time,
                seq: self.events,
                serial,
                kind,
            };
            let text = match as_json {
                true => Some(serde_json::to_string(&event).map_err(std::io::Error::from)? + "\n"),
                false => words::event(&event),
            };
            if let Some(text) = text {
                progress::clear();
                print(text)?;
            }
        }
        Ok(())
    }

    fn observe(&mut self, time: Timestamp, reading: &Reading, as_json: bool) -> Done {
        // The analysis needs a clock that never goes back.
        let elapsed = self.last.map_or(Duration::ZERO, |last| {
            last.elapsed
                .saturating_add(time.since_epoch().abs_diff(last.time.since_epoch()))
        });
        let at = Moment { elapsed, time };
        (self.last, self.readings) = (Some(at), self.readings + 1);
        let events = self.analyzer.observe(at, reading);
        self.report(time, events, as_json)
    }

    fn finish(&mut self, as_json: bool) -> Done {
        let events = self.analyzer.gap();
        self.last
            .map_or(Ok(()), |last| self.report(last.time, events, as_json))
    }
}

struct Analysis {
    args: Args,
    input: Input,
    batteries: BTreeMap<String, Battery>,
    bad_lines: u64,
}

impl Args {
    pub fn run(self) -> Done {
        let input = Input::open(&self.file)?;
        Analysis {
            args: self,
            input,
            batteries: BTreeMap::new(),
            bad_lines: 0,
        }
        .run()
    }
}

impl Analysis {
    fn run(mut self) -> Done {
        while let Some(text) = self.input.next_line()? {
            if text.len() > MAX_LINE_BYTES {
                self.complain("it is longer than 1 MiB; each reading needs a line of its own");
            } else if !text.trim_ascii().is_empty() {
                match line::parse(text.trim_ascii_end()) {
                    Ok(Some(stored)) => self.add(stored)?,
                    Ok(None) => {}
                    Err(why) => self.complain(why),
                }
            }
        }
        progress::clear();
        self.finish()
    }

    fn add(&mut self, stored: Stored) -> Done {
        if self.batteries.len() >= MAX_BATTERIES && !self.batteries.contains_key(&stored.battery) {
            self.complain(format_args!(
                "the file has more than {MAX_BATTERIES} batteries; split it"
            ));
            return Ok(());
        }
        let battery = self
            .batteries
            .entry(stored.battery)
            .or_insert_with_key(|name| Battery {
                name: name.as_str().into(),
                analyzer: Analyzer::new(self.args.record_threshold),
                last: None,
                readings: 0,
                events: 0,
            });
        let last = battery.last.map(|last| last.time.since_epoch());
        let step_back = last.and_then(|last| last.checked_sub(stored.time.since_epoch()));
        if step_back.is_none_or(|step| step >= CLOCK_STEP) {
            battery.observe(stored.time, &stored.reading, self.args.json)?;
        }
        // A broker may deliver a message twice, so the same time again is no fault.
        if step_back.is_some_and(|step| !step.is_zero()) {
            self.complain(
                "it is older than the battery's reading before it; sort the file by time",
            );
        }
        Ok(())
    }

    fn complain(&mut self, why: impl Display) {
        self.bad_lines += 1;
        if self.bad_lines <= MAX_NAMED_LINES {
            progress::clear();
            tell(format_args!(
                "{}, line {}: {why}\n",
                self.input.name, self.input.line_number
            ));
        }
    }

    fn finish(mut self) -> Done {
        for battery in self.batteries.values_mut() {
            battery.finish(self.args.json)?;
        }
        for battery in self.batteries.values().filter(|_| !self.args.json) {
            print(words::summary(
                &battery.name,
                battery.readings,
                &battery.analyzer,
            ))?;
        }
        match self.bad_lines {
            0 => {}
            1 => tell("1 bad line\n"),
            count @ ..=MAX_NAMED_LINES => tell(format_args!("{count} bad lines\n")),
            count => tell(format_args!(
                "{count} bad lines; the first {MAX_NAMED_LINES} are named above\n"
            )),
        }
        if self.batteries.is_empty() {
            return Err(Failure::Runtime(format!(
                r#"{} holds no readings; a line should be like {{"battery": "a", "time": "2026-03-01T08:30:00Z", "current_a": -5}}"#,
                self.input.name
            )));
        }
        Ok(())
    }
}
