//! The `[modbus_tcp]`, `[http]` and `[archive]` tables.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;

use super::section::Section;
use super::values::{self, Parsed};
use super::{ConfigError, Secret};

const LISTENER_KEYS: [&str; 4] = ["listen", "allow", "max_connections", "idle_timeout"];

#[derive(Debug, Clone)]
pub struct Listener {
    pub listen: SocketAddr,
    /// The networks that may connect; all, if there are none.
    pub allow: Vec<IpNet>,
    pub max_connections: usize,
    pub idle_timeout: Duration,
}

#[derive(Debug, Clone)]
pub struct ModbusTcp {
    pub listener: Listener,
    pub allow_writes: bool,
    pub word_order: WordOrder,
}

/// Which register of a 32-bit value has the lower address.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
#[value(rename_all = "snake_case")]
pub enum WordOrder {
    #[default]
    HighFirst,
    LowFirst,
}

#[derive(Debug, Clone)]
pub struct Http {
    pub listener: Listener,
    pub token: Option<Secret>,
}

#[derive(Debug, Clone, Copy)]
pub struct Archive {
    pub size: u64,
}

impl AsRef<Listener> for ModbusTcp {
    fn as_ref(&self) -> &Listener {
        &self.listener
    }
}

impl AsRef<Listener> for Http {
    fn as_ref(&self) -> &Listener {
        &self.listener
    }
}

impl Listener {
    pub fn allows(&self, peer: IpAddr) -> bool {
        self.allow.is_empty()
            || self
                .allow
                .iter()
                .any(|network| network.contains(&peer.to_canonical()))
    }

    fn read(
        section: &Section<'_>,
        port: u16,
        max_connections: usize,
        idle_seconds: u64,
    ) -> Result<Self, ConfigError> {
        let seconds = Duration::from_secs;
        let allow = section.list("allow", values::network)?;
        if allow.is_empty() && section.has("allow") {
            return Err(section.error(
                "allow",
                "it is empty; list the networks, or remove the key to allow every client",
            ));
        }
        Ok(Self {
            listen: section
                .text_or_integer("listen", socket_address)?
                .unwrap_or((Ipv4Addr::LOCALHOST, port).into()),
            allow,
            max_connections: section
                .integer("max_connections", 1..=4096)?
                .unwrap_or(max_connections),
            idle_timeout: section
                .duration("idle_timeout", seconds(1)..=seconds(86_400))?
                .unwrap_or(seconds(idle_seconds)),
        })
    }
}

impl ModbusTcp {
    pub(super) fn read(root: &Section<'_>) -> Result<Option<Self>, ConfigError> {
        let section = root.table(
            "modbus_tcp",
            &[&LISTENER_KEYS[..], &["allow_writes", "word_order"]].concat(),
        )?;
        let orders = [
            ("high_first", WordOrder::HighFirst),
            ("low_first", WordOrder::LowFirst),
        ];
        let read = || {
            Ok(Self {
                word_order: section.choice("word_order", &orders)?.unwrap_or_default(),
                listener: Listener::read(&section, 5020, 128, 300)?,
                allow_writes: section.flag("allow_writes")?,
            })
        };
        section.is_present().then(read).transpose()
    }
}

impl Http {
    pub const DEFAULT_PORT: u16 = 9502;

    pub(super) fn read(
        root: &Section<'_>,
        modbus_tcp: Option<&ModbusTcp>,
    ) -> Result<Option<Self>, ConfigError> {
        let section = root.table(
            "http",
            &[&LISTENER_KEYS[..], &["token", "token_file"]].concat(),
        )?;
        if !section.is_present() {
            return Ok(None);
        }
        let token = Secret::read(&section, "token", "token_file")?;
        let is_usable =
            |token: &str| !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_graphic());
        if token
            .as_ref()
            .is_some_and(|token| !is_usable(token.expose()))
        {
            let key = if section.has("token_file") {
                "token_file"
            } else {
                "token"
            };
            return Err(section.error(
                key,
                "write a token of ASCII letters, digits and signs, without spaces",
            ));
        }
        let listener = Listener::read(&section, Self::DEFAULT_PORT, 32, 75)?;
        if listener.listen.port() != 0
            && modbus_tcp.is_some_and(|other| other.listener.listen == listener.listen)
        {
            return Err(section.error("listen", "Modbus TCP listens there; choose another port"));
        }
        Ok(Some(Self { listener, token }))
    }
}

impl Archive {
    pub(super) fn read(root: &Section<'_>) -> Result<Option<Self>, ConfigError> {
        let section = root.table("archive", &["size"])?;
        let size = section.text("size", values::size)?.unwrap_or(512 << 20);
        Ok(section.is_present().then_some(Self { size }))
    }
}

/// A port alone keeps the default address, so that nothing is opened to the network by accident.
pub fn socket_address(text: &str) -> Parsed<SocketAddr> {
    let port_alone = text
        .trim()
        .parse()
        .map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
    let address = port_alone.or_else(|_| text.trim().replace("localhost:", "127.0.0.1:").parse());
    address.map_err(|_| {
        format!("{text:?} is not an address and a port; write \"127.0.0.1:5020\", or \"0.0.0.0:5020\" for all")
    })
}
