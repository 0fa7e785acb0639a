//! The `[mqtt]` table.

use std::path::PathBuf;
use std::time::Duration;

use super::section::Section;
use super::values::{self, Parsed};
use super::{ConfigError, Secret};

/// The keys that `[sparkplug]` has too.
pub(super) const SHARED_KEYS: &[&str] = &[
    "url",
    "version",
    "client_id",
    "username",
    "password",
    "password_file",
    "ca_file",
    "cert_file",
    "key_file",
    "alpn",
    "keep_alive",
    "publish_interval",
    "replay_rate",
    "outbox_size",
];
const OWN_KEYS: &[&str] = &[
    "topic_prefix",
    "state_expiry",
    "retain",
    "home_assistant",
    "home_assistant_prefix",
    "allow_writes",
];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MqttVersion {
    V3,
    V5,
}

impl MqttVersion {
    pub fn name(self) -> &'static str {
        if self == Self::V5 { "5" } else { "3.1.1" }
    }

    fn parse(text: &str) -> Parsed<Option<Self>> {
        let text = if text == "5.0" { "5" } else { text };
        values::choice(
            text,
            &[
                ("auto", None),
                ("5", Some(Self::V5)),
                ("3.1.1", Some(Self::V3)),
            ],
        )
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct Mqtt {
    pub host: String,
    pub port: u16,
    pub tls: Option<Tls>,
    /// `None` is the best that the broker has.
    pub version: Option<MqttVersion>,
    pub client_id: String,
    pub topic_prefix: String,
    pub credentials: Option<(String, Secret)>,
    pub keep_alive: Duration,
    pub publish_interval: Duration,
    /// Zero turns the expiry off. With `None`, each battery's follows from its `stale_after`.
    pub state_expiry: Option<Duration>,
    pub retain: bool,
    /// In messages a second. With `None`, it follows from the live rate.
    pub replay_rate: Option<f64>,
    pub outbox_size: u64,
    /// Home Assistant's discovery prefix, if discovery is on.
    pub home_assistant: Option<String>,
    pub allow_writes: bool,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Tls {
    /// In place of the system's roots.
    pub ca_file: Option<PathBuf>,
    /// The client's certificate and its key.
    pub identity: Option<(PathBuf, PathBuf)>,
    pub alpn: Option<String>,
}

impl Mqtt {
    pub(super) fn read(root: &Section<'_>, gateway: &str) -> Result<Option<Self>, ConfigError> {
        let section = root.table("mqtt", &[SHARED_KEYS, OWN_KEYS].concat())?;
        let read = || Self::of_table(&section, format!("cellbridge-{gateway}"), None);
        section.is_present().then(read).transpose()
    }

    /// A table without a `url` takes the broker settings that it lacks from `other`.
    pub(super) fn of_table(
        section: &Section<'_>,
        client_id: String,
        other: Option<&Self>,
    ) -> Result<Self, ConfigError> {
        let other = other.filter(|_| !section.has("url"));
        let url = match other {
            Some(other) => Url::of(other, section.has("username")),
            None => section.required("url", Url::parse, "url = \"mqtt://127.0.0.1:1883\"")?,
        };
        let owned = |key| section.text(key, |text| Ok(text.to_owned()));
        let password = Secret::read(section, "password", "password_file")?.or(url.password);
        let credentials = match (owned("username")?.or(url.username), password) {
            (None, Some(_)) => return Err(section.missing("username", "username = \"gateway\"")),
            (username, password) => {
                username.map(|name| (name, password.unwrap_or_else(|| Secret::new(""))))
            }
        };
        let seconds = Duration::from_secs;
        let discovery_prefix = section.text("home_assistant_prefix", topic)?;
        Ok(Self {
            host: url.host,
            port: url.port,
            tls: Tls::read(section, url.is_tls, other.and_then(|it| it.tls.as_ref()))?,
            version: section
                .text_or_integer("version", MqttVersion::parse)?
                .unwrap_or(other.and_then(|it| it.version)),
            client_id: section.text("client_id", topic)?.unwrap_or(client_id),
            topic_prefix: section
                .text("topic_prefix", topic)?
                .unwrap_or_else(|| "cellbridge".to_owned()),
            credentials,
            keep_alive: section
                .duration("keep_alive", seconds(5)..=seconds(3600))?
                .unwrap_or(other.map_or(seconds(30), |it| it.keep_alive)),
            publish_interval: section
                .duration("publish_interval", seconds(0)..=seconds(86_400))?
                .unwrap_or_default(),
            state_expiry: section.duration("state_expiry", seconds(0)..=seconds(366 * 86_400))?,
            retain: !section.has("retain") || section.flag("retain")?,
            replay_rate: section
                .number("replay_rate", 0.1..=1_000_000.0)?
                .or(other.and_then(|it| it.replay_rate)),
            outbox_size: section
                .text("outbox_size", values::size)?
                .unwrap_or(256 << 20),
            home_assistant: section
                .flag("home_assistant")?
                .then(|| discovery_prefix.unwrap_or_else(|| "homeassistant".to_owned())),
            allow_writes: section.flag("allow_writes")?,
        })
    }

    /// The URL without credentials.
    pub fn url(&self) -> String {
        format!(
            "{}://{}:{}",
            if self.tls.is_some() { "mqtts" } else { "mqtt" },
            self.host,
            self.port
        )
    }
}

impl Tls {
    fn read(
        section: &Section<'_>,
        is_tls: bool,
        other: Option<&Self>,
    ) -> Result<Option<Self>, ConfigError> {
        if !is_tls {
            return match ["ca_file", "cert_file", "key_file", "alpn"]
                .into_iter()
                .find(|key| section.has(key))
            {
                Some(key) => {
                    Err(section.error(key, "it only applies to TLS; start the url with mqtts://"))
                }
                None => Ok(None),
            };
        }
        let identity = match (section.path("cert_file")?, section.path("key_file")?) {
            (Some(_), None) => return Err(section.missing("key_file", "key_file = \"client.key\"")),
            (None, Some(_)) => {
                return Err(section.missing("cert_file", "cert_file = \"client.pem\""));
            }
            (certificate, key) => certificate.zip(key),
        };
        let alpn = section.text("alpn", |name| {
            let is_usable =
                (1..=255).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic());
            is_usable
                .then(|| name.to_owned())
                .ok_or_else(|| "write one protocol name, such as \"mqtt\"".to_owned())
        })?;
        Ok(Some(Self {
            ca_file: section.path("ca_file")?.or_else(|| other?.ca_file.clone()),
            identity: identity.or_else(|| other?.identity.clone()),
            alpn: alpn.or_else(|| other?.alpn.clone()),
        }))
    }
}

fn topic(text: &str) -> Parsed<String> {
    let is_plain = |c: char| c.is_ascii_graphic() && !"+#$".contains(c);
    if text.len() <= 128
        && text.chars().all(is_plain)
        && text.split('/').all(|level| !level.is_empty())
    {
        return Ok(text.to_owned());
    }
    Err(format!(
        "{text:?} cannot be used; write up to 128 ASCII characters without spaces, +, #, $ or an empty level"
    ))
}

struct Url {
    is_tls: bool,
    host: String,
    port: u16,
    username: Option<String>,
    password: Option<Secret>,
}

impl Url {
    /// One user's password is not given to another.
    fn of(config: &Mqtt, has_other_user: bool) -> Self {
        let (username, password) = config
            .credentials
            .clone()
            .filter(|_| !has_other_user)
            .unzip();
        Self {
            is_tls: config.tls.is_some(),
            host: config.host.clone(),
            port: config.port,
            username,
            password,
        }
    }

    /// The error never quotes the URL, which may hold a password.
    fn parse(text: &str) -> Parsed<Self> {
        let advice =
            || "write it as \"mqtt://host:1883\", or \"mqtts://host:8883\" for TLS".to_owned();
        let (scheme, rest) = text.trim().split_once("://").ok_or_else(advice)?;
        let is_tls =
            values::choice(scheme, &[("mqtt", false), ("mqtts", true)]).map_err(|_| advice())?;
        let (login, address) = rest
            .rsplit_once('@')
            .map_or((None, rest), |(login, address)| (Some(login), address));
        let (host, port) =
            values::host_and_port(address.trim_end_matches('/')).ok_or_else(advice)?;
        let mut login = login.into_iter().flat_map(|login| login.splitn(2, ':'));
        let mut next = || {
            login
                .next()
                .map(|part| percent_encoding::percent_decode_str(part).decode_utf8_lossy())
        };
        Ok(Self {
            is_tls,
            host,
            port: port.unwrap_or(if is_tls { 8883 } else { 1883 }),
            username: next().map(String::from),
            password: next().map(|password| Secret::new(&password)),
        })
    }
}
