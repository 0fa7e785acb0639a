//! The demo's MQTT broker.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::time::Duration;

use rumqttd::protocol::v4::V4;
use rumqttd::{ConnectionSettings, LinkType, Router, RouterConfig, Server, ServerSettings};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

const START_TIME: Duration = Duration::from_secs(10);

/// Returns its port once it listens. It runs until the process ends, since rumqttd cannot be
/// stopped.
pub async fn start(port: u16) -> io::Result<u16> {
    // rumqttd neither reports a port that is taken nor says which one it got, so that is settled
    // first.
    let listen =
        TcpListener::bind((Ipv4Addr::LOCALHOST, port)).and_then(|probe| probe.local_addr());
    let listen = listen.map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot use MQTT port {port}: {error}"),
        )
    })?;
    // rumqttd's `Broker` would link its console and its exporter too, which cost memory in every run.
    let (router, server) = config(listen);
    let mut server = Server::new(server, Router::new(0, router).spawn(), V4);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    std::thread::Builder::new()
        .name("broker".to_owned())
        .spawn(move || runtime.block_on(server.start(LinkType::Remote)).is_ok())?;
    let listening = async {
        while TcpStream::connect(listen).await.is_err() {
            sleep(Duration::from_millis(10)).await;
        }
    };
    timeout(START_TIME, listening)
        .await
        .map_err(|_| io::Error::other("the embedded broker did not start"))?;
    Ok(listen.port())
}

fn config(listen: SocketAddr) -> (RouterConfig, ServerSettings) {
    let connections = ConnectionSettings {
        connection_timeout_ms: 5000,
        max_payload_size: 1 << 20,
        max_inflight_count: 100,
        auth: None,
        external_auth: None,
        dynamic_filters: true,
    };
    let server = ServerSettings {
        name: "demo".to_owned(),
        listen,
        tls: None,
        next_connection_delay_ms: 1,
        connections,
    };
    let router = RouterConfig {
        max_connections: 100,
        max_outgoing_packet_count: 200,
        max_segment_size: 1 << 20,
        max_segment_count: 4,
        ..RouterConfig::default()
    };
    (router, server)
}
