//! A frame: an address, a PDU and a CRC that holds.

use std::fmt;

use super::{Dialect, Request, Seed, pdu};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    /// At least [`Self::MIN_LEN`] long.
    bytes: Vec<u8>,
    seed: Seed,
    may_be_misdirected: bool,
}

impl Frame {
    pub const MIN_LEN: usize = 4;
    pub const MAX_LEN: usize = 256;

    /// `pdu` starts with its function code.
    pub fn new(address: u8, pdu: &[u8], seed: Seed) -> Self {
        let mut bytes = Vec::with_capacity(pdu.len() + 3);
        bytes.push(address);
        bytes.extend_from_slice(pdu);
        bytes.extend(seed.checksum(&bytes));
        Self {
            bytes,
            seed,
            may_be_misdirected: false,
        }
    }

    pub fn of_request(address: u8, request: &Request, seed: Seed) -> Self {
        Self::new(address, &pdu::encode_request(request), seed)
    }

    /// The frame that `bytes` are, if their CRC holds under one of the dialect's seeds.
    pub fn parse(bytes: &[u8], dialect: &Dialect) -> Option<Self> {
        if !(Self::MIN_LEN..=Self::MAX_LEN).contains(&bytes.len()) {
            return None;
        }
        let (body, crc) = bytes.split_last_chunk()?;
        let seed = dialect.seeds().find(|seed| seed.checksum(body) == *crc)?;
        let may_be_misdirected = matches!(body, [_, pdu::EXCEPTION_BIT..=0xFF, code] if dialect.misdirected_exceptions.contains(code));
        Some(Self {
            bytes: bytes.to_vec(),
            seed,
            may_be_misdirected,
        })
    }

    pub fn address(&self) -> u8 {
        self.bytes[0]
    }

    pub fn function(&self) -> u8 {
        self.bytes[1]
    }

    /// Whether this is an exception that its sender may give to a request for another device.
    pub fn may_be_misdirected(&self) -> bool {
        self.may_be_misdirected
    }

    pub fn pdu(&self) -> &[u8] {
        &self.bytes[1..self.bytes.len() - 2]
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn seed(&self) -> Seed {
        self.seed
    }
}

/// Shows bytes as `01 03 E8`.
pub struct Hex<'a>(pub &'a [u8]);

impl fmt::Display for Hex<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, byte) in self.0.iter().enumerate() {
            write!(f, "{}{byte:02X}", if index == 0 { "" } else { " " })?;
        }
        Ok(())
    }
}
