//! The three reads of a Tower pack, and their lengths.

use crate::rtu::Request;

pub const ID_START: u16 = 1000;
/// The longest is tried first, since a shorter read would cut the serial off without an error.
pub const ID_LENGTHS: [u16; 3] = [14, 13, 12];
pub const ANALOG_V2: u16 = 30;
pub const ANALOG_V1: u16 = 29;
pub const COILS: u16 = 52;

pub fn read_id(count: u16) -> Request {
    Request::ReadHoldingRegisters(ID_START, count)
}

pub const fn read_analog(count: u16) -> Request {
    Request::ReadHoldingRegisters(0, count)
}

pub fn read_coils(count: u16) -> Request {
    Request::ReadCoils(0, count)
}
