//! A log of bus traffic in words.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::fit::{self, Verdict};
use super::overhear::{self, OverheardDevice};
use super::render::{self, fields};
use super::transcript::{self, Content, Entry, Transcript};
use crate::config::profiles;
use crate::model::Fault;
use crate::profile::DIALECT;
use crate::profile::{Options, Profile};
use crate::rtu::{Frame, Heard, Hex, Request, Response, Seed, Shape, pdu};

const INDENT: &str = "        ";

/// How to read the devices in a log.
pub struct Decoding {
    /// It is worked out from the traffic if `None`.
    pub profile: Option<Arc<Profile>>,
    pub options: Options,
    pub current_scale: f64,
}

impl Default for Decoding {
    fn default() -> Self {
        Self {
            profile: None,
            options: Vec::new(),
            current_scale: 1.0,
        }
    }
}

impl Decoding {
    fn overheard_device(&self, profile: Arc<Profile>) -> OverheardDevice {
        let mut overheard_device = OverheardDevice::new(profile, &self.options);
        overheard_device.current_scale = self.current_scale;
        overheard_device
    }
}

/// Each frame with the battery values in it, and then each battery as last heard. `None` if there
/// is no hex in `text`.
pub fn explain(text: &str, decoding: &Decoding) -> Option<String> {
    let Transcript {
        mut entries,
        has_modbus_tcp,
    } = transcript::read(text);
    entries
        .iter_mut()
        .for_each(|entry| guess_request(entry, decoding));
    let (mut devices, mut doubts) = (BTreeMap::new(), Vec::new());
    for port in entries
        .iter()
        .map(|entry| entry.port)
        .collect::<BTreeSet<_>>()
    {
        let traffic = || {
            entries
                .iter()
                .filter(|entry| entry.port == port)
                .flat_map(heard_in)
        };
        let mut guessed = BTreeMap::new();
        let unnamed = traffic().filter(|_| decoding.profile.is_none());
        for (address, verdict) in overhear::profiles(unnamed, &decoding.options) {
            match verdict {
                Verdict::One(profile) => drop(guessed.insert(address, profile)),
                Verdict::Unsure(profiles) => {
                    doubts.push(format!("{port} {}", fit::unsure(address, &profiles)))
                }
                Verdict::None => {}
            }
        }
        for address in traffic()
            .filter_map(overhear::request_frame)
            .map(Frame::address)
        {
            if let Some(profile) = decoding.profile.as_ref().or(guessed.get(&address)).cloned() {
                devices
                    .entry((port, address))
                    .or_insert_with(|| decoding.overheard_device(profile));
            }
        }
    }
    let mut lines = Vec::new();
    for entry in &entries {
        let (bytes, notes) = match &entry.content {
            Content::Garbled(bytes) => (&bytes[..], vec![garbled(bytes)]),
            Content::Frame(frame, heard) => {
                // A request also ends the one before it, if that went unanswered.
                for unanswered in &heard[..heard.len().saturating_sub(1)] {
                    let address = overhear::request_frame(unanswered).map_or(0, Frame::address);
                    devices
                        .get_mut(&(entry.port, address))
                        .map(|device| device.hear(unanswered));
                }
                (
                    frame.bytes(),
                    describe(
                        frame,
                        heard.last(),
                        devices.get_mut(&(entry.port, frame.address())),
                        decoding,
                    ),
                )
            }
        };
        lines.push(
            format!("{:>5}:  {}  {}", entry.line, Hex(bytes), entry.port)
                .trim_end()
                .to_owned(),
        );
        lines.extend(notes.into_iter().map(|note| format!("{INDENT}{note}")));
    }
    let bad = entries
        .iter()
        .filter(|entry| matches!(entry.content, Content::Garbled(_)))
        .count();
    lines.push(format!("\n{} frames, {bad} bad", entries.len()));
    if has_modbus_tcp {
        lines.push(
            "The log is Modbus TCP. Each frame is shown as on the serial line: without its header, and with a CRC."
                .to_owned(),
        );
    }
    lines.extend(doubts.iter().map(|doubt| doubt.trim_start().to_owned()));
    if devices.is_empty() && doubts.is_empty() {
        lines.push(
            "The kind of device cannot be told from these; name it with --profile.".to_owned(),
        );
    }
    if let Some(profile) = decoding.profile.as_ref().filter(|it| it.map.is_some())
        && devices
            .values()
            .all(|it| it.readings.is_empty() && it.rejections.is_empty())
    {
        lines.push(format!(
            "No answer has values of {}. Compare its reads with the requests above.",
            profile.name
        ));
    }
    for ((port, address), device) in &devices {
        for (channel, reason) in &device.rejections {
            let place = render::place(&device.profile, *address, *channel);
            lines.push(format!(
                "\n{}: {reason}",
                format!("{port} {place}").trim_start()
            ));
        }
        for (channel, reading) in &device.readings {
            let place = render::place(&device.profile, *address, *channel);
            lines.push(format!(
                "\n{}, as last heard:\n{}",
                format!("{port} {place}").trim_start(),
                render::table(reading).trim_end()
            ));
        }
    }
    (!entries.is_empty()).then(|| lines.join("\n") + "\n")
}

