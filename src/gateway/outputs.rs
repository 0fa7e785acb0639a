//! Starts, changes and stops the outputs. One whose table has not changed is left alone.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::server::{self, Server};
use super::sparkplug::Sparkplug;
use crate::archive::{Archive, Queries};
use crate::config::{self, Config, Listener};
use crate::hub::{Hub, MqttHealth};
use crate::mqtt::{Handover, Stop, Uplink};
use crate::port::Handles;
use crate::{http, scada};

struct RunningUplink {
    config: config::Mqtt,
    health: Arc<MqttHealth>,
    stop: oneshot::Sender<Stop>,
    task: JoinHandle<Handover>,
}

/// The new sockets that a config needs.
pub struct Sockets {
    modbus_tcp: Option<TcpListener>,
    http: Option<TcpListener>,
}

pub struct Outputs {
    hub: Arc<Hub>,
    handles: Arc<Handles>,
    data_dir: PathBuf,
    uplink: Option<RunningUplink>,
    sparkplug: Sparkplug,
    archive: Option<Archive>,
    queries: Arc<Queries>,
    modbus_tcp: Option<Server<config::ModbusTcp>>,
    http: Option<Server<config::Http>>,
    failures: mpsc::Sender<io::Error>,
}

impl Outputs {
    pub fn new(
        hub: Arc<Hub>,
        handles: Arc<Handles>,
        data_dir: PathBuf,
        failures: mpsc::Sender<io::Error>,
    ) -> Self {
        Self {
            hub,
            handles,
            data_dir,
            uplink: None,
            sparkplug: Sparkplug::default(),
            archive: None,
            queries: Arc::default(),
            modbus_tcp: None,
            http: None,
            failures,
        }
    }

    /// Where Modbus TCP and HTTP listen.
    pub fn addresses(&self) -> [Option<SocketAddr>; 2] {
        let sockets = [
            self.modbus_tcp.as_ref().map(|it| &it.socket),
            self.http.as_ref().map(|it| &it.socket),
        ];
        sockets.map(|socket| socket?.local_addr().ok())
    }

    /// This is the step that can fail, so it comes before anything is changed.
    pub fn bind(&self, config: &Config) -> io::Result<Sockets> {
        let (modbus_tcp, http) = (config.modbus_tcp.as_ref(), config.http.as_ref());
        let leaving = [
            leaving_socket(&self.modbus_tcp, modbus_tcp),
            leaving_socket(&self.http, http),
        ];
        let leaving: Vec<_> = leaving.into_iter().flatten().collect();
        let bind = |table, address: Option<SocketAddr>| {
            address
                .map(|it| server::bind(table, it, &leaving))
                .transpose()
        };
        Ok(Sockets {
            modbus_tcp: bind("modbus_tcp", new_address(&self.modbus_tcp, modbus_tcp))?,
            http: bind("http", new_address(&self.http, http))?,
        })
    }

    /// It only fails if the system can start no more threads.
    pub async fn apply(&mut self, config: &Config, sockets: Sockets) -> io::Result<()> {
        self.apply_archive(config.archive).await?;
        self.apply_mqtt(config.mqtt.as_ref()).await?;
        self.sparkplug
            .apply(config.sparkplug.as_ref(), &self.hub, &self.data_dir)
            .await?;
        let (hub, handles, queries) = (&self.hub, &self.handles, &self.queries);
        if let Some(new) = update(
            &mut self.modbus_tcp,
            config.modbus_tcp.clone(),
            sockets.modbus_tcp,
        )
        .await
        {
            let serve = |socket, config, health| {
                scada::serve(socket, config, Arc::clone(hub), Arc::clone(handles), health)
            };
            self.modbus_tcp = Some(Server::start(
                "modbus_tcp",
                new,
                self.failures.clone(),
                serve,
            )?);
        }
        if let Some(new) = update(&mut self.http, config.http.clone(), sockets.http).await {
            let serve = |socket, config, health| {
                http::serve(socket, config, Arc::clone(hub), Arc::clone(queries), health)
            };
            self.http = Some(Server::start("http", new, self.failures.clone(), serve)?);
        }
        hub.change_site(|site| {
            site.modbus_tcp = self
                .modbus_tcp
                .as_ref()
                .map(|server| Arc::clone(&server.health));
            site.http = self.http.as_ref().map(|server| Arc::clone(&server.health));
        });
        Ok(())
    }

