//! `cellbridge demo`: simulated devices, an embedded broker and the real gateway, all on loopback.

mod broker;
mod lines;
mod past;
mod screen;

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;

use tokio::task::JoinSet;

use self::lines::LINES;
use super::{Done, Failure};
use crate::config::{Config, Http};
use crate::gateway::Gateway;
use crate::rtu::Timing;
use crate::shutdown;
use crate::sim::{Attachment, Bus, Model, Place};

const SITE: &str = include_str!("site.toml");

#[derive(clap::Args)]
#[command(
    after_help = "If a default TCP port is in use, the demo takes a free one. 0 always means a free one."
)]
pub struct Args {
    /// [default: 9502]
    #[arg(long)]
    http_port: Option<u16>,
    /// [default: 1883]
    #[arg(long)]
    mqtt_port: Option<u16>,
    /// [default: 5020]
    #[arg(long)]
    modbus_port: Option<u16>,
}

impl Args {
    pub async fn run(self) -> Done {
        let stop = shutdown::on_signal()?;
        let mqtt_port = broker::start(free_or(self.mqtt_port, 1883)).await?;
        let mut site = SITE
            .replace("MQTT_PORT", &mqtt_port.to_string())
            .replace("MODBUS_PORT", &free_or(self.modbus_port, 5020).to_string())
            .replace(
                "HTTP_PORT",
                &free_or(self.http_port, Http::DEFAULT_PORT).to_string(),
            );
        let mut devices = JoinSet::new();
        for (seed, line) in (0..).zip(&LINES) {
            let mut bus = Bus::new(vec![line.model.device(1, seed, &line.options())], seed);
            bus.has_master = line.model == Model::Bms;
            let attachment = Attachment::open(Place::Pty(None), Timing::DEFAULT).await?;
            site = site.replacen("PTY", &attachment.path, 1);
            devices.spawn(attachment.serve(bus));
        }

        let directory = tempfile::Builder::new()
            .prefix("cellbridge-demo-")
            .tempdir()?;
        let config = Config::parse(
            &directory.path().join("demo.toml"),
            site.as_bytes(),
            Vec::new(),
        )?;
        let analyzers = past::fill(&config);
        let gateway = Gateway::start(config).await?;
        for (name, analyzer) in analyzers {
            if let Some(battery) = gateway.hub.site().battery(&name) {
                battery.take_findings(analyzer);
            }
        }
        let [modbus_port, http_port] = gateway
            .addresses()
            .map(|address| address.map_or(0, |address| address.port()));
        screen::welcome(mqtt_port, modbus_port, http_port)?;
        let hub = Arc::clone(&gateway.hub);
        tokio::select! {
            stopped = gateway.run(stop, None) => Ok(stopped?),
            closed = screen::show(&hub) => closed,
            Some(lost) = devices.join_next() => {
                let cause = lost.map_err(io::Error::from).flatten().err().map(|error| error.to_string());
                Err(Failure::Runtime(format!("a simulated device stopped: {}", cause.unwrap_or_default())))
            }
        }
    }
}

/// Returns the port that was asked for. Without one, it returns the default port if that is free,
/// and 0 if not.
fn free_or(asked: Option<u16>, usual: u16) -> u16 {
    asked.unwrap_or_else(|| TcpListener::bind((Ipv4Addr::LOCALHOST, usual)).map_or(0, |_| usual))
}
