//! The ways in which a maker's Modbus RTU differs from the standard.

use crc::{CRC_16_MODBUS, Crc};

static CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_MODBUS);

/// The value that a CRC starts from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Seed {
    /// Its name in the config.
    pub name: &'static str,
    pub initial: u16,
}

impl Seed {
    pub const STANDARD: Self = Self {
        name: "standard",
        initial: 0xFFFF,
    };

    /// The CRC of `bytes`, in wire order.
    pub fn checksum(self, bytes: &[u8]) -> [u8; 2] {
        // The crate takes the initial value before reflection.
        let mut digest = CRC.digest_with_initial(self.initial.reverse_bits());
        digest.update(bytes);
        digest.finalize().to_le_bytes()
    }
}

/// The default is standard Modbus.
#[derive(Debug, Clone, Default)]
pub struct Dialect {
    /// CRC seeds besides the standard one.
    pub other_seeds: Vec<Seed>,
    /// A maker's own functions that read one register. They are laid out like function 03.
    pub read_functions: Vec<u8>,
    /// Exception codes that a device may send under its own address when a request was for another
    /// device.
    pub misdirected_exceptions: Vec<u8>,
}

impl Dialect {
    /// The standard seed comes first.
    pub fn seeds(&self) -> impl Iterator<Item = Seed> + Clone {
        [Seed::STANDARD]
            .into_iter()
            .chain(self.other_seeds.iter().copied())
    }

    /// Whether the answer to this function is a byte count and that many bytes.
    pub fn is_read(&self, function: u8) -> bool {
        matches!(function, 0x01..=0x04) || self.read_functions.contains(&function)
    }

    /// The dialect of a line that carries devices of both.
    pub fn merged_with(mut self, other: &Self) -> Self {
        self.other_seeds.extend(&other.other_seeds);
        self.read_functions.extend(&other.read_functions);
        self.misdirected_exceptions
            .extend(&other.misdirected_exceptions);
        self
    }
}
