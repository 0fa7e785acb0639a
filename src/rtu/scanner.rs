//! Finds frames in a stream of bytes by their layout and CRC. USB adapters and device servers do
//! not keep the gaps that RTU delimits by, so silence only breaks ties.

use super::pdu::EXCEPTION_BIT;
use super::{Dialect, Frame, Shape};
use crate::model::Fault;

/// Room for a whole frame behind a whole damaged one.
const KEPT_BYTES: usize = 2 * Frame::MAX_LEN;

/// What the owner of the line is waiting for. It is tried before the general layouts.
#[derive(Debug, Default, Clone, Copy)]
pub struct Expect<'a> {
    /// A frame that we sent and may hear again.
    pub echo: Option<&'a Frame>,
    pub answer: Option<Shape>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Echo,
    Request,
    Answer,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Found {
    /// What came before the frame and is none.
    pub noise: Vec<u8>,
    pub kind: Kind,
    pub frame: Frame,
}

#[derive(Debug)]
pub struct Scanner {
    dialect: &'static Dialect,
    buffer: Vec<u8>,
}

impl Scanner {
    pub fn new(dialect: &'static Dialect) -> Self {
        Self {
            dialect,
            buffer: Vec::new(),
        }
    }

    /// Adds bytes. Call [`Self::next`] until it finds nothing before adding more.
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer
            .drain(..self.buffer.len().saturating_sub(KEPT_BYTES));
        self.buffer.extend_from_slice(bytes);
    }

    /// The bytes that are no frame so far.
    pub fn pending(&self) -> &[u8] {
        &self.buffer
    }

    /// Gives up on the pending bytes.
    pub fn flush(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.buffer)
    }

    /// The earliest whole frame. What may be the start of a frame hides all behind it, so that a
    /// frame's data is never read as a frame, until the line has `settled` into silence.
    pub fn next(&mut self, expect: Expect<'_>, settled: bool) -> Option<Found> {
        for start in 0..self.buffer.len() {
            let rest = &self.buffer[start..];
            let echo = expect
                .echo
                .map(Frame::bytes)
                .filter(|sent| sent.iter().zip(rest).all(|(a, b)| a == b));
            let candidates = [
                (Kind::Echo, echo.map(<[u8]>::len), !settled),
                (
                    Kind::Answer,
                    expect.answer.and_then(|shape| shape.begun_by(rest)),
                    true,
                ),
                (Kind::Request, request_len(rest, self.dialect), !settled),
                (Kind::Answer, answer_len(rest, self.dialect), !settled),
            ];
            for (kind, len, worth_waiting) in candidates {
                match len.map(|len| {
                    rest.get(..len)
                        .map(|bytes| Frame::parse(bytes, self.dialect))
                }) {
                    Some(Some(Some(frame))) => return Some(self.take(start, kind, frame)),
                    Some(None) if worth_waiting => return None,
                    _ => {}
                }
            }
        }
        // A function or length that we do not know is still a frame if silence ends it and its CRC
        // holds.
        let frame = Frame::parse(&self.buffer, self.dialect).filter(|_| settled)?;
        Some(self.take(0, Kind::Request, frame))
    }

    fn take(&mut self, start: usize, kind: Kind, frame: Frame) -> Found {
        let noise = self.buffer[..start].to_vec();
        self.buffer.drain(..start + frame.bytes().len());
        Found { noise, kind, frame }
    }
}

/// What is wrong with bytes that were no frame.
pub fn diagnose(noise: &[u8], dialect: &Dialect) -> Fault {
    match request_len(noise, dialect)
        .into_iter()
        .chain(answer_len(noise, dialect))
        .min()
    {
        Some(len) if len <= noise.len() => Fault::Crc,
        Some(_) if noise.len() > 2 => Fault::Truncated,
        _ => Fault::Noise,
    }
}

/// How long `bytes` must be to be a request, as far as can be told yet; `None` if they are none.
fn request_len(bytes: &[u8], dialect: &Dialect) -> Option<usize> {
    match *bytes {
        [_, function, ..] if dialect.is_read(function) || matches!(function, 0x05 | 0x06) => {
            Some(8)
        }
        [_, function @ (0x0F | 0x10), _, _, high, low, byte_count, ..] => {
            let count = usize::from(u16::from_be_bytes([high, low]));
            let needed = if function == 0x0F {
                count.div_ceil(8)
            } else {
                count * 2
            };
            (needed == usize::from(byte_count)).then_some(9 + needed)
        }
        [_] | [_, 0x0F | 0x10, ..] => Some(9),
        _ => None,
    }
}

/// How long `bytes` must be to be an answer, as far as can be told yet; `None` if they are none.
fn answer_len(bytes: &[u8], dialect: &Dialect) -> Option<usize> {
    match *bytes {
        [_, function, byte_count @ 0..=250, ..] if dialect.is_read(function) => {
            Some(5 + usize::from(byte_count))
        }
        [_, 0x0F | 0x10, ..] => Some(8),
        [_, EXCEPTION_BIT..=0xFF, 0x01..=0x0B, ..] | [_, EXCEPTION_BIT..=0xFF] => Some(5),
        _ => None,
    }
}