fn heard_in<'a>(entry: &'a Entry<'_>) -> &'a [Heard] {
    if let Content::Frame(_, heard) = &entry.content {
        heard
    } else {
        &[]
    }
}

/// An answer without its request is assumed to start at register 0, or to answer a profile file's
/// read of its length. The guess is kept if its values then fit that profile.
fn guess_request(entry: &mut Entry<'_>, decoding: &Decoding) {
    let Content::Frame(answer, heard) = &mut entry.content else {
        return;
    };
    if !matches!(heard[..], [Heard::Stray(_)]) {
        return;
    }
    let as_answer_to = |request: &Request| {
        let frame = Frame::of_request(answer.address(), request, answer.seed());
        let response = pdu::decode_answer(request, answer.pdu()).ok();
        let response = response.filter(|_| Shape::of_answer_to(&frame).fits(answer))?;
        let words = pdu::words(&response).unwrap_or_default();
        Some((
            Heard::Ended {
                frame,
                request: request.clone(),
                outcome: Ok(response),
            },
            words,
        ))
    };
    let from_file = |profile: &Arc<Profile>| {
        let reads = profile.map.iter().flat_map(|map| &map.reads);
        // With two reads of one length, the answer could be either's.
        let [(guess, _)] = Vec::from_iter(reads.filter_map(|read| as_answer_to(&read.request)))
            .try_into()
            .ok()?;
        let fits = || overhear::score(profile, 0, &[&guess], &Vec::new()) >= fit::POSSIBLE;
        (decoding.profile.is_some() || fits()).then_some(guess)
    };
    let from_start =
        Request::ReadHoldingRegisters(0, answer.pdu().len().saturating_sub(2) as u16 / 2);
    let coded = || {
        as_answer_to(&from_start)
            .filter(|(_, words)| Profile::resembling(&from_start, words).is_some())
    };
    let guess = match &decoding.profile {
        Some(profile) if profile.map.is_some() => from_file(profile),
        Some(_) => coded().map(|(guess, _)| guess),
        None => coded()
            .map(|(guess, _)| guess)
            .or_else(|| profiles::built_in().find_map(from_file)),
    };
    if let Some(guess) = guess {
        *heard = vec![guess];
    }
}

fn seed_name(seed: Seed) -> String {
    format!("{}'s seed", seed.name.to_uppercase())
}

fn garbled(bytes: &[u8]) -> String {
    match bytes.split_last_chunk::<2>() {
        Some((body, crc))
            if bytes.len() > Frame::MAX_LEN && *crc == Seed::STANDARD.checksum(body) =>
        {
            format!(
                "TOO LONG: the CRC is right, but Modbus allows {} bytes",
                Frame::MAX_LEN
            )
        }
        Some((body, crc)) if bytes.len() >= Frame::MIN_LEN => {
            let named = |seed: &Seed| {
                format!(
                    " (or {} from {})",
                    Hex(&seed.checksum(body)),
                    seed_name(*seed)
                )
            };
            let (standard, others) = (
                Seed::STANDARD.checksum(body),
                String::from_iter(DIALECT.other_seeds.iter().map(named)),
            );
            let cut = if crate::rtu::diagnose(bytes, &DIALECT) == Fault::Truncated {
                "; it is shorter than its header says"
            } else {
                ""
            };
            format!(
                "BAD CRC {}: expected {}{others}{cut}",
                Hex(crc),
                Hex(&standard)
            )
        }
        _ => "noise: too short for a frame".to_owned(),
    }
}

