//! Each parser on arbitrary bytes, with what must hold. The fuzz targets and the seeded property tests both call these.

use std::path::Path;
use std::time::Duration;

use tokio::time::Instant;

use crate::config::Config;
use crate::model::MAX_SERIAL_LEN;
use crate::profile::DIALECT;
use crate::profile::{PROFILES, Setup};
use crate::rtu::{Conversation, Frame, Heard, Scanner, Seed, pdu};
use crate::scada::{Verdict, judge};

/// Bytes from a line, through the scanner, the pairing and every profile. A fuzzer would rarely hit a CRC, so each piece
/// has a length byte whose top bit asks for one.
pub fn line(mut data: &[u8]) {
    let (mut scanner, mut conversation) = (Scanner::new(&DIALECT), Conversation::new(Duration::ZERO, &DIALECT));
    let setup = |profile: &crate::profile::Profile| Setup::whole(profile, Duration::from_secs(5));
    let mut observers: Vec<_> = PROFILES.iter().map(|profile| profile.protocol.observer(&setup(profile))).collect();
    let now = Instant::now();
    while let Some((&head, rest)) = data.split_first() {
        let (piece, rest) = rest.split_at(rest.len().min(usize::from(head & 0x7F)));
        data = rest;
        let crc = Seed::STANDARD.checksum(piece);
        scanner.push(&[piece, if head >= 0x80 { &crc } else { &[] }].concat());
        while let Some(found) = scanner.next(conversation.expect(), head % 2 == 0) {
            assert_eq!(Frame::parse(found.frame.bytes(), &DIALECT).as_ref(), Some(&found.frame));
            for heard in conversation.hear(found.kind, found.frame, now) {
                for observer in &mut observers {
                    let mut reports = match &heard {
                        Heard::Request { request, .. } => {
                            pdu::encode_reply(request.function_code().value(), &observer.reply(request, now));
                            observer.request(request, now)
                        }
                        Heard::Ended { request, outcome, .. } => observer.outcome(request, outcome, now),
                        Heard::Stray(_) => Vec::new(),
                    };
                    reports.extend(observer.flush(now));
                    for serial in reports.into_iter().filter_map(|report| report.reading.ok()?.calibrated(-1.0).serial)
                    {
                        assert!(
                            serial.len() <= MAX_SERIAL_LEN && serial.bytes().all(|byte| (b' '..=b'~').contains(&byte))
                        );
                    }
                }
            }
        }
        assert!(scanner.pending().len() <= 3 * Frame::MAX_LEN);
    }
}

/// Bytes from a Modbus TCP client. Whatever the guard passes, tokio-modbus must decode.
pub fn modbus_tcp(mut data: &[u8]) {
    loop {
        let len = match judge(data, |_, _| Ok(())) {
            Verdict::Incomplete | Verdict::Unframed => return,
            Verdict::Pass(len) => {
                assert!(pdu::decode_request(&data[7..len], &DIALECT).is_ok());
                len
            }
            Verdict::Refuse(len, reply) => {
                assert_eq!((&reply[..2], reply[6], reply[7]), (&data[..2], data[6], data[7] | pdu::EXCEPTION_BIT));
                len
            }
        };
        data = &data[len..];
    }
}

/// A config file, and the same bytes as an MQTT command.
pub fn settings(data: &[u8]) {
    if let Err(error) = Config::parse(Path::new("fuzz.toml"), data, Vec::new()) {
        assert!(error.place.starts_with("fuzz.toml:"), "{error}");
    }
    let (id, command) = crate::mqtt::parse_command(data, 1);
    assert!(command.is_err() || !id.is_null());
}

/// A log for `decode`.
pub fn hex_log(data: &[u8]) {
    let explained = crate::commission::explain(&crate::text::decode(data), &Default::default());
    assert!(explained.is_none_or(|text| text.contains(" frames, ")));
}
