//! Each parser on arbitrary bytes, with what must hold. The fuzz targets and the seeded property
//! tests both call these.

use std::path::Path;
use std::time::Duration;

use tokio::time::Instant;

use crate::analysis::{Analyzer, DEFAULT_RECORD_THRESHOLD, Moment};
use crate::config::{Config, profiles};
use crate::http::Parameters;
use crate::model::{MAX_SERIAL_LEN, Timestamp};
use crate::mqtt::sparkplug;
use crate::profile::DIALECT;
use crate::profile::{Progress, Setup, Table};
use crate::rtu::mbap::Adu;
use crate::rtu::{Conversation, Frame, Heard, Hex, Scanner, Seed, pdu};
use crate::scada::{Verdict, judge};

/// Bytes from a line, through the scanner, the pairing and every profile. A fuzzer would rarely hit
/// a CRC, so each piece has a length byte whose top bit asks for one.
pub fn line(mut data: &[u8]) {
    let (mut scanner, mut conversation) = (
        Scanner::new(&DIALECT),
        Conversation::new(Duration::ZERO, &DIALECT),
    );
    let setup = |profile: &crate::profile::Profile| Setup::whole(profile, Duration::from_secs(5));
    let mut observers: Vec<_> = profiles::built_in()
        .map(|profile| profile.protocol.observer(&setup(profile)))
        .collect();
    let (now, mut pushed, mut accounted) = (Instant::now(), 0, 0);
    while let Some((&head, rest)) = data.split_first() {
        let (piece, rest) = rest.split_at(rest.len().min(usize::from(head & 0x7F)));
        data = rest;
        let crc = Seed::STANDARD.checksum(piece);
        let (bytes, before) = (
            [piece, if head >= 0x80 { &crc } else { &[] }].concat(),
            scanner.pending().len(),
        );
        scanner.push(&bytes);
        // The scanner may drop its oldest bytes to make room.
        pushed += scanner.pending().len().cast_signed() - before.cast_signed();
        while let Some(found) = scanner.next(conversation.expect(), head % 2 == 0) {
            assert!(
                [0xFFFF, found.frame.seed().initial]
                    .iter()
                    .any(|&seed| crc_remainder(seed, found.frame.bytes()) == 0)
            );
            accounted += found.noise.len() + found.frame.bytes().len();
            for heard in conversation.hear(found.kind, found.frame, now) {
                for observer in &mut observers {
                    let mut reports = match &heard {
                        Heard::Request { request, .. } => {
                            pdu::encode_reply(
                                request.function_code().value(),
                                &observer.reply(request, now),
                            );
                            observer.request(request, now)
                        }
                        Heard::Ended {
                            request, outcome, ..
                        } => observer.outcome(request, outcome, now),
                        Heard::Stray(_) => Vec::new(),
                    };
                    reports.extend(observer.flush(now));
                    for serial in reports
                        .into_iter()
                        .filter_map(|report| report.reading.ok()?.calibrated(-1.0).serial)
                    {
                        assert!(
                            serial.len() <= MAX_SERIAL_LEN
                                && serial.bytes().all(|byte| (b' '..=b'~').contains(&byte))
                        );
                    }
                }
            }
        }
        assert_eq!(
            pushed,
            (accounted + scanner.pending().len()).cast_signed(),
            "a byte was lost or used twice"
        );
    }
}

/// A second CRC, bit by bit, which shares no code with the gateway's. A sound frame leaves 0.
fn crc_remainder(seed: u16, bytes: &[u8]) -> u16 {
    let shift = |crc: u16, _| {
        if crc & 1 == 1 {
            crc >> 1 ^ 0xA001
        } else {
            crc >> 1
        }
    };
    bytes
        .iter()
        .fold(seed, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), shift))
}

/// Bytes from a Modbus TCP client. Whatever the guard passes, tokio-modbus must decode.
pub fn modbus_tcp(mut data: &[u8]) {
    loop {
        let len = match judge(data, |_, _| Ok(())) {
            Verdict::Incomplete | Verdict::Unframed => return,
            Verdict::Pass(len) => {
                let request = pdu::decode_request(&data[7..len], &DIALECT);
                assert!(
                    request.is_ok(),
                    "the guard passed what tokio-modbus cannot decode"
                );
                // Encoding a device identification or the padding of coils is not needed, and so is
                // not exact.
                if let (Ok(request), false) = (request, matches!(data[7], 0x0F | 0x2B)) {
                    assert_eq!(pdu::encode_request(&request), data[7..len]);
                }
                len
            }
            Verdict::Refuse(len, reply) => {
                let (mut request, mut reply) = (data[..len].to_vec(), reply);
                let answer = Adu::take_from(&mut reply)
                    .ok()
                    .flatten()
                    .filter(|_| reply.is_empty());
                assert!(answer.is_some(), "the refusal is not one Modbus TCP frame");
                if let (Ok(Some(asked)), Some(answer)) = (Adu::take_from(&mut request), answer) {
                    assert_eq!(
                        (answer.id, answer.unit, answer.pdu.len()),
                        (asked.id, asked.unit, 2)
                    );
                }
                len
            }
        };
        data = &data[len..];
    }
}