fn describe(
    frame: &Frame,
    heard: Option<&Heard>,
    device: Option<&mut OverheardDevice>,
    decoding: &Decoding,
) -> Vec<String> {
    let explain = |fault| {
        device.as_ref().map_or_else(
            || Fault::to_string(&fault),
            |device| device.profile.explain(fault),
        )
    };
    let what = match (heard, frame.pdu()) {
        (Some(Heard::Request { request, .. }), _) => {
            format!("request: {}", request_in_words(request))
        }
        (_, &[pdu::EXCEPTION_BIT..=0xFF, code]) => {
            format!("refusal: {}", explain(Fault::Exception(code)))
        }
        (
            Some(Heard::Ended {
                outcome: Ok(response),
                ..
            }),
            _,
        ) => format!("answer: {}", response_in_words(response)),
        (
            Some(Heard::Ended {
                outcome: Err(Fault::Late | Fault::Noise),
                ..
            }),
            _,
        ) => "answer, IN DOUBT: it may be to an earlier or a damaged request".to_owned(),
        _ => format!(
            "function {:02X}, with no request that it answers",
            frame.function()
        ),
    };
    let kind = device
        .as_ref()
        .map(|device| format!(" ({})", device.profile.name))
        .unwrap_or_default();
    let seed = if frame.seed() == Seed::STANDARD {
        String::new()
    } else {
        format!("; CRC from {}", seed_name(frame.seed()))
    };
    let mut notes = vec![format!("address {}{kind} {what}{seed}", frame.address())];
    if let Some((device, heard)) = device.zip(heard) {
        notes.extend(values(device, heard, decoding));
    }
    notes
}

/// What the frame says by itself, and what it adds to the frames before it.
fn values(device: &mut OverheardDevice, heard: &Heard, decoding: &Decoding) -> Vec<String> {
    let mut alone = decoding.overheard_device(Arc::clone(&device.profile));
    alone.hear(heard);
    let before = device.readings.clone();
    let mut notes = Vec::new();
    for channel in device.hear(heard) {
        let [alone, before, now] = [&alone.readings, &before, &device.readings]
            .map(|all| all.get(&channel).map(fields).unwrap_or_default());
        let shown = now
            .iter()
            .filter(|field| alone.iter().any(|own| own[0] == field[0]) || !before.contains(field));
        let shown: Vec<_> = shown
            .map(|[name, value]| format!("{} {value}", name.to_lowercase()))
            .collect();
        let label = if device.profile.channels > 1 {
            format!("channel {channel}: ")
        } else {
            String::new()
        };
        notes.extend((!shown.is_empty()).then(|| format!("{label}{}", shown.join(", "))));
    }
    notes
}

fn request_in_words(request: &Request) -> String {
    let (start, count) = pdu::span(request).unwrap_or_default();
    let action = match request {
        Request::ReadCoils(..) => format!("read {count} coils"),
        Request::ReadDiscreteInputs(..) => format!("read {count} discrete inputs"),
        Request::ReadHoldingRegisters(..) | Request::ReadInputRegisters(..) => {
            format!("read {count} registers")
        }
        Request::Custom(..) => "read live".to_owned(),
        Request::WriteSingleCoil(_, on) => format!("write coil {}", u8::from(*on)),
        Request::WriteSingleRegister(_, word) => format!("write {word}"),
        Request::WriteMultipleCoils(_, coils) => {
            format!(
                "write coils {}",
                render::spaced(coils.iter().map(|&on| u8::from(on)))
            )
        }
        Request::WriteMultipleRegisters(_, words) => {
            format!("write {}", render::spaced(words.iter()))
        }
        _ => return "read device identification".to_owned(),
    };
    format!("{action} at {start} (0x{start:04X})")
}

fn response_in_words(response: &Response) -> String {
    if let Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) = response {
        return bits
            .iter()
            .map(|&bit| if bit { '1' } else { '0' })
            .collect();
    }
    let Some(words) = pdu::words(response) else {
        return "acknowledged".to_owned();
    };
    let text: String = words
        .iter()
        .flat_map(|word| word.to_be_bytes())
        .map(char::from)
        .collect();
    match text.trim_end_matches('\0') {
        text if text.len() >= 8 && text.chars().all(|c| c.is_ascii_graphic()) => {
            format!("the text {text:?}")
        }
        _ => render::spaced(words.iter()),
    }
}
