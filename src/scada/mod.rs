//! The Modbus TCP output: tokio-modbus's server behind our guards.

mod bits;
mod common;
mod gateway_unit;
mod guard;
mod identification;
mod map;
mod native;
mod point;
mod sunspec;
mod units;

use std::io;
use std::sync::Arc;

#[cfg(any(test, feature = "fuzzing"))]
pub use guard::{Verdict, judge};
pub use map::{MapFormat, MapTable, render_map};
use tokio::net::TcpListener;
use tokio_modbus::server::tcp::Server;
use tracing::debug;

use self::guard::Guard;
use self::units::{Connection, Units};
use crate::config;
use crate::gate::Gate;
use crate::hub::{Hub, ListenerHealth};
use crate::port::Access;

/// Only returns if the listener cannot be registered.
pub async fn serve(
    listener: std::net::TcpListener,
    config: config::ModbusTcp,
    hub: Arc<Hub>,
    batteries: Vec<Access>,
    health: Arc<ListenerHealth>,
) -> io::Result<()> {
    let units = Arc::new(Units::new(hub, batteries, config.allow_writes, Arc::clone(&health)));
    let gate = Gate::new(config.listener, health);
    tokio::spawn(Arc::clone(&gate).close_idle());
    let on_connected = |stream, peer| {
        let serve = |client| (Connection { units: Arc::clone(&units), peer }, Guard::new(client, Arc::clone(&units)));
        std::future::ready(Ok(gate.admit(stream, peer).map(serve)))
    };
    let server = Server::new(TcpListener::from_std(listener)?);
    loop {
        // It ends on any error of `accept`, and takes its connections with it.
        if let Err(error) = server.serve(&on_connected, |error| debug!("a Modbus TCP connection ended: {error}")).await
        {
            gate.recover(error).await;
        }
    }
}

#[cfg(test)]
mod tests;
