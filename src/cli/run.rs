//! `cellbridge run`

use std::path::{Path, PathBuf};

use super::{Done, Failure};
use crate::config::Config;
use crate::gateway::Gateway;
use crate::{mqtt, shutdown};

#[derive(clap::Args)]
#[command(after_help = "Examples:
  cellbridge run --config site.toml
  CELLBRIDGE_MQTT__URL=mqtt://broker:1883 cellbridge run --config site.toml --log-level debug")]
pub struct Args {
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

impl Args {
    pub async fn run(self) -> Done {
        let stop = shutdown::on_signal()?;
        Ok(Gateway::start(load(&self.config)?)?.run(stop).await?)
    }
}

/// A config whose certificates are usable too, so that a wrong path shows now and not as an outage.
pub fn load(path: &Path) -> Result<Config, Failure> {
    let config = Config::load(path)?;
    if let Some(tls) = config.mqtt.as_ref().and_then(|mqtt| mqtt.tls.as_ref()) {
        mqtt::tls_config(tls).map_err(|error| Failure::Usage(format!("{}: {error}", path.display())))?;
    }
    Ok(config)
}
