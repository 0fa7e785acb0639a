//! Turns a log of Modbus TCP into the RTU frames that it stands for.
//!
//! A Modbus TCP frame has a header of six bytes, which ends with the length of the rest, and no
//! CRC. One frame alone can look like either kind: `01 03 00 00 00 1E` is both a header and the
//! start of an RTU request. So a log is taken for Modbus TCP only if that reading explains most of
//! its bytes.

use super::hexlog::LogLine;
use crate::profile::DIALECT;
use crate::rtu::{Frame, Seed, Shape, pdu};

const HEADER_LEN: usize = 6;
/// How many frames later the answer to a request is looked for.
const MAX_PIPELINED: usize = 64;

struct Message<'a> {
    /// The transaction id and the frame, unless these bytes are none.
    frame: Option<([u8; 2], Frame)>,
    line: LogLine<'a>,
}

/// `lines` are of one port. Returns `None` if they are not Modbus TCP.
pub fn to_rtu<'a>(lines: &[LogLine<'a>]) -> Option<Vec<LogLine<'a>>> {
    let bytes: Vec<u8> = lines
        .iter()
        .flat_map(|line| line.bytes.iter().copied())
        .collect();
    let mut owners = lines
        .iter()
        .flat_map(|line| std::iter::repeat_n(line, line.bytes.len()));
    let (mut messages, mut rest, mut explained) = (Vec::<Message<'a>>::new(), &bytes[..], 0);
    while let Some(&LogLine { number, port, .. }) = owners.next() {
        let len = match (frame_at(rest), messages.last_mut()) {
            (Some(frame), _) => {
                let len = HEADER_LEN + 1 + frame.pdu().len();
                let line = LogLine {
                    number,
                    port,
                    bytes: frame.bytes().to_vec(),
                };
                messages.push(Message {
                    frame: Some(([rest[0], rest[1]], frame)),
                    line,
                });
                explained += len;
                len
            }
            (None, Some(Message { frame: None, line })) if line.number == number => {
                line.bytes.push(rest[0]);
                1
            }
            (None, _) => {
                messages.push(Message {
                    frame: None,
                    line: LogLine {
                        number,
                        port,
                        bytes: vec![rest[0]],
                    },
                });
                1
            }
        };
        rest = &rest[len..];
        owners.by_ref().take(len - 1).for_each(drop);
    }
    (explained * 2 > bytes.len()).then(|| in_pairs(messages))
}

/// The frame that `bytes` begin with, if its header's length is the one that its function needs.
fn frame_at(bytes: &[u8]) -> Option<Frame> {
    let &[_, _, 0, 0, 0, length @ 3..=254, unit, ..] = bytes else {
        return None;
    };
    let pdu = bytes.get(HEADER_LEN + 1..HEADER_LEN + usize::from(length))?;
    let is_answer = match *pdu {
        [function, count, ref data @ ..] if DIALECT.is_read(function) => {
            data.len() == usize::from(count)
        }
        [0x0F | 0x10, _, _, _, _] | [pdu::EXCEPTION_BIT..=0xFF, 0x01..=0x0B] => true,
        _ => false,
    };
    (is_answer || pdu::check_request(pdu, &DIALECT).is_ok())
        .then(|| Frame::new(unit, pdu, Seed::STANDARD))
}

/// A client may send several requests before the first answer. Each answer is moved up behind its
/// own request.
fn in_pairs(mut messages: Vec<Message<'_>>) -> Vec<LogLine<'_>> {
    for index in 0..messages.len() {
        let Some((id, request)) = messages[index].frame.take() else {
            continue;
        };
        let shape = Shape::of_answer_to(&request);
        let is_its_answer = |other: &Message<'_>| {
            other
                .frame
                .as_ref()
                .is_some_and(|(own, frame)| *own == id && shape.fits(frame))
        };
        if let Some(distance) = messages[index + 1..]
            .iter()
            .take(MAX_PIPELINED)
            .position(is_its_answer)
        {
            messages[index + 1..=index + 1 + distance].rotate_right(1);
            messages[index + 1].frame = None;
        }
    }
    messages.into_iter().map(|message| message.line).collect()
}
