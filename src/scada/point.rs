//! A row of a register map, and the part of a map that one request reads.

use std::ops::Range;

use tokio_modbus::ExceptionCode;

use crate::config::WordOrder;

/// Everything but the arrays and the full profile name fits one read from address 0.
pub const HEAD: Range<usize> = 0..125;
/// What a register that no point uses reads as. Two of them are a float's NaN.
const RESERVED: u16 = 0xFFFF;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Type {
    U16,
    U32,
    I32,
    /// Its value is given as its bits.
    F32,
    Text,
    Bit,
}

impl Type {
    pub fn key(self) -> &'static str {
        match self {
            Self::U16 => "u16",
            Self::U32 => "u32",
            Self::I32 => "i32",
            Self::F32 => "f32",
            Self::Text => "string",
            Self::Bit => "bit",
        }
    }

    pub fn width(self) -> usize {
        if matches!(self, Self::U32 | Self::I32 | Self::F32) {
            2
        } else {
            1
        }
    }

    /// High word first. A value that does not fit is absent, and never wraps.
    fn encode(self, value: Option<i64>) -> [u16; 2] {
        let double = match self {
            Self::U32 => value
                .and_then(|value| value.try_into().ok())
                .unwrap_or(u32::MAX),
            Self::F32 => value.map_or(f32::NAN.to_bits(), |bits| bits as u32),
            Self::I32 => value
                .and_then(|value| value.try_into().ok())
                .unwrap_or(i32::MIN)
                .cast_unsigned(),
            _ => {
                return [
                    value
                        .and_then(|value| value.try_into().ok())
                        .unwrap_or(u16::MAX),
                    0,
                ];
            }
        };
        [(double >> 16) as u16, double as u16]
    }
}

#[derive(Debug, Clone)]
pub struct Point {
    pub name: String,
    pub address: u16,
    pub kind: Type,
    /// The scale is 10^-`decimals`.
    pub decimals: u8,
    pub unit: &'static str,
    /// Array elements, or a text's registers.
    pub count: u16,
    pub description: String,
}

impl Point {
    pub fn new(
        name: impl Into<String>,
        address: u16,
        kind: Type,
        description: impl Into<String>,
    ) -> Self {
        Self {
            name: name.into(),
            address,
            kind,
            decimals: 0,
            unit: "",
            count: 1,
            description: description.into(),
        }
    }

    pub fn times(self, count: usize) -> Self {
        Self {
            count: count as u16,
            ..self
        }
    }

    pub fn scaled(self, decimals: u8, unit: &'static str) -> Self {
        Self {
            decimals,
            unit,
            ..self
        }
    }

    pub fn range(&self) -> Range<usize> {
        usize::from(self.address)
            ..usize::from(self.address) + usize::from(self.count) * self.kind.width()
    }
}

/// The addresses of a request, if they lie within `head` or within one point.
pub fn check_range<'a>(
    head: Range<usize>,
    points: impl Iterator<Item = &'a Point>,
    start: u16,
    count: u16,
) -> Result<Range<usize>, ExceptionCode> {
    let asked = usize::from(start)..usize::from(start) + usize::from(count);
    let holds = |range: Range<usize>| range.start <= asked.start && asked.end <= range.end;
    let is_mapped = holds(head) || points.map(Point::range).any(holds);
    is_mapped
        .then_some(asked)
        .ok_or(ExceptionCode::IllegalDataAddress)
}

/// The answer to one read, filled in point by point.
pub struct Window {
    pub asked: Range<usize>,
    pub words: Vec<u16>,
    order: WordOrder,
}

impl Window {
    pub fn new(asked: Range<usize>, order: WordOrder) -> Self {
        Self {
            words: vec![RESERVED; asked.len()],
            asked,
            order,
        }
    }

    /// `element` is only called for the elements that the request covers.
    pub fn fill(&mut self, point: &Point, element: impl Fn(usize) -> Option<i64>) {
        let (range, width) = (point.range(), point.kind.width());
        for address in range.start.max(self.asked.start)..range.end.min(self.asked.end) {
            let offset = address - range.start;
            let (index, word) = match (width, self.order) {
                (2, WordOrder::HighFirst) => (offset / 2, offset % 2),
                (2, WordOrder::LowFirst) => (offset / 2, 1 - offset % 2),
                _ => (offset, 0),
            };
            self.words[address - self.asked.start] = point.kind.encode(element(index))[word];
        }
    }
}

/// Register `index` of a text that is padded with NUL.
pub fn text_word(text: &str, index: usize) -> u16 {
    let byte = |offset| {
        text.as_bytes()
            .get(2 * index + offset)
            .copied()
            .unwrap_or(0)
    };
    u16::from_be_bytes([byte(0), byte(1)])
}
