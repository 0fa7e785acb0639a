//! The bytes in a log, however it was pasted.

mod dump;
mod escaped;
mod plain;

use self::dump::{Dump, Row};
use crate::profile::DIALECT;
use crate::rtu::{Frame, pdu};

#[derive(Debug, PartialEq, Eq)]
pub struct LogLine<'a> {
    /// Counts from 1.
    pub number: usize,
    /// Our own debug log names the port. Other logs are of one port.
    pub port: &'a str,
    pub bytes: Vec<u8>,
}

/// The lines that hold traffic.
pub fn read(text: &str) -> Vec<LogLine<'_>> {
    let (mut lines, mut dump) = (Vec::<LogLine<'_>>::new(), Dump::default());
    for (number, line) in (1..)
        .zip(text.lines())
        .filter(|(_, line)| !is_ignored(line))
    {
        let (line, port) = line
            .split_once(" port=")
            .map_or((line, ""), |(line, port)| (line, port.trim()));
        let plain = plain::parse(line);
        let bytes = match (dump.parse(line), plain) {
            (_, Some(plain)) if Frame::parse(&plain.bytes, &DIALECT).is_some() => plain.bytes,
            (Some(Row::Bytes(bytes)), _) => bytes,
            (Some(Row::End { padding }), _) => {
                lines.last_mut().into_iter().for_each(|last| {
                    last.bytes
                        .truncate(last.bytes.len().saturating_sub(padding))
                });
                continue;
            }
            (None, plain) => {
                let may_go_on = lines.last().is_some_and(|last| {
                    last.number + 1 == number && Frame::parse(&last.bytes, &DIALECT).is_none()
                });
                let plain = plain.filter(|plain| {
                    plain.is_marked || may_go_on || begins_like_a_frame(&plain.bytes)
                });
                escaped::parse(line)
                    .or(plain.map(|plain| plain.bytes))
                    .unwrap_or_default()
            }
        };
        lines.extend((!bytes.is_empty()).then_some(LogLine {
            number,
            port,
            bytes,
        }));
    }
    lines
}

/// Comments are skipped. In our own log, echoes and the lines about a battery are skipped too.
fn is_ignored(line: &str) -> bool {
    let is_ours = |word: &str| word == "echo" || word.starts_with("battery=");
    line.trim_start().starts_with('#') || line.split_whitespace().any(is_ours)
}

/// Whether there is a known function code where Modbus RTU or Modbus TCP has it.
fn begins_like_a_frame(bytes: &[u8]) -> bool {
    let is_known = |function: u8| DIALECT.is_read(function) || pdu::is_write(function);
    let is_pdu = |bytes: &[u8]| match *bytes {
        [function @ pdu::EXCEPTION_BIT..=0xFF, 0x01..=0x0B, ..] => {
            is_known(function - pdu::EXCEPTION_BIT)
        }
        [function, ..] => is_known(function),
        [] => false,
    };
    matches!(bytes, [_, pdu @ ..] if is_pdu(pdu))
        || matches!(bytes, [_, _, 0, 0, 0, _, _, pdu @ ..] if is_pdu(pdu))
}
