//! Finds out whether a server at `tcp://` passes RTU frames on, or speaks Modbus TCP.
//!
//! A Modbus TCP server could misread a run of RTU frames as a write. One RTU read alone is too
//! short for that. So just one is sent, and if it gets no answer, Modbus TCP reads are tried on a
//! new connection. On an RS-485 line, they are only noise with a wrong CRC.

use std::io;
use std::sync::Arc;

use super::probe::Prober;
use crate::config;
use crate::port::Line;
use crate::rtu::Seed;

/// Many Modbus TCP servers answer on this unit id themselves.
const SERVER_UNIT: u8 = 255;
const MAX_UNITS_TRIED: usize = 16;

/// Whether `line` brings any RTU frame in answer to one read.
pub async fn answers_rtu(line: &mut Line, prober: &mut Prober, address: u8) -> bool {
    // A Modbus TCP server may hang up on it.
    prober
        .is_anyone_at(line, address, Seed::STANDARD)
        .await
        .is_ok_and(|is_there| is_there || line.heard_master)
}

/// The same server as a Modbus TCP line, if it gives any answer in that framing.
pub async fn as_modbus_tcp(
    settings: &config::Line,
    addresses: &[u8],
) -> io::Result<Option<config::Line>> {
    let Some(mut settings) = settings.as_modbus_tcp() else {
        return Ok(None);
    };
    let timing = settings.timing;
    // If nothing is at this address, a gateway only says so after a timeout of its own.
    settings.timing.timeout = timing.max_lateness;
    let mut line = Line::open(&settings, Arc::default()).await?;
    // Some servers say nothing at all for a unit that they do not have.
    for &unit in addresses.iter().take(MAX_UNITS_TRIED).chain(&[SERVER_UNIT]) {
        if Prober::default()
            .is_anyone_at(&mut line, unit, Seed::STANDARD)
            .await
            .is_err()
        {
            break;
        }
        if line.health.responses.iter().any(|count| count.get() > 0) {
            return Ok(Some(config::Line { timing, ..settings }));
        }
    }
    Ok(None)
}
