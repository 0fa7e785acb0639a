//! The Modbus TCP output: tokio-modbus's server behind our guards.

mod bits;
mod common;
mod floats;
mod gateway_unit;
mod guard;
mod identification;
mod map;
mod native;
mod point;
mod service;
mod sunspec;
mod units;

use std::io;
use std::sync::Arc;

#[cfg(any(test, feature = "fuzzing"))]
pub use guard::{Verdict, judge};
pub use map::{MapFormat, MapTable, render_map};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_modbus::server::tcp::Server;
use tracing::debug;

use self::guard::Guard;
use self::service::{Connection, Responder};
use crate::config;
use crate::connection_limiter::ConnectionLimiter;
use crate::hub::{Hub, ListenerHealth};
use crate::port::Handles;

/// Only returns if the listener cannot be registered.
pub async fn serve(
    listener: std::net::TcpListener,
    configs: watch::Receiver<config::ModbusTcp>,
    hub: Arc<Hub>,
    handles: Arc<Handles>,
    health: Arc<ListenerHealth>,
) -> io::Result<()> {
    let responder = Arc::new(Responder::new(
        hub,
        handles,
        configs.clone(),
        Arc::clone(&health),
    ));
    let limiter = ConnectionLimiter::start(configs, health);
    let on_connected = |stream, peer| {
        let serve = |client| {
            (
                Connection {
                    responder: Arc::clone(&responder),
                    peer,
                },
                Guard::new(client, Arc::clone(&responder)),
            )
        };
        std::future::ready(Ok(limiter.admit(stream, peer).map(serve)))
    };
    let server = Server::new(TcpListener::from_std(listener)?);
    loop {
        // It ends on any error of `accept`, and takes its connections with it.
        if let Err(error) = server
            .serve(&on_connected, |error| {
                debug!("a Modbus TCP connection ended: {error}")
            })
            .await
        {
            limiter.recover(error).await;
        }
    }
}

#[cfg(test)]
mod tests;
