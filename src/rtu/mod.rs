//! Modbus RTU: bytes to frames and back, resynchronising and line timing. No I/O; `now` is passed
//! in.
//!
//! The request and response types are tokio-modbus's, but the framing is ours, because its RTU
//! transport (0.17) cannot keep our guarantees. After one late reply its client returns every later
//! answer one behind. It takes an adapter's echo of a write for the acknowledgement, accepts the
//! wrong number of registers, cannot frame a split 0x20 answer, has one fixed CRC seed and keeps no
//! gap between frames. Its server ends on one flipped bit, and cannot listen passively.

mod conversation;
mod dialect;
mod echo;
mod exchange;
mod frame;
pub mod mbap;
mod overdue;
mod pause;
pub mod pdu;
mod scanner;
mod shape;
mod timing;

pub use conversation::{Conversation, Heard};
pub use dialect::{Dialect, Seed};
pub use echo::{Echo, SlaveEcho};
pub use exchange::Exchange;
pub use frame::{Frame, Hex};
pub use overdue::Overdue;
pub use pause::Pause;
pub use pdu::{Outcome, Request, Response};
pub use scanner::{Expect, Found, Kind, Scanner, diagnose};
pub use shape::Shape;
pub use timing::{Parity, Timing};

/// Whether frames to this address go to all devices, and are not answered. The PCS protocol uses
/// 255.
pub fn is_broadcast(address: u8) -> bool {
    address == 0 || address == 255
}

/// Fewer bytes than the shortest answer are noise from switching the transmitter, and do not come
/// from a device.
pub fn is_glitch(noise: &[u8]) -> bool {
    noise.len() < 5
}

#[cfg(test)]
mod tests;
