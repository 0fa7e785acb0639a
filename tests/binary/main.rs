//! The real binary over real ptys and sockets. The devices, broker and clients here share no code
//! with it.
#![allow(clippy::unwrap_used, clippy::panic)]

mod analysis;
mod analyze;
mod archive;
mod commissioning;
mod config;
#[cfg(feature = "demo")]
mod demo;
mod docs;
mod feed;
mod line;
mod listeners;
mod modbus_tcp;
mod native;
mod outputs;
mod profiles;
mod reload;
mod roles;
mod servers;
mod settings;
mod support;
mod uplink;
mod values;
