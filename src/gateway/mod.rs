//! Wires ports, hub and outputs together, reloads the config, and stops everything in order.
//!
//! Ports, MQTT and Sparkplug share the calling thread. Modbus TCP, HTTP and the archive have one each.

mod outputs;
mod server;
mod sparkplug;

use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::mpsc;
use tracing::{error, info, warn};

use self::outputs::Outputs;
use crate::config::{self, Config, ConfigError};
use crate::hub::Hub;
use crate::{mqtt, port};

/// How long a port may take to write standby for its feeds.
const PORT_STOP_TIME: Duration = Duration::from_secs(5);

/// A config file that is read again on each SIGHUP.
pub struct Reloader {
    path: PathBuf,
    hang_ups: Signal,
}

impl Reloader {
    pub fn new(path: PathBuf) -> io::Result<Self> {
        Ok(Self {
            path,
            hang_ups: signal(SignalKind::hangup())?,
        })
    }
}

#[derive(Debug, thiserror::Error)]
enum ReloadError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(
        "gateway.{0} has changed, and that needs a restart; restart the gateway, or change it back"
    )]
    NeedsRestart(&'static str),
    #[error(transparent)]
    System(#[from] io::Error),
}

pub struct Gateway {
    pub hub: Arc<Hub>,
    data_dir: PathBuf,
    ports: port::Registry,
    outputs: Outputs,
    /// Why a listener's thread has ended.
    failures: mpsc::Receiver<io::Error>,
}

impl Gateway {
    pub async fn start(config: Config) -> io::Result<Self> {
        raise_file_limit();
        // Once this signal is caught, a limit on file size is an error that the outbox can handle.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        let (hub, (failed, failures)) = (Hub::new(&config.name), mpsc::channel(2));
        let (ports, data_dir) = (
            port::Registry::new(Arc::clone(&hub)),
            config.data_dir.clone(),
        );
        let outputs = Outputs::new(
            Arc::clone(&hub),
            Arc::clone(&ports.handles),
            data_dir.clone(),
            failed,
        );
        let mut gateway = Self {
            hub,
            data_dir,
            ports,
            outputs,
            failures,
        };
        gateway.apply(config).await?;
        gateway.log("started");
        Ok(gateway)
    }

    /// Where Modbus TCP and HTTP listen.
    pub fn addresses(&self) -> [Option<SocketAddr>; 2] {
        self.outputs.addresses()
    }

    /// Runs until `stop`, or until a listener fails.
    pub async fn run(
        mut self,
        stop: impl Future<Output = ()>,
        mut reloader: Option<Reloader>,
    ) -> io::Result<()> {
        let hub = Arc::clone(&self.hub);
        let sweeper = tokio::spawn(async move { hub.sweep().await });
        let mut stop = std::pin::pin!(stop);
        let result = loop {
            let hang_up = async { reloader.as_mut()?.hang_ups.recv().await };
            tokio::select! {
                biased;
                () = &mut stop => break Ok(()),
                Some(error) = self.failures.recv() => break Err(error),
                Some(()) = hang_up => {}
            }
            if let Some(Reloader { path, .. }) = &reloader {
                self.reload(path).await;
            }
        };
        sweeper.abort();
        // The ports stop first, so that their last readings and events still reach the uplink.
        self.stop_other_ports(&[]).await;
        self.hub
            .site()
            .batteries
            .iter()
            .for_each(|battery| battery.finish());
        self.outputs.stop().await;
        info!("stopped");
        result
    }

    async fn reload(&mut self, path: &Path) {
        let result = self.try_reload(path).await;
        let reloads = &self.hub.reloads;
        match result {
            Ok(()) => {
                reloads.problem.clear();
                reloads.succeeded.add(1);
                self.log("reloaded the config");
            }
            Err(error) => {
                reloads.problem.raise(&error.to_string());
                reloads.failed.add(1);
                error!("the config was not reloaded, so the old one stays in force: {error}");
            }
        }
    }

    async fn try_reload(&mut self, path: &Path) -> Result<(), ReloadError> {
        // A slow disk must not delay a poll.
        let path = path.to_owned();
        let config = tokio::task::spawn_blocking(move || load_config(&path))
            .await
            .map_err(io::Error::other)??;
        if config.name != self.hub.gateway {
            return Err(ReloadError::NeedsRestart("name"));
        }
        if config.data_dir != self.data_dir {
            return Err(ReloadError::NeedsRestart("data_dir"));
        }
        Ok(self.apply(config).await?)
    }

    async fn apply(&mut self, mut config: Config) -> io::Result<()> {
        let sockets = self.outputs.bind(&config)?;
        config
            .warnings
            .iter()
            .for_each(|warning| warn!("{warning}"));
        // An old port must be closed before a new one can open the same device.
        self.stop_other_ports(&config.ports).await;
        self.hub.set_resumes_totals(config.archive.is_some());
        let new_ports = self.ports.apply(std::mem::take(&mut config.ports));
        // A new uplink subscribes to the hub before the new ports give their first readings.
        let applied = self.outputs.apply(&config, sockets).await;
        new_ports
            .into_iter()
            .for_each(|port| drop(tokio::spawn(port.run())));
        applied
    }

    async fn stop_other_ports(&mut self, kept: &[config::Port]) {
        if tokio::time::timeout(PORT_STOP_TIME, self.ports.stop_others(kept))
            .await
            .is_err()
        {
            warn!("a port did not stop in time, so its feeds may not have written standby");
        }
    }

    fn log(&self, message: &str) {
        let [modbus_tcp, http] = self
            .addresses()
            .map(|address| address.map(tracing::field::display));
        let (version, batteries) = (env!("CARGO_PKG_VERSION"), self.hub.site().batteries.len());
        info!(version, gateway = %self.hub.gateway, batteries, modbus_tcp, http, "{message}");
    }
}

/// Also checks the certificates, so that a wrong path shows now and not as an outage.
pub fn load_config(path: &Path) -> Result<Config, ConfigError> {
    let config = Config::load(path)?;
    for tls in config.brokers().filter_map(|broker| broker.tls.as_ref()) {
        mqtt::tls_config(tls).map_err(|problem| ConfigError {
            place: path.display().to_string(),
            problem,
        })?;
    }
    Ok(config)
}

/// A runtime on one thread. Its few extra threads only look up host names and wait for files.
pub fn runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(4)
        .build()
}

/// Each port and client takes a file descriptor, and the usual soft limit is only 1024.
fn raise_file_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // If the limit stays low, each open that fails says so.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}