/// A config file, and the same bytes as an MQTT command.
pub fn settings(data: &[u8]) {
    if let Err(error) = Config::parse(Path::new("fuzz.toml"), data, Vec::new()) {
        // A mistake may also be in a profile file that the config names.
        assert!(error.place.contains(':'), "{error}");
    }
    let (id, command) = crate::mqtt::parse_command(data, 1);
    if command.is_ok() {
        // The sender must be able to find the reply by the id that it sent.
        let sent = serde_json::from_slice::<serde_json::Value>(data).ok();
        assert!(sent.is_none_or(|sent| sent["id"] == id) && (id.is_string() || id.is_number()));
    }
}

/// A profile file. If it is valid, its own bytes then answer its reads.
pub fn profile_file(data: &[u8]) {
    let profile = match profiles::parse(Path::new("fuzz.toml"), data) {
        Ok(map) => map.into_profile(),
        Err(error) => return assert!(error.place.starts_with("fuzz.toml:"), "{error}"),
    };
    let (mut driver, now) = (profile.protocol.driver(&Setup::default()), Instant::now());
    let mut words = data
        .iter()
        .rev()
        .cycle()
        .map(|&byte| u16::from(byte).wrapping_mul(0x0F3D));
    let is_done = |_| {
        let request = driver.ask(now).request;
        let table = Table::of_function(request.function_code().value()).unwrap_or(Table::Holding);
        let count = pdu::span(&request).map_or(0, |(_, count)| count.into());
        let answer = table.answer(words.by_ref().take(count).collect());
        matches!(driver.accept(Ok(answer), now), Progress::Done(_))
    };
    assert!((0..32).any(is_done), "a poll does not end");
}

/// What a Sparkplug host sends: a STATE, or a command.
pub fn sparkplug(data: &[u8]) {
    let mut host = sparkplug::PrimaryHost::default();
    assert_eq!(host.hear(data).is_some(), host.is_online);
    assert!(host.hear(data).is_none(), "the same STATE counts twice");
    let names_rebirth = data.windows(7).any(|it| it == b"Rebirth");
    assert!(names_rebirth || !sparkplug::asks_for_rebirth(data));
}

/// A log for `decode`. Any text must be explained without a panic, and the bytes themselves must
/// read the same in two layouts of a hex log.
pub fn hex_log(data: &[u8]) {
    let explain = |log: &str| crate::commission::explain(log, &Default::default());
    explain(&crate::text::decode(data));
    if let [address, pdu @ ..] = &data[..data.len().min(32)]
        && !pdu.is_empty()
    {
        let spaced = Hex(Frame::new(*address, pdu, Seed::STANDARD).bytes()).to_string();
        assert_eq!(
            explain(&spaced),
            explain(&spaced.replace(' ', "").to_lowercase())
        );
    }
}

/// Lines for `analyze`. Each reading is held for a minute, so that records and findings can begin.
pub fn stored_readings(data: &[u8]) {
    let (mut analyzer, mut elapsed) = (Analyzer::new(DEFAULT_RECORD_THRESHOLD), Duration::ZERO);
    let lines = data.split(|&byte| byte == b'\n');
    for stored in lines.filter_map(|line| crate::cli::parse_stored(line).ok()?) {
        let (time, shown) = (stored.time, stored.time.to_string());
        assert_eq!(
            Timestamp::parse(&shown).map(|it| it.to_string()),
            Some(shown)
        );
        for _ in 0..12 {
            elapsed += Duration::from_secs(5);
            analyzer.observe(Moment { elapsed, time }, &stored.reading);
        }
    }
    analyzer.gap();
    let is_sound = |(_, total): (_, crate::model::Decimal)| total.counts >= 0;
    assert!(analyzer.totals().values().all(is_sound));
}

/// The query string of a route of the archive.
pub fn query(data: &[u8]) {
    if let Ok(query) = Parameters::parse(&String::from_utf8_lossy(data), 1_772_323_200_000) {
        assert!((0..=query.to).contains(&query.from.unwrap_or(0)));
    }
}
