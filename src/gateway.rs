//! Wires ports, hub and outputs together, and stops them in order.
//!
//! Ports and MQTT share the calling thread. Modbus TCP and HTTP have one each, so that no client can delay a poll.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::{info, warn};

use crate::config::Config;
use crate::hub::{Change, Hub, ListenerHealth, MqttHealth, Problem};
use crate::mqtt::Uplink;
use crate::port::{self, Port};
use crate::{http, scada, shutdown};

/// For the feeds to write standby.
const PORT_STOP_TIME: Duration = Duration::from_secs(5);

pub struct Gateway {
    pub hub: Arc<Hub>,
    pub modbus_tcp: Option<SocketAddr>,
    pub http: Option<SocketAddr>,
    ports: Vec<Port>,
    uplink: Option<(Uplink, mpsc::Receiver<Change>)>,
    /// Why a listener's thread ended.
    failures: (mpsc::Sender<io::Error>, mpsc::Receiver<io::Error>),
}

impl Gateway {
    /// Opens the listeners, which answer from now on. Ports and the broker are opened by [`Self::run`].
    pub fn start(config: Config) -> io::Result<Self> {
        raise_file_limit();
        // Once caught, a limit on file size is an error that the outbox rides out, and no longer ends the process.
        drop(signal(SignalKind::from_raw(libc::SIGXFSZ))?);
        config.warnings.iter().for_each(|warning| warn!("{warning}"));
        let modbus_socket =
            config.modbus_tcp.as_ref().map(|output| bind("modbus_tcp", output.listener.listen)).transpose()?;
        let http_socket = config.http.as_ref().map(|output| bind("http", output.listener.listen)).transpose()?;
        let [modbus_tcp, http] = [&modbus_socket, &http_socket].map(|socket| socket.as_ref()?.local_addr().ok());

        let mut hub = Hub::new(&config.name);
        let changes = config.mqtt.is_some().then(|| hub.subscribe());
        let (ports, batteries) = port::build(config.ports, &mut hub);
        let mqtt_health = Arc::new(MqttHealth {
            problem: Problem::starting(),
            dropped_from_queue: Arc::clone(&hub.dropped),
            ..MqttHealth::default()
        });
        let [modbus_health, http_health] = [(); 2].map(|()| Arc::new(ListenerHealth::default()));
        hub.mqtt = changes.is_some().then(|| Arc::clone(&mqtt_health));
        hub.modbus_tcp = modbus_tcp.map(|_| Arc::clone(&modbus_health));
        hub.http = http.map(|_| Arc::clone(&http_health));
        let hub = Arc::new(hub);

        let uplink =
            config.mqtt.map(|mqtt| Uplink::new(mqtt, &config.name, config.data_dir, batteries.clone(), mqtt_health));
        let uplink = uplink.transpose()?.zip(changes);
        let gateway = Self { hub: Arc::clone(&hub), modbus_tcp, http, ports, uplink, failures: mpsc::channel(2) };
        if let Some((socket, output)) = modbus_socket.zip(config.modbus_tcp) {
            gateway.spawn("modbus_tcp", scada::serve(socket, output, Arc::clone(&hub), batteries, modbus_health))?;
        }
        if let Some((socket, output)) = http_socket.zip(config.http) {
            gateway.spawn("http", http::serve(socket, output, hub, http_health))?;
        }
        Ok(gateway)
    }

    /// Runs until `stop`, or until one of its tasks dies, which is an error.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> io::Result<()> {
        let [modbus_tcp, http] = [self.modbus_tcp, self.http].map(|address| address.map(tracing::field::display));
        let (version, batteries) = (env!("CARGO_PKG_VERSION"), self.hub.batteries.len());
        info!(version, gateway = %self.hub.gateway, batteries, modbus_tcp, http, "started");
        let ((stop_ports, ports_stop), (stop_uplink, uplink_stop)) = (shutdown::channel(), shutdown::channel());
        let (mut ports, mut uplink) = (JoinSet::new(), JoinSet::new());
        if let Some((task, changes)) = self.uplink {
            uplink.spawn(task.run(changes, uplink_stop));
        }
        self.ports.into_iter().for_each(|port| drop(ports.spawn(port.run(ports_stop.clone()))));

        let died = |task| Err(io::Error::other(format!("the {task} task ended unexpectedly")));
        let result = tokio::select! {
            () = stop => Ok(()),
            () = self.hub.sweep() => died("staleness"),
            Some(_) = ports.join_next() => died("port"),
            Some(_) = uplink.join_next() => died("MQTT"),
            Some(error) = self.failures.1.recv() => Err(error),
        };
        // Ports first, so that their last readings and events still reach the uplink.
        drop(stop_ports);
        let ports_stopped = async { while ports.join_next().await.is_some() {} };
        if tokio::time::timeout(PORT_STOP_TIME, ports_stopped).await.is_err() {
            warn!("a port did not stop in time, so its feeds may not have written standby");
        }
        ports.abort_all();
        drop(stop_uplink);
        uplink.join_next().await;
        info!("stopped");
        result
    }

    fn spawn(
        &self,
        name: &'static str,
        serve: impl Future<Output = io::Result<()>> + Send + 'static,
    ) -> io::Result<()> {
        let (runtime, failures) = (runtime()?, self.failures.0.clone());
        std::thread::Builder::new().name(name.to_owned()).spawn(move || {
            let cause = runtime.block_on(serve).err().map(|error| error.to_string()).unwrap_or_default();
            failures.try_send(io::Error::other(format!("the {name} listener ended unexpectedly: {cause}")))
        })?;
        Ok(())
    }
}

/// A runtime on one thread. Its few blocking threads only look up host names.
pub fn runtime() -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread().enable_all().max_blocking_threads(4).build()
}

fn bind(table: &str, address: SocketAddr) -> io::Result<TcpListener> {
    let listener = TcpListener::bind(address).map_err(|error| {
        let fix = match error.kind() {
            io::ErrorKind::AddrInUse => "stop what is listening there, or choose another port",
            io::ErrorKind::PermissionDenied => "a port below 1024 needs CAP_NET_BIND_SERVICE; choose a higher one",
            _ => "choose an address of this machine",
        };
        io::Error::new(error.kind(), format!("{table}.listen: cannot listen on {address}: {error}; {fix}"))
    })?;
    listener.set_nonblocking(true)?;
    Ok(listener)
}

/// Each port and client takes a file descriptor, and the usual soft limit is only 1024.
fn raise_file_limit() {
    use nix::sys::resource::{Resource, getrlimit, setrlimit};
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE) {
        // If it stays low, each open that fails says so.
        let _ = setrlimit(Resource::RLIMIT_NOFILE, hard, hard);
    }
}
