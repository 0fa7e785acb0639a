//! A frame: an address, a PDU and a CRC that holds.

use std::fmt;

use crc::{CRC_16_MODBUS, Crc};

use super::{Request, pdu};

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// Where the CRC starts from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Seed {
    Standard,
    /// The routine that OMARA prints starts from 0x4141.
    Omara,
}

impl Seed {
    pub const ALL: [Self; 2] = [Self::Standard, Self::Omara];

    pub fn key(self) -> &'static str {
        match self {
            Self::Standard => "standard",
            Self::Omara => "omara",
        }
    }

    /// The CRC of `bytes`, in wire order.
    pub fn checksum(self, bytes: &[u8]) -> [u8; 2] {
        let initial: u16 = match self {
            Self::Standard => 0xFFFF,
            Self::Omara => 0x4141,
        };
        // The crate takes the initial value before reflection.
        let mut digest = CRC.digest_with_initial(initial.reverse_bits());
        digest.update(bytes);
        digest.finalize().to_le_bytes()
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Frame {
    /// At least [`Self::MIN_LEN`] long.
    bytes: Vec<u8>,
    seed: Seed,
}

impl Frame {
    pub const MIN_LEN: usize = 4;
    pub const MAX_LEN: usize = 256;
    pub const COMPLAINT: u8 = 0x04;

    /// `pdu` starts with its function code.
    pub fn new(address: u8, pdu: &[u8], seed: Seed) -> Self {
        let mut bytes = Vec::with_capacity(pdu.len() + 3);
        bytes.push(address);
        bytes.extend_from_slice(pdu);
        bytes.extend(seed.checksum(&bytes));
        Self { bytes, seed }
    }

    pub fn of_request(address: u8, request: &Request, seed: Seed) -> Self {
        Self::new(address, &pdu::encode_request(request), seed)
    }

    /// The frame that `bytes` are, if their CRC holds under either seed.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        if !(Self::MIN_LEN..=Self::MAX_LEN).contains(&bytes.len()) {
            return None;
        }
        let (body, crc) = bytes.split_last_chunk()?;
        let seed = Seed::ALL.into_iter().find(|seed| seed.checksum(body) == *crc)?;
        Some(Self { bytes: bytes.to_vec(), seed })
    }

    pub fn address(&self) -> u8 {
        self.bytes[0]
    }

    pub fn function(&self) -> u8 {
        self.bytes[1]
    }

    /// Exception 04, which an OMARA module may send under its own address to a request that was for another device.
    pub fn may_be_complaint(&self) -> bool {
        matches!(self.pdu(), [pdu::EXCEPTION_BIT..=0xFF, Self::COMPLAINT])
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
