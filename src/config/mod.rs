//! Validated settings, from a TOML file and the environment.

mod budget;
mod endpoint;
mod error;
mod line;
mod mqtt;
mod outputs;
mod ports;
pub mod profiles;
mod secret;
mod section;
mod source;
mod sparkplug;
mod values;

use std::path::{Path, PathBuf};

pub use endpoint::Endpoint;
pub use error::{ConfigError, closest};
pub use line::{BAUD_RATES, Line, Rs485};
pub use mqtt::{Mqtt, MqttVersion, Tls};
pub use outputs::{Archive, Http, Listener, ModbusTcp, WordOrder, socket_address};
pub use ports::{Battery, Device, Feed, Port, Source, check_current_scale};
pub use secret::Secret;
pub use source::read as read_small_file;
pub use sparkplug::Sparkplug;
pub use values::is_name;

use self::section::Section;

#[derive(Debug)]
pub struct Config {
    pub name: String,
    pub data_dir: PathBuf,
    pub mqtt: Option<Mqtt>,
    pub sparkplug: Option<Sparkplug>,
    pub modbus_tcp: Option<ModbusTcp>,
    pub http: Option<Http>,
    pub archive: Option<Archive>,
    pub ports: Vec<Port>,
    /// What will run, but not as its author probably meant.
    pub warnings: Vec<String>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        Self::parse(path, &source::read(path)?, source::environment())
    }

    /// The settings of each MQTT connection.
    pub fn brokers(&self) -> impl Iterator<Item = &Mqtt> {
        self.mqtt
            .iter()
            .chain(self.sparkplug.as_ref().map(|it| &it.broker))
    }

    /// `path` names the file in errors, and is where relative paths start.
    pub fn parse(
        path: &Path,
        bytes: &[u8],
        environment: Vec<(String, String)>,
    ) -> Result<Self, ConfigError> {
        let source = source::Source::new(path, bytes, environment)?;
        let document = source.parse()?;
        let root = Section::root(
            &source,
            &document,
            &[
                "gateway",
                "mqtt",
                "sparkplug",
                "modbus_tcp",
                "http",
                "archive",
                "port",
            ],
        )?;
        let gateway = root.table("gateway", &["name", "data_dir"])?;
        let name = gateway.required("name", values::name, "name = \"site-1\"")?;
        let modbus_tcp = ModbusTcp::read(&root)?;
        let mqtt = Mqtt::read(&root, &name)?;
        let mut config = Self {
            data_dir: gateway
                .path("data_dir")?
                .unwrap_or_else(|| source.resolve("data")),
            sparkplug: Sparkplug::read(&root, &name, mqtt.as_ref())?,
            mqtt,
            http: Http::read(&root, modbus_tcp.as_ref())?,
            modbus_tcp,
            archive: Archive::read(&root)?,
            ports: ports::read(&root)?,
            name,
            warnings: source.unused_variables(),
        };
        if config.brokers().next().is_none() && config.modbus_tcp.is_none() && config.http.is_none()
        {
            config
                .warnings
                .push("no output is on: add an [mqtt], [modbus_tcp] or [http] table".to_owned());
        }
        config
            .warnings
            .extend(config.ports.iter().flat_map(Port::warnings));
        config.warnings.extend(ports::feed_warnings(&config.ports));
        Ok(config)
    }
}

#[cfg(test)]
mod tests;
