//! `cellbridge simulate`

use std::fs::File;
use std::path::PathBuf;
use std::sync::Arc;

use clap::ValueEnum;

use super::line::baud_parser;
use super::{Done, Failure, print, profiles};
use crate::profile::LineSettings;
use crate::profile::file::Map;
use crate::rtu::Timing;
use crate::sim::{Attachment, Bus, Described, Device, Faults, Model, Options, Place};
use crate::{config, shutdown};

#[derive(clap::Args)]
#[command(
    after_help = "It prints the [[port]] table for a gateway, and runs until Ctrl-C.

Examples:
  cellbridge simulate                                   a tower, an omara and a pcs on one new pty
  cellbridge simulate tower --pty /tmp/slot-1 --fault all=0.05
  cellbridge simulate omara@3 --tcp 127.0.0.1:4001 --blocks 65,65 --merged
  cellbridge simulate pace my-bms.toml
  cellbridge simulate bms --serial /dev/ttyUSB1"
)]
pub struct Args {
    /// tower, omara, pcs (to poll or feed), bms (writes to a slave port), or another profile's name or
    /// file; addresses count up from 1 unless given
    #[arg(value_name = "DEVICE[@ADDRESS]", value_parser = device, default_values = ["tower", "omara", "pcs"])]
    devices: Vec<(Kind, Option<u8>)>,
    /// Use a new virtual serial port, which is the default, and make a symlink to it if LINK is
    /// given
    #[arg(long, value_name = "LINK", num_args = ..=1, group = "place")]
    pty: Option<Option<PathBuf>>,
    /// Use a serial device
    #[arg(long, value_name = "PATH", value_parser = config::Line::at, group = "place")]
    serial: Option<config::Line>,
    /// Listen as a serial device server does
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = server, group = "place")]
    tcp: Option<Place>,
    /// Listen as a Modbus TCP server
    #[arg(long, value_name = "ADDRESS:PORT", value_parser = modbus_tcp_server, group = "place")]
    modbus_tcp: Option<Place>,
    /// [default: 9600, or the profile's]
    #[arg(long, value_parser = baud_parser())]
    baud: Option<u32>,
    /// Answer at once, without the wire's delay
    #[arg(long)]
    instant: bool,
    /// Put the devices' usual master on the line too, for a gateway with role = "listen"
    #[arg(long)]
    with_master: bool,
    /// The random seed for the batteries' values, their serials and the faults
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Write each frame to this file, as it was before any fault damaged it
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Line faults")]
    faults: Faults,
    #[command(flatten)]
    options: Options,
}

#[derive(Clone)]
enum Kind {
    Coded(Model),
    File(Arc<Map>),
}

impl Kind {
    fn device(&self, address: u8, seed: u64, options: &Options) -> Box<dyn Device> {
        match self {
            Self::Coded(model) => model.device(address, seed, options),
            Self::File(map) => Box::new(Described::new(Arc::clone(map), address, seed, options)),
        }
    }

    fn line(&self) -> LineSettings {
        match self {
            Self::Coded(_) => LineSettings::DEFAULT,
            Self::File(map) => map.line,
        }
    }

    /// Its `[[port.battery]]`.
    fn table(&self, address: u8) -> String {
        let (name, profile) = match self {
            Self::Coded(model) => (model.profile(), model.profile().to_owned()),
            Self::File(map) => (&*map.name, map.reference()),
        };
        let profile = serde_json::Value::from(profile);
        format!(
            "\n[[port.battery]]\nname = \"{name}-{address}\"\nprofile = {profile}\naddress = {address}\n"
        )
    }
}

fn device(text: &str) -> Result<(Kind, Option<u8>), String> {
    let (name, address) = text
        .rsplit_once('@')
        .filter(|(_, address)| !address.contains(['/', '.']))
        .map_or((text, None), |(name, address)| (name, Some(address)));
    let address = address.map(|address| {
        address
            .parse()
            .ok()
            .filter(|address| (1..=254).contains(address))
            .ok_or("an address is 1 to 254")
    });
    let kind = match Model::from_str(name, true) {
        Ok(model) => Kind::Coded(model),
        Err(_) => Kind::File(
            profiles::find(name)?
                .map
                .clone()
                .ok_or("use tower, omara, pcs or bms")?,
        ),
    };
    Ok((kind, address.transpose()?))
}

/// The address may be written as in a config, with its scheme.
fn server(text: &str) -> Result<Place, String> {
    if text.starts_with("modbus-tcp://") {
        return modbus_tcp_server(text);
    }
    config::socket_address(text.trim_start_matches("tcp://")).map(Place::Tcp)
}

fn modbus_tcp_server(text: &str) -> Result<Place, String> {
    config::socket_address(text.trim_start_matches("modbus-tcp://")).map(Place::ModbusTcp)
}

impl Args {
    pub async fn run(self) -> Done {
        let stop = shutdown::on_signal()?;
        let devices: Vec<_> = (1..=254)
            .zip(&self.devices)
            .map(|(next, (kind, address))| (kind, address.unwrap_or(next)))
            .collect();
        let has_bms = devices
            .iter()
            .any(|(kind, _)| matches!(kind, Kind::Coded(Model::Bms)));
        if has_bms && devices.len() > 1 {
            return Err(Failure::Usage(
                "a bms is a master, so it needs a line of its own".to_owned(),
            ));
        }
        if (1..devices.len()).any(|index| {
            devices[..index]
                .iter()
                .any(|other| other.1 == devices[index].1)
        }) {
            return Err(Failure::Usage(
                "two devices have one address; give each its own, as in tower@1 omara@2".to_owned(),
            ));
        }
        let seeded = devices.iter().zip(0..).map(|(&(kind, address), n)| {
            kind.device(address, self.seed.wrapping_add(n), &self.options)
        });
        let mut bus = Bus::new(seeded.collect(), self.seed);
        (bus.faults, bus.has_master, bus.is_timed) =
            (self.faults, self.with_master || has_bms, !self.instant);
        let create = |path: PathBuf| {
            File::create(&path).map_err(|error| {
                Failure::Usage(format!("cannot write {}: {error}", path.display()))
            })
        };
        bus.record = self.record.map(create).transpose()?;

        let place = self
            .serial
            .map(Place::Serial)
            .or(self.tcp)
            .or(self.modbus_tcp)
            .unwrap_or(Place::Pty(self.pty.flatten()));
        if bus.has_master && matches!(place, Place::ModbusTcp(_)) {
            return Err(Failure::Usage(
                "on Modbus TCP the gateway is the only master; use --pty or --tcp".to_owned(),
            ));
        }
        let line = devices
            .first()
            .map_or(LineSettings::DEFAULT, |(kind, _)| kind.line());
        let (
            baud,
            LineSettings {
                parity, stop_bits, ..
            },
        ) = (self.baud.unwrap_or(line.baud), line);
        let attachment = Attachment::open(
            place,
            Timing {
                baud,
                parity,
                stop_bits,
                ..Timing::DEFAULT
            },
        )
        .await?;
        let role = if has_bms {
            "slave"
        } else if self.with_master {
            "listen"
        } else {
            "master"
        };
        let mut table = format!(
            "[[port]]\npath = {:?}\nbaud = {baud}\nrole = {role:?}\n",
            attachment.path
        );
        table.extend(devices.iter().map(|&(kind, address)| kind.table(address)));
        print(table)?;
        tokio::select! {
            lost = attachment.serve(bus) => Ok(lost?),
            () = stop => Ok(()),
        }
    }
}
