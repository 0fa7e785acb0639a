//! A log's lines as frames, with each answer paired to its request.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::hexlog::{self, LogLine};
use super::mbap;
use crate::profile::DIALECT;
use crate::rtu::{Conversation, Expect, Frame, Heard, Scanner, Timing, is_glitch};

/// Bytes that are no frame, but may yet begin one that is wrapped over lines.
const MAX_PENDING: usize = 2 * Frame::MAX_LEN;

/// A made-up time, since a log only gives the order of its frames.
const FRAME_TIME: Duration = Duration::from_millis(500);

pub enum Content {
    /// The frame, and the requests and answers that it starts or ends.
    Frame(Frame, Vec<Heard>),
    Garbled(Vec<u8>),
}

pub struct Entry<'a> {
    pub port: &'a str,
    /// Counts from 1.
    pub line: usize,
    pub content: Content,
}

struct Stream<'a> {
    port: &'a str,
    scanner: Scanner,
    conversation: Conversation,
    /// The line of each byte in the scanner.
    lines: VecDeque<usize>,
    clock: Instant,
}

pub struct Transcript<'a> {
    pub entries: Vec<Entry<'a>>,
    pub has_modbus_tcp: bool,
}

pub fn read(text: &str) -> Transcript<'_> {
    let mut ports = BTreeMap::<_, Vec<_>>::new();
    hexlog::read(text)
        .into_iter()
        .for_each(|line| ports.entry(line.port).or_default().push(line));
    let (mut entries, mut has_modbus_tcp) = (Vec::new(), false);
    for (port, lines) in ports {
        let converted = mbap::to_rtu(&lines);
        has_modbus_tcp |= converted.is_some();
        // Modbus TCP pairs each answer by its id, so none is in doubt.
        let conversation = Conversation::new(
            converted
                .as_ref()
                .map_or(Timing::DEFAULT.max_lateness, |_| Duration::ZERO),
            &DIALECT,
        );
        let mut stream = Stream {
            port,
            scanner: Scanner::new(&DIALECT),
            conversation,
            lines: VecDeque::new(),
            clock: Instant::now(),
        };
        for LogLine { number, bytes, .. } in converted.unwrap_or(lines) {
            if Frame::parse(&bytes, &DIALECT).is_some() || stream.lines.len() > MAX_PENDING {
                stream.flush(&mut entries);
            }
            stream.scanner.push(&bytes);
            stream.lines.extend(bytes.iter().map(|_| number));
            stream.scan(true, &mut entries);
        }
        stream.flush(&mut entries);
    }
    entries.sort_by_key(|entry| entry.line);
    Transcript {
        entries,
        has_modbus_tcp,
    }
}

impl<'a> Stream<'a> {
    fn scan(&mut self, awaits_answer: bool, entries: &mut Vec<Entry<'a>>) {
        loop {
            let expect = if awaits_answer {
                self.conversation.expect()
            } else {
                Expect::default()
            };
            let Some(found) = self.scanner.next(expect, true) else {
                return;
            };
            self.garbled(&found.noise, entries);
            let line = self
                .lines
                .drain(..found.frame.bytes().len())
                .next()
                .unwrap_or_default();
            let heard = self
                .conversation
                .hear(found.kind, found.frame.clone(), self.clock);
            self.clock += FRAME_TIME;
            entries.push(Entry {
                port: self.port,
                line,
                content: Content::Frame(found.frame, heard),
            });
        }
    }

    fn flush(&mut self, entries: &mut Vec<Entry<'a>>) {
        self.scan(false, entries);
        let noise = self.scanner.flush();
        self.garbled(&noise, entries);
    }

    fn garbled(&mut self, noise: &[u8], entries: &mut Vec<Entry<'a>>) {
        if !is_glitch(noise) {
            self.conversation.hear_noise();
        }
        let bytes: Vec<_> = self
            .lines
            .drain(..noise.len())
            .zip(noise.iter().copied())
            .collect();
        for part in bytes.chunk_by(|a, b| a.0 == b.0) {
            let content = Content::Garbled(part.iter().map(|&(_, byte)| byte).collect());
            entries.push(Entry {
                port: self.port,
                line: part[0].0,
                content,
            });
        }
    }
}
