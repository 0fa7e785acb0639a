//! Where a number is in a device's registers, and how it is coded.

use crate::profile::{Registers, Table};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Type {
    /// The number is the width in bytes.
    Unsigned(u8),
    Signed(u8),
    Float,
    /// That many coils or discrete inputs. The first is the lowest bit.
    Bits(u8),
}

impl Type {
    /// In bytes, or in bits for [`Self::Bits`].
    pub fn width(self) -> usize {
        match self {
            Self::Unsigned(width) | Self::Signed(width) | Self::Bits(width) => width.into(),
            Self::Float => 4,
        }
    }

    pub fn bit_count(self) -> usize {
        self.width() * self.bits_in_a_part()
    }

    fn bits_in_a_part(self) -> usize {
        if matches!(self, Self::Bits(_)) { 1 } else { 8 }
    }

    /// The number that these bits stand for.
    pub fn number(self, raw: u64) -> f64 {
        let unused = 64 - self.bit_count();
        match self {
            Self::Signed(_) => ((raw << unused).cast_signed() >> unused) as f64,
            Self::Float => f32::from_bits(raw as u32).into(),
            Self::Unsigned(_) | Self::Bits(_) => raw as f64,
        }
    }

    /// The bits of the nearest number.
    pub fn raw(self, number: f64) -> u64 {
        match self {
            Self::Float => (number as f32).to_bits().into(),
            _ => (number.round() as i64).cast_unsigned() & self.all_bits(),
        }
    }

    pub fn all_bits(self) -> u64 {
        u64::MAX >> (64 - self.bit_count())
    }
}

/// One number, or an array of them.
#[derive(Debug, Clone)]
pub struct Field {
    pub table: Table,
    /// It counts bytes from the start of a table of registers, and bits in the other tables.
    pub position: usize,
    pub kind: Type,
    pub count: usize,
    pub has_low_word_first: bool,
    pub has_low_byte_first: bool,
    /// The value is the number times `scale`, plus `offset`.
    pub scale: f64,
    pub offset: f64,
    /// The bits that mean that there is no value.
    pub absent: Vec<u64>,
}

impl Field {
    /// Where each part of an element is, and how far that part is shifted in the element's bits.
    pub fn parts(&self, index: usize) -> impl Iterator<Item = (usize, usize)> + use<> {
        let (width, has_bits) = (self.kind.width(), self.table.has_bits());
        let start = self.position + index * width;
        let swap = usize::from(self.has_low_word_first && width == 4) * 2
            + usize::from(self.has_low_byte_first);
        (0..width).map(move |part| match width {
            _ if has_bits => (start + part, part),
            1 => (start ^ swap, 0),
            _ => (start + (part ^ swap), 8 * (width - 1 - part)),
        })
    }

    /// The registers, or bits, that the whole field takes.
    pub fn places(&self) -> impl Iterator<Item = usize> {
        let parts = (0..self.count).flat_map(|index| self.parts(index));
        parts.map(|(position, _)| {
            if self.table.has_bits() {
                position
            } else {
                position / 2
            }
        })
    }

    /// An element's bits, or `None` if they have not been read.
    pub fn raw(&self, registers: &Registers, index: usize) -> Option<u64> {
        self.parts(index).try_fold(0, |raw, (position, shift)| {
            let part = match self.table.has_bits() {
                true => registers.get(self.table, position)?,
                false => {
                    registers.get(self.table, position / 2)?.to_be_bytes()[position % 2].into()
                }
            };
            Some(raw | u64::from(part) << shift)
        })
    }

    /// The bits of every element, or `None` unless all have been read.
    pub fn all_raw(&self, registers: &Registers) -> Option<Vec<u64>> {
        (0..self.count)
            .map(|index| self.raw(registers, index))
            .collect()
    }

    pub fn value(&self, raw: u64) -> Option<f64> {
        let value = self.kind.number(raw) * self.scale + self.offset;
        (!value.is_nan() && !self.absent.contains(&raw)).then_some(value)
    }

    /// The bits of the nearest value that the field can hold.
    pub fn raw_of(&self, value: f64) -> u64 {
        let all = self.kind.all_bits() as f64;
        let (least, most) = match self.kind {
            Type::Float => (f64::MIN, f64::MAX),
            Type::Signed(_) => (-(all + 1.0) / 2.0, (all - 1.0) / 2.0),
            _ => (0.0, all),
        };
        self.kind
            .raw(((value - self.offset) / self.scale).clamp(least, most))
    }
}
