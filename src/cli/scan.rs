//! `cellbridge scan`

use std::cell::Cell;
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::failure::tell;
use super::line::{Framing, baud_parser};
use super::profiles::ProfileParser;
use super::{Done, Failure, print, progress};
use crate::commission::{Scan, Search, Step, config_for};
use crate::config::Endpoint;
use crate::profile::{LineSettings, Profile};
use crate::text::duration;

const USUAL_BAUDS: [u32; 8] = [9600, 19_200, 4800, 38_400, 2400, 57_600, 1200, 115_200];
const WHAT_TO_TRY: &str = "nothing was found. Things to try:
  - swap the A and B wires: makers label them both ways, and it does no harm
  - other baud rates and addresses: --all-bauds --address 1-16; a JK BMS has 115200 baud, and a Seplos 19200
  - check that the device is powered and awake, and that the grounds are joined
  - run with --verbose: an `echo` line is the adapter hearing itself, which shows that it sends; a board's own port may need --rs485
  - listen for longer, if another master speaks rarely: --listen-for 10s";
const WHAT_TO_TRY_ON_MODBUS_TCP: &str = "nothing was found. Things to try:
  - other unit ids; a device with its own network port often has 0 or 255: --address 0-16,255
  - a server that passes RTU frames on unchanged needs tcp:// in place of modbus-tcp://
  - if the server has a serial side, check its baud rate and wiring there";

#[derive(clap::Args)]
#[command(
    after_help = "It only ever reads, and stays silent where another master is talking.
Findings go to stderr, and the config to stdout.

Examples:
  cellbridge scan /dev/ttyUSB0 > site.toml
  cellbridge scan /dev/serial/by-id/*
  cellbridge scan /dev/ttyUSB0 --all-bauds --address 1-16"
)]
pub struct Args {
    /// Serial devices, tcp://host:port or modbus-tcp://host:port
    #[arg(required = true, value_name = "PORT")]
    ports: Vec<String>,
    /// Addresses to try, as in 1-16,100
    #[arg(long, alias = "addresses", default_value = "1", value_delimiter = ',', value_parser = addresses)]
    address: Vec<RangeInclusive<u8>>,
    /// Baud rates to try, as in 9600,19200 [default: 9600, or the profile's]
    #[arg(long, alias = "bauds", value_delimiter = ',', value_parser = baud_parser())]
    baud: Vec<u32>,
    /// Also try the usual rates from 1200 to 115200
    #[arg(long)]
    all_bauds: bool,
    /// Look only for this kind of device: a name, or a profile file
    #[arg(long, value_parser = ProfileParser)]
    profile: Option<Arc<Profile>>,
    /// How long to listen before sending anything [default: 3200ms]
    #[arg(long, value_parser = duration)]
    listen_for: Option<Duration>,
    #[command(flatten)]
    framing: Framing,
}

fn addresses(text: &str) -> Result<RangeInclusive<u8>, &'static str> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = first
        .parse()
        .ok()
        .zip(last.parse().ok())
        .map(|(first, last)| first..=last);
    range
        .filter(|range| !range.is_empty())
        .ok_or("write an address, or a range such as 1-16")
}

fn without_repeats<T: PartialEq>(items: impl Iterator<Item = T>) -> Vec<T> {
    items.fold(Vec::new(), |mut kept, item| {
        kept.extend((!kept.contains(&item)).then_some(item));
        kept
    })
}

impl Args {
    pub async fn run(self) -> Done {
        let usual = self
            .profile
            .as_ref()
            .map_or(LineSettings::DEFAULT, |profile| profile.line);
        let bauds = without_repeats(
            self.baud
                .iter()
                .copied()
                .chain(self.baud.is_empty().then_some(usual.baud))
                .chain(USUAL_BAUDS.into_iter().filter(|_| self.all_bauds)),
        );
        let addresses = without_repeats(self.address.iter().cloned().flatten());
        let listen_time = self.listen_for.unwrap_or(Search::USUAL_LISTEN_TIME);
        let (done, total) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
        let is_wide = bauds.len() * addresses.len() > 1;
        let mut tasks = Vec::new();
        for path in without_repeats(self.ports.iter().cloned()) {
            let line = self
                .framing
                .line(&path, Some(bauds[0]), self.profile.as_deref())?;
            if let Some(address) = addresses
                .iter()
                .find(|address| !line.addresses().contains(address))
            {
                return Err(Failure::Usage(format!(
                    "--address {address} is a broadcast; write 1 to 254, or use modbus-tcp:// for a Modbus TCP server"
                )));
            }
            // A device server's baud rate is set at the server.
            let bauds = if line.endpoint.is_server() {
                bauds[..1].to_vec()
            } else {
                bauds.clone()
            };
            let search = Search {
                bauds,
                addresses: addresses.clone(),
                listen_time,
                options: Vec::new(),
                profile: self.profile.clone(),
            };
            total.set(total.get() + search.steps());
            let (done, total, name) = (Rc::clone(&done), Rc::clone(&total), path.clone());
            let report = move |step: Step<'_>| match step {
                Step::Found(baud, finding) => say(&name, &format!("{baud} baud: {finding}")),
                Step::Tried if is_wide => {
                    progress::show(done.replace(done.get() + 1) + 1, total.get())
                }
                Step::Tried => {}
            };
            tasks.push((
                path,
                tokio::task::spawn_local(async move { search.scan(line, report).await }),
            ));
        }
        tell(format_args!(
            "Listening for {:.1} s before asking...\n",
            listen_time.as_secs_f64()
        ));

        let (mut found, mut opened, mut advice) = (Vec::new(), 0, None);
        for (path, task) in tasks {
            match task.await.map_err(std::io::Error::from).flatten() {
                Ok(Scan {
                    line,
                    role,
                    findings,
                    notes,
                    is_silent,
                }) => {
                    if is_silent {
                        let is_modbus_tcp = matches!(line.endpoint, Endpoint::ModbusTcp(_));
                        advice = Some(if is_modbus_tcp {
                            WHAT_TO_TRY_ON_MODBUS_TCP
                        } else {
                            WHAT_TO_TRY
                        });
                    }
                    opened += 1;
                    notes
                        .iter()
                        .map(String::as_str)
                        .chain(is_silent.then_some("no device found"))
                        .for_each(|note| say(&path, note));
                    found.extend((!findings.is_empty()).then_some((line, role, findings)));
                }
                Err(error) => say(&path, &error.to_string()),
            }
        }
        progress::clear();
        match (opened, found.len()) {
            (0, _) => Err(Failure::Runtime("no port could be scanned".to_owned())),
            (_, 0) => Err(Failure::Runtime(
                advice
                    .unwrap_or("no known device was found; the lines above say what was heard")
                    .to_owned(),
            )),
            _ => print(config_for(&found)),
        }
    }
}

fn say(port: &str, news: &str) {
    progress::clear();
    tell(format_args!("{port}: {news}\n"));
}