    /// The archive saves everything. The uplink says `offline`, and saves its backlog.
    pub async fn stop(mut self) {
        self.stop_archive().await;
        // Each may wait for a broker that is away, and a stop must not take as long as both.
        let mut sparkplug = std::mem::take(&mut self.sparkplug);
        tokio::join!(self.stop_uplink(Stop::default()), sparkplug.stop());
    }

    async fn apply_archive(&mut self, config: Option<config::Archive>) -> io::Result<()> {
        let Some(config::Archive { size }) = config else {
            self.stop_archive().await;
            return Ok(());
        };
        let archive = match self.archive.take() {
            Some(running) => running,
            None => Archive::start(&self.hub, &self.data_dir, size, &self.queries)?,
        };
        archive.configure(size).await;
        let health = Arc::clone(&self.archive.insert(archive).health);
        self.hub.change_site(|site| site.archive = Some(health));
        Ok(())
    }

    async fn stop_archive(&mut self) {
        if let Some(archive) = self.archive.take() {
            self.hub.change_site(|site| site.archive = None);
            archive.stop().await;
        }
    }

    /// A changed table gives a new uplink. It takes over the old one's queue, so no reading is lost
    /// in between.
    async fn apply_mqtt(&mut self, config: Option<&config::Mqtt>) -> io::Result<()> {
        let old = self.uplink.as_ref().map(|uplink| &uplink.config);
        if old == config {
            return Ok(());
        }
        let removes_discovery =
            old.map(|old| &old.home_assistant) != config.map(|new| &new.home_assistant);
        let leaves_topics = old.zip(config).is_some_and(|(old, new)| {
            old.url() == new.url() && old.topic_prefix != new.topic_prefix
        });
        let (health, handover) = self
            .stop_uplink(Stop {
                removes_discovery,
                leaves_topics,
            })
            .await
            .unzip();
        let health = config.map(|_| health.unwrap_or_default());
        if let Some((config, health)) = config.cloned().zip(health.clone()) {
            health.start_over();
            let handover = handover.unwrap_or_else(|| {
                Handover::new(self.hub.subscribe(Arc::clone(&health.dropped_from_queue)))
            });
            let uplink = Uplink::new(
                config.clone(),
                &self.hub,
                Arc::clone(&self.handles),
                &self.data_dir,
                Arc::clone(&health),
            )?;
            let (stop, stopped) = oneshot::channel();
            self.uplink = Some(RunningUplink {
                config,
                health,
                stop,
                task: tokio::spawn(uplink.run(handover, stopped)),
            });
        }
        self.hub.change_site(|site| site.mqtt = health);
        Ok(())
    }

    async fn stop_uplink(&mut self, how: Stop) -> Option<(Arc<MqttHealth>, Handover)> {
        let RunningUplink {
            health, stop, task, ..
        } = self.uplink.take()?;
        stop.send(how).ok()?;
        Some((health, task.await.ok()?))
    }
}

fn leaving_socket<'a, C>(
    server: &'a Option<Server<C>>,
    config: Option<&C>,
) -> Option<&'a TcpListener>
where
    C: AsRef<Listener> + Send + Sync + 'static,
{
    server
        .as_ref()
        .filter(|server| !server.fits(config))
        .map(|server| &server.socket)
}

fn new_address<C>(server: &Option<Server<C>>, config: Option<&C>) -> Option<SocketAddr>
where
    C: AsRef<Listener> + Send + Sync + 'static,
{
    let is_kept = server.as_ref().is_some_and(|server| server.fits(config));
    config
        .filter(|_| !is_kept)
        .map(|config| config.as_ref().listen)
}

/// Changes or stops a running server. Returns what a new one is to be started with, if one is
/// needed.
async fn update<C>(
    server: &mut Option<Server<C>>,
    config: Option<C>,
    socket: Option<TcpListener>,
) -> Option<(TcpListener, C)>
where
    C: AsRef<Listener> + Send + Sync + 'static,
{
    if let Some(old) = server.take_if(|server| !server.fits(config.as_ref())) {
        old.stop().await;
    }
    match server {
        Some(kept) => kept.reconfigure(config?),
        None => return socket.zip(config),
    }
    None
}
