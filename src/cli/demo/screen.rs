//! What the demo shows in the terminal.

use std::io::{IsTerminal, stdout};
use std::time::Duration;

use crate::cli::{Done, print};
use crate::hub::{Hub, View};
use crate::model::Quantity;
use crate::text;

pub fn welcome(mqtt_port: u16, modbus_port: u16, http_port: u16) -> Done {
    print(format_args!(
        "The gateway is reading simulated batteries, which have two weeks of history.
Ctrl-C stops it.

  Status page  http://127.0.0.1:{http_port}/
  Prometheus   curl http://127.0.0.1:{http_port}/metrics
  JSON         curl http://127.0.0.1:{http_port}/api/v1/batteries
  MQTT         mqtt://127.0.0.1:{mqtt_port}
               mosquitto_sub -h 127.0.0.1 -p {mqtt_port} -t 'cellbridge/#' -v
  Modbus TCP   tcp://127.0.0.1:{modbus_port}, units 1 to 7; slot-1's voltage in 0.01 V:
               mbpoll -1 -0 -B -t 4:int -a 1 -r 10 -p {modbus_port} 127.0.0.1

"
    ))
}

/// Redraws a table on a terminal, and repeats it now and then elsewhere. Only ends if stdout does.
pub async fn show(hub: &Hub) -> Done {
    let is_terminal = stdout().is_terminal();
    tokio::time::sleep(Duration::from_secs(1)).await;
    let mut erase = String::new();
    loop {
        let mut rows = vec![
            [
                "battery", "profile", "status", "voltage", "current", "charge", "alarms",
            ]
            .map(String::from),
        ];
        rows.extend(hub.site().views().iter().map(row));
        print(format_args!("{erase}{}\n", text::columns(&rows)))?;
        if is_terminal {
            erase = format!("\x1b[{}F\x1b[J", rows.len() + 1);
        }
        tokio::time::sleep(Duration::from_secs(if is_terminal { 1 } else { 5 })).await;
    }
}

/// A row must fit 80 columns, because a wrapped line would break the redrawing.
fn row(view: &View) -> [String; 7] {
    let reading = view.current.as_ref().ok().map(|sample| &sample.reading);
    let value = |quantity: Quantity, width: usize, decimals: usize| {
        let value = reading.and_then(|reading| reading.get(quantity));
        value.map_or(format!("{:>width$}", "-"), |value| {
            format!(
                "{value:>width$.decimals$} {}",
                quantity.spec().unit.symbol()
            )
        })
    };
    let status = match reading {
        Some(reading) => reading.status.map_or("-", |status| status.key()),
        None if view.readings == 0 => "starting",
        None => "offline",
    };
    let alarms = match reading.and_then(|reading| reading.alarms.as_deref()) {
        None => "-".to_owned(),
        Some([]) => "none".to_owned(),
        Some([.., last]) => last.code.key().to_owned(),
    };
    let (name, profile) = (
        view.description.name.to_string(),
        view.description.profile.to_owned(),
    );
    [
        name,
        profile,
        format!("{status:9}"),
        value(Quantity::Voltage, 6, 2),
        value(Quantity::Current, 7, 2),
        value(Quantity::Soc, 3, 0),
        alarms,
    ]
}
