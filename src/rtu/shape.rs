//! All that an answer says about its request. RTU has no transaction id, so two requests of one
//! shape cannot be told apart by their answers.

use super::pdu::{EXCEPTION_BIT, is_write};
use super::{Frame, Seed};

const EXCEPTION_LEN: usize = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    /// The address, the function, and then a read's byte count or the four bytes that a write
    /// repeats.
    header: [u8; 6],
    seed: Seed,
}

impl Shape {
    pub fn of_answer_to(request: &Frame) -> Self {
        let mut header = [0; 6];
        header
            .iter_mut()
            .zip(request.bytes())
            .for_each(|(to, from)| *to = *from);
        let [address, function, _, _, high, low] = header;
        if !is_write(function) {
            let count = u16::from_be_bytes([high, low]);
            let bytes = if function <= 0x02 {
                count.div_ceil(8)
            } else {
                count.saturating_mul(2)
            };
            header = [address, function, bytes as u8, 0, 0, 0];
        }
        Self {
            header,
            seed: request.seed(),
        }
    }

    /// The length of the normal answer.
    pub fn answer_len(&self) -> usize {
        if is_write(self.header[1]) {
            8
        } else {
            5 + usize::from(self.header[2])
        }
    }

    /// If `bytes` begin as the answer or an exception would, the length that they must reach.
    pub fn begun_by(&self, bytes: &[u8]) -> Option<usize> {
        let begins = |header: &[u8]| {
            header
                .iter()
                .zip(bytes)
                .all(|(expected, byte)| expected == byte)
        };
        let [address, function, ..] = self.header;
        if begins(&self.header[..if is_write(function) { 6 } else { 3 }]) {
            Some(self.answer_len())
        } else {
            begins(&[address, function | EXCEPTION_BIT]).then_some(EXCEPTION_LEN)
        }
    }

    pub fn fits(&self, frame: &Frame) -> bool {
        frame.seed() == self.seed && self.begun_by(frame.bytes()) == Some(frame.bytes().len())
    }
}
