//! Reads where a field is, and checks that a read covers it.

use std::collections::BTreeSet;

use crate::config::ConfigError;
use crate::config::section::Section;
use crate::profile::file::{Field, Read, Type};
use crate::profile::{Addressing, Table};

pub const KEYS: [&str; 5] = ["address", "function", "byte", "word_order", "byte_order"];
pub const ORDERS: [(&str, bool); 2] = [("high_first", false), ("low_first", true)];
const TYPES: [(&str, Type); 7] = [
    ("u8", Type::Unsigned(1)),
    ("i8", Type::Signed(1)),
    ("u16", Type::Unsigned(2)),
    ("i16", Type::Signed(2)),
    ("u32", Type::Unsigned(4)),
    ("i32", Type::Signed(4)),
    ("f32", Type::Float),
];

/// What the head of a file says about all its fields.
pub struct Layout {
    pub reads: Vec<Read>,
    pub addressing: Addressing,
    pub has_low_word_first: bool,
    pub has_low_byte_first: bool,
}

pub fn address(section: &Section<'_>) -> Result<u16, ConfigError> {
    section
        .integer("address", 0..=u16::MAX)?
        .ok_or_else(|| section.missing("address", "address = 0"))
}

pub fn kind(section: &Section<'_>) -> Result<Type, ConfigError> {
    Ok(section.choice("type", &TYPES)?.unwrap_or(Type::Unsigned(2)))
}

/// Numbers as the maker prints them, signed or not, as the bits of that type.
pub fn raw_values(section: &Section<'_>, key: &str, kind: Type) -> Result<Vec<u64>, ConfigError> {
    let most = (kind.all_bits() & u64::MAX >> 1).cast_signed();
    let numbers = section.integers(key, -most / 2 - 1..=most)?;
    Ok(numbers
        .into_iter()
        .map(|number| kind.raw(number as f64))
        .collect())
}

impl Layout {
    /// The table that `function` names, or else the only one in which the address is read.
    pub fn table(&self, section: &Section<'_>, may_have_bits: bool) -> Result<Table, ConfigError> {
        let first = if may_have_bits { 1 } else { 3 };
        if let Some(table) = section
            .integer("function", first..=4)?
            .and_then(Table::of_function)
        {
            return Ok(table);
        }
        let address = address(section)?;
        let reads = self.reads.iter().filter(|read| {
            let place = self.place_of(read.table, address);
            (may_have_bits || !read.table.has_bits()) && read.covers(read.table, place)
        });
        let mut tables = BTreeSet::from_iter(reads.map(|read| read.table));
        if tables.len() > 1 {
            let problem = format!(
                "more than one function reads address {address}; name one, as in function = 3"
            );
            return Err(section.error("address", problem));
        }
        Ok(tables.pop_first().unwrap_or(Table::Holding))
    }

    /// A field without a scale. Unless it `may_be_rare`, each poll must read it.
    pub fn field(
        &self,
        section: &Section<'_>,
        (table, kind, count): (Table, Type, usize),
        may_be_rare: bool,
    ) -> Result<Field, ConfigError> {
        let address = usize::from(address(section)?);
        let counts_registers = !table.has_bits() && self.addressing != Addressing::Bytes;
        let is_byte = counts_registers && kind.width() == 1;
        let is_low = section.choice("byte", &[("high", false), ("low", true)])?;
        if is_low.is_some() && !is_byte {
            let problem =
                "it only applies to u8 and i8, at an address that counts registers; remove it";
            return Err(section.error("byte", problem));
        }
        // One byte is usually a small number in a whole register. Several fill their registers.
        let is_low = is_byte && is_low.unwrap_or(count == 1);
        let field = Field {
            table,
            position: if counts_registers {
                2 * address + usize::from(is_low)
            } else {
                address
            },
            kind,
            count,
            has_low_word_first: section
                .choice("word_order", &ORDERS)?
                .unwrap_or(self.has_low_word_first),
            has_low_byte_first: section
                .choice("byte_order", &ORDERS)?
                .unwrap_or(self.has_low_byte_first),
            scale: 1.0,
            offset: 0.0,
            absent: Vec::new(),
        };
        field
            .places()
            .try_for_each(|place| self.check_read(section, table, place, may_be_rare))?;
        Ok(field)
    }

    fn place_of(&self, table: Table, address: u16) -> usize {
        usize::from(address) / self.addresses_in_a_place(table)
    }

    fn addresses_in_a_place(&self, table: Table) -> usize {
        1 + usize::from(self.addressing == Addressing::Bytes && !table.has_bits())
    }

    fn check_read(
        &self,
        section: &Section<'_>,
        table: Table,
        place: usize,
        may_be_rare: bool,
    ) -> Result<(), ConfigError> {
        let problem = match self.reads.iter().find(|read| read.covers(table, place)) {
            Some(read) if may_be_rare || read.every.is_none() => return Ok(()),
            Some(_) => {
                "is only read now and then, so an old value would show as current; remove `every` from its [[read]]"
            }
            None => {
                "is outside every read; add a [[read]] that covers it, or raise the count of one"
            }
        };
        let address = place * self.addresses_in_a_place(table);
        Err(section.error(
            "address",
            format!("address {address} (0x{address:04X}) {problem}"),
        ))
    }
}
