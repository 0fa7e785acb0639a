//! `cellbridge check`

use std::path::PathBuf;
use std::time::Duration;

use super::failure::tell;
use super::{Done, print};
use crate::config::{Battery, Config, Listener, Mqtt, Port, Sparkplug, WordOrder};
use crate::profile::Role;
use crate::profile::pcs::FeedRules;
use crate::rtu::Parity;
use crate::text;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  cellbridge check --config site.toml")]
pub struct Args {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

impl Args {
    pub fn run(self) -> Done {
        let config = crate::gateway::load_config(&self.config)?;
        let modbus_tcp = config.modbus_tcp.as_ref().map(|output| {
            format!(
                "{}, {}{}",
                listener(&output.listener),
                writes(output.allow_writes),
                if output.word_order == WordOrder::LowFirst {
                    ", low word first"
                } else {
                    ""
                }
            )
        });
        let http = config.http.as_ref().map(|output| {
            format!(
                "{}, {}",
                listener(&output.listener),
                if output.token.is_some() {
                    "token required"
                } else {
                    "no token"
                }
            )
        });
        let outputs = [
            ("gateway", Some(config.name.clone())),
            (
                "mqtt",
                config.mqtt.as_ref().map(|output| mqtt(output, &config)),
            ),
            (
                "sparkplug",
                config.sparkplug.as_ref().map(|it| sparkplug(it, &config)),
            ),
            ("modbus_tcp", modbus_tcp),
            ("http", http),
            (
                "archive",
                config
                    .archive
                    .map(|it| format!("up to {}", on_disk(it.size, &config))),
            ),
        ];
        print(text::columns(&outputs.map(|(name, state)| {
            [name.to_owned(), state.unwrap_or_else(|| "off".to_owned())]
        })))?;
        config
            .ports
            .iter()
            .try_for_each(|each| print(port(each, &config)))?;
        config
            .warnings
            .iter()
            .for_each(|warning| tell(format_args!("warning: {warning}\n")));
        print("\nThe config is valid.\n")
    }
}

fn sparkplug(
    Sparkplug {
        group,
        node,
        primary_host,
        broker,
        ..
    }: &Sparkplug,
    config: &Config,
) -> String {
    let host = primary_host
        .as_ref()
        .map(|host| format!(", waits for host {host}"));
    let backlog = on_disk(broker.outbox_size, config);
    format!(
        "{}, node {group}/{node}{}, outbox up to {backlog}",
        broker.url(),
        host.unwrap_or_default()
    )
}

fn writes(are_allowed: bool) -> &'static str {
    if are_allowed {
        "WRITES ALLOWED"
    } else {
        "read-only"
    }
}

fn listener(listener: &Listener) -> String {
    let networks: Vec<_> = listener.allow.iter().map(ToString::to_string).collect();
    let only = if networks.is_empty() {
        String::new()
    } else {
        format!(", only for {}", networks.join(" "))
    };
    format!("{}{only}", listener.listen)
}

fn on_disk(bytes: u64, config: &Config) -> String {
    let mebibytes = bytes as f64 / 1_048_576.0;
    format!("{mebibytes} MiB in {}", config.data_dir.display())
}

fn mqtt(mqtt: &Mqtt, config: &Config) -> String {
    let parts = [
        Some(mqtt.url()),
        mqtt.credentials
            .as_ref()
            .map(|(username, _)| format!("as {username}")),
        Some(format!("topics {}/{}/...", mqtt.topic_prefix, config.name)),
        (!mqtt.publish_interval.is_zero())
            .then(|| format!("a state each {}", seconds(mqtt.publish_interval))),
        mqtt.home_assistant
            .as_ref()
            .map(|_| "Home Assistant discovery".to_owned()),
        Some(format!("commands {}", writes(mqtt.allow_writes))),
        Some(format!("outbox of {}", on_disk(mqtt.outbox_size, config))),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn port(port: &Port, config: &Config) -> String {
    let timing = port.line.timing;
    let parity = match timing.parity {
        Parity::None => 'N',
        Parity::Even => 'E',
        Parity::Odd => 'O',
    };
    let load = if port.role == Role::Master {
        format!(", line load up to {:.0}%", port.load() * 100.0)
    } else {
        String::new()
    };
    let head = format!(
        "\nport {}: {}, {} 8{parity}{}{load}\n",
        port.line.path,
        port.role.key(),
        timing.baud,
        timing.stop_bits
    );
    let batteries: Vec<_> = port
        .batteries
        .iter()
        .map(|each| battery(each, port, config))
        .collect();
    let feeds = port.feeds.iter().map(|feed| {
        let FeedRules { max_charge_a, max_discharge_a, min_soc_percent, max_soc_percent, .. } = feed.rules;
        format!(
            "  feeds {} to block {} of the PCS at address {}: at most {max_charge_a} A charging, {max_discharge_a} A \
             discharging, between {min_soc_percent}% and {max_soc_percent}%\n",
            feed.battery, feed.channel, feed.address
        )
    });
    [head, text::columns(&batteries)]
        .into_iter()
        .chain(feeds)
        .collect()
}

fn battery(battery: &Battery, port: &Port, config: &Config) -> [String; 5] {
    let device = &port.devices[battery.device];
    let channel = if device.profile.channels > 1 {
        format!(" channel {}", battery.channel)
    } else {
        String::new()
    };
    // A paced device's cycle depends on how many cells it turns out to have.
    let at_most = if device.profile.spacing.is_zero() {
        ""
    } else {
        "at most "
    };
    let poll = (port.role == Role::Master).then(|| {
        format!(
            "poll cycle {at_most}{}, ",
            seconds(port.longest_cycle(device))
        )
    });
    let native = battery
        .native_unit_id
        .map(|unit| format!(", own map on unit {unit}"))
        .unwrap_or_default();
    let units = match battery.unit_id {
        Some(unit) if config.modbus_tcp.is_some() => format!("unit {unit}{native}"),
        Some(_) => "not served over Modbus TCP, which is off".to_owned(),
        None => format!("no unit_id, so not served over Modbus TCP{native}"),
    };
    [
        format!(
            "  {}{}",
            battery.name,
            battery
                .label
                .as_ref()
                .map(|label| format!(" ({label})"))
                .unwrap_or_default()
        ),
        device.profile.name.to_owned(),
        format!("address {}{channel}", device.address),
        format!(
            "{}stale after {at_most}{}",
            poll.unwrap_or_default(),
            seconds(port.longest_stale_after(battery))
        ),
        units,
    ]
}

fn seconds(duration: Duration) -> String {
    format!("{} s", (duration.as_secs_f64() * 100.0).round() / 100.0)
}
