//! `cellbridge run`

use std::path::PathBuf;

use super::Done;
use crate::gateway::{self, Gateway, Reloader};
use crate::shutdown;

#[derive(clap::Args)]
#[command(after_help = "SIGHUP reloads the config file.

Examples:
  cellbridge run --config site.toml
  CELLBRIDGE_MQTT__URL=mqtt://broker:1883 cellbridge run --config site.toml --log-level debug")]
pub struct Args {
    /// The config file
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
}

impl Args {
    pub async fn run(self) -> Done {
        let (stop, reloader) = (shutdown::on_signal()?, Reloader::new(self.config.clone())?);
        let gateway = Gateway::start(gateway::load_config(&self.config)?).await?;
        Ok(gateway.run(stop, Some(reloader)).await?)
    }
}
