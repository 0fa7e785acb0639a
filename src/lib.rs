//! A battery gateway: RS-485 Modbus RTU in; MQTT, Modbus TCP and Prometheus out.
//!
//! The product is the `cellbridge` program, and its commands, config and outputs are the stable
//! interface. `docs/architecture.md` is the map of the code.

mod analysis;
mod archive;
mod backoff;
mod cli;
mod commission;
mod config;
mod connection_limiter;
mod database;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod gateway;
mod http;
mod hub;
mod model;
mod mqtt;
mod net;
mod port;
mod profile;
mod rtu;
mod scada;
mod shutdown;
mod sim;
#[cfg(test)]
mod testing;
mod text;

pub use cli::main;
