//! A line that has its bytes in hex among other words.

use crate::profile::DIALECT;
use crate::rtu::Frame;

/// A timestamp, a line number and a length may stand before the frame and look like hex.
const MAX_LEADING_NUMBERS: usize = 3;
const DIRECTIONS: [&str; 12] = [
    "tx", "rx", "bad", "send", "sent", "recv", "received", "got", "request", "response", "read",
    "write",
];

pub struct PlainLine {
    pub bytes: Vec<u8>,
    /// Whether the line is marked as traffic, or has nothing but hex. Other hex may be a checksum
    /// or an id.
    pub is_marked: bool,
}

pub fn parse(line: &str) -> Option<PlainLine> {
    let line = line.split('#').next()?.split("//").next()?;
    let words = line
        .split(|c: char| !c.is_ascii_graphic() || ",;[]<>(){}\"'|\\".contains(c))
        .filter(|word| !word.is_empty());
    let tokens: Vec<_> = words.clone().flat_map(tokens).collect();
    let run = tokens.split(Option::is_none).max_by_key(|run| {
        (
            run.iter().flatten().flatten().count() >= Frame::MIN_LEN,
            run.len(),
        )
    })?;
    let is_all_hex = run.len() == tokens.len();
    let bytes = without_leading_numbers(&run.iter().flatten().collect::<Vec<_>>());
    let is_direction = |word: &str| {
        DIRECTIONS
            .iter()
            .any(|direction| direction.eq_ignore_ascii_case(word))
    };
    let is_marked = is_all_hex
        || line.contains(['<', '>', '→', '←'])
        || line
            .split(|c: char| !c.is_ascii_alphabetic())
            .any(is_direction);
    let is_mac_address = bytes.len() == 6
        && words
            .clone()
            .any(|word| word.matches([':', '-']).count() == 5);
    // A single number among words is not a frame. A line with only a number may be the end of a
    // frame.
    let is_long_enough = bytes.len() >= Frame::MIN_LEN || (is_all_hex && !bytes.is_empty());
    (is_long_enough && (is_marked || !is_mac_address)).then_some(PlainLine { bytes, is_marked })
}

/// A word as hex tokens, with `None` for what is no hex.
fn tokens(word: &str) -> Vec<Option<Vec<u8>>> {
    // As in `TX:01`, but not as in the time `12:30:45`.
    if let Some((label, rest)) = word.split_once([':', '='])
        && label
            .chars()
            .any(|c| c.is_alphabetic() && !c.is_ascii_hexdigit())
        && !label.contains(|c: char| c.is_ascii_digit())
    {
        return std::iter::once(None)
            .chain(
                (!rest.is_empty())
                    .then(|| tokens(rest))
                    .into_iter()
                    .flatten(),
            )
            .collect();
    }
    let parts: Vec<_> = word.split(['-', ':']).collect();
    if parts.len() >= Frame::MIN_LEN && parts.iter().all(|part| part.len() == 2) {
        return parts.into_iter().map(hex).collect();
    }
    match parts[..] {
        // A frame number joined to the first byte, as Modbus Poll writes it.
        [number, byte] if number.len() > 2 && byte.len() == 2 => vec![None, hex(byte)],
        _ => vec![hex(word)],
    }
}

pub fn hex(word: &str) -> Option<Vec<u8>> {
    let prefixed = ["0x", "0X", "x", "$"]
        .iter()
        .find_map(|prefix| word.strip_prefix(prefix));
    let digits = prefixed
        .or(word
            .strip_suffix(['h', 'H'])
            .filter(|digits| digits.len() == 2))
        .unwrap_or(word);
    let padded = if prefixed.is_some() && digits.len() == 1 {
        format!("0{digits}")
    } else {
        digits.to_owned()
    };
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    let (pairs, []) = padded.as_bytes().as_chunks() else {
        return None;
    };
    pairs
        .iter()
        .map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?))
        .collect::<Option<Vec<_>>>()
        .filter(|bytes| !bytes.is_empty())
}

fn without_leading_numbers(tokens: &[&Vec<u8>]) -> Vec<u8> {
    let from = |skipped: usize| -> Vec<u8> {
        tokens
            .iter()
            .skip(skipped)
            .flat_map(|token| token.iter().copied())
            .collect()
    };
    let is_decimal = |token: &&&Vec<u8>| token.iter().all(|byte| byte >> 4 < 10 && byte & 0xF < 10);
    let numbers = tokens
        .iter()
        .take(MAX_LEADING_NUMBERS)
        .take_while(is_decimal)
        .count();
    // If no CRC is valid, a long number before single bytes is taken for a timestamp.
    let is_spaced =
        tokens.len() > Frame::MIN_LEN && tokens[1..].iter().all(|token| token.len() == 1);
    let timestamps = usize::from(is_spaced && numbers > 0 && tokens[0].len() > 1);
    (0..=numbers)
        .map(from)
        .find(|bytes| Frame::parse(bytes, &DIALECT).is_some())
        .unwrap_or_else(|| from(timestamps))
}
