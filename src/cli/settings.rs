//! `cellbridge get` and `cellbridge set`

use std::sync::Arc;

use super::line::Target;
use super::{Done, Failure, print, progress};
use crate::hub::Hub;
use crate::port::command::{Cells, Command, Op, Value};
use crate::profile::{Effect, Profile, Role, Scope, Setting};
use crate::{config, port, shutdown, text};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cellbridge get                                      what can be read and set
  cellbridge get /dev/ttyUSB0                         every setting's value
  cellbridge get /dev/ttyUSB0 voltage_high --cell 3
  cellbridge get /dev/ttyUSB0 voltage --cell 3 --live")]
pub struct GetArgs {
    /// A serial device, tcp://host:port or modbus-tcp://host:port; without it the settings are
    /// described
    port: Option<String>,
    /// Every setting if left out
    setting: Option<String>,
    /// Read a measurement straight from its sensor, with function 0x20
    #[arg(long, requires = "setting")]
    live: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
#[command(
    after_help = "Each write is read back. `cellbridge get` lists the settings.

Examples:
  cellbridge set /dev/ttyUSB0 voltage_high 14.4 --cell 3
  cellbridge set /dev/ttyUSB0 temperature_low -10 --cell all
  cellbridge set /dev/ttyUSB0 address 7 --confirm"
)]
pub struct SetArgs {
    /// A serial device, tcp://host:port or modbus-tcp://host:port
    port: String,
    /// The name of the setting
    setting: String,
    /// In volts, amperes or °C
    #[arg(allow_negative_numbers = true)]
    value: f64,
    /// Needed to change the address, the baud rate or a sensor's address
    #[arg(long)]
    confirm: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
struct Common {
    /// A block's number within the battery, from 1, or `all`
    #[arg(long)]
    cell: Option<Cells>,
    /// Print the value as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl GetArgs {
    pub async fn run(self) -> Done {
        match &self.port {
            Some(port) => {
                self.common
                    .run(
                        port,
                        if self.live { Op::ReadLive } else { Op::Get },
                        self.setting,
                    )
                    .await
            }
            None => print(catalog(self.common.target.current_scale)),
        }
    }
}

impl SetArgs {
    pub async fn run(self) -> Done {
        self.common
            .run(
                &self.port,
                Op::Set {
                    value: self.value,
                    confirmed: self.confirm,
                },
                Some(self.setting),
            )
            .await
    }
}

impl Common {
    async fn run(&self, path: &str, op: Op, setting: Option<String>) -> Done {
        let (profile, _) = Profile::with_settings()
            .ok_or_else(|| Failure::Usage("no profile has settings".to_owned()))?;
        let (device, scale) = (
            self.target.device(profile, None)?,
            self.target.current_scale,
        );
        let (hub, name) = (Hub::new("settings"), device.profile.name.clone());
        let mut registry = port::Registry::new(Arc::clone(&hub));
        let ports = registry.apply(vec![config::Port::for_device(
            self.target.line(path, None)?,
            Role::Master,
            device,
            scale,
        )]);
        let device = registry
            .handles
            .get(&name)
            .ok_or_else(|| Failure::Runtime(format!("{path} has no device")))?;
        let command = Command {
            op,
            setting,
            cells: self.cell,
            channel: self.target.channel,
        };
        let checked = command.check(&device).map_err(Failure::Usage)?;
        let asked = checked.setting();

        let interrupted = shutdown::on_signal()?;
        // Ctrl-C only stops the port. The command then fails, and says what it has written.
        tokio::spawn(async move {
            interrupted.await;
            drop(registry);
        });
        ports
            .into_iter()
            .for_each(|port| drop(tokio::spawn(port.run())));
        let result = checked.run(progress::show).await;
        progress::clear();
        command.log_write(path, "command line", &result);
        let closed = hub.site().ports[0].failure();
        let value = result.map_err(|why| {
            Failure::Runtime(match closed {
                Some(problem) if why.written.is_none() => format!("{path} {problem}"),
                _ => why.message,
            })
        })?;
        if self.json {
            return print(format_args!(
                "{}\n",
                serde_json::to_string(&value).map_err(std::io::Error::from)?
            ));
        }
        print(text::columns(&rows(asked, &value)))
    }
}

/// Neighbouring cells with one value share a row.
fn rows(setting: Option<&Setting>, value: &Value) -> Vec<[String; 3]> {
    let (name, unit) = setting.map_or(("", ""), |setting| (setting.name, setting.unit.symbol()));
    match value {
        Value::One(value) => vec![[name.to_owned(), format!("{value} {unit}"), String::new()]],
        Value::EachCell(values) => {
            let mut next = 1;
            let row = |run: &[_]| {
                let (first, last) = (next, next + run.len() - 1);
                next = last + 1;
                let cells = if first == last {
                    format!("cell {first}")
                } else {
                    format!("cells {first}-{last}")
                };
                [name.to_owned(), format!("{} {unit}", run[0]), cells]
            };
            values.chunk_by(PartialEq::eq).map(row).collect()
        }
        Value::EachSetting(settings) => settings
            .iter()
            .flat_map(|(setting, value)| rows(Some(setting), value))
            .collect(),
    }
}

fn catalog(current_scale: f64) -> String {
    let Some((_, catalog)) = Profile::with_settings() else {
        return String::new();
    };
    let per = |setting: &Setting| match setting.scope {
        Scope::Cell => "cell".to_owned(),
        Scope::Channel(_) => "channel".to_owned(),
        Scope::Device => "module".to_owned(),
    };
    let mut settings = vec![["setting", "per", "values", "meaning"].map(String::from)];
    settings.extend(catalog.settings.iter().map(|setting| {
        let confirm = if setting.effect == Effect::None {
            ""
        } else {
            "; needs confirming"
        };
        [
            setting.name.to_owned(),
            per(setting),
            setting.limits(current_scale.abs()),
            format!("{}{confirm}", setting.meaning),
        ]
    }));
    let mut live = vec![["live value", "per", "unit", "meaning"].map(String::from)];
    live.extend(catalog.live.iter().map(|value| {
        [
            value.name.into(),
            per(value),
            value.unit.symbol().into(),
            value.meaning.into(),
        ]
    }));
    format!("{}\n{}", text::columns(&settings), text::columns(&live))
}
