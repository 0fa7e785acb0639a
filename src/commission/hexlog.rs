//! The bytes in a line of a log, however it was pasted.

use crate::rtu::Frame;

/// A timestamp, a line number and a length may stand before the frame and look like hex.
const MOST_LEADING_NUMBERS: usize = 3;

#[derive(Debug, PartialEq, Eq)]
pub struct LogLine<'a> {
    /// Our own debug log names the port; other logs are of one line.
    pub port: &'a str,
    pub bytes: Vec<u8>,
}

pub fn parse(line: &str) -> Option<LogLine<'_>> {
    let line = line.split('#').next()?;
    let (line, port) = line.split_once(" port=").unwrap_or((line, ""));
    let line = line.split("//").next()?;
    let words =
        line.split(|c: char| !c.is_ascii_graphic() || ",;[]<>(){}\"'|\\".contains(c)).filter(|word| !word.is_empty());
    // Our own log's echoes are no traffic, and the hex in its lines about a battery is no frame.
    if words.clone().any(|word| word == "echo" || word.starts_with("battery=")) {
        return None;
    }
    let tokens: Vec<_> = words.flat_map(tokens).collect();
    let run = tokens
        .split(Option::is_none)
        .max_by_key(|run| (run.iter().flatten().flatten().count() >= Frame::MIN_LEN, run.len()))?;
    let is_all_hex = run.len() == tokens.len();
    let bytes = without_leading_numbers(&run.iter().flatten().collect::<Vec<_>>());
    // A stray number in prose is no frame, but a line of nothing else may be the end of one.
    (bytes.len() >= Frame::MIN_LEN || (is_all_hex && !bytes.is_empty())).then_some(LogLine { port: port.trim(), bytes })
}

/// A word as hex tokens, with `None` for what is no hex.
fn tokens(word: &str) -> Vec<Option<Vec<u8>>> {
    // As in `TX:01`, but not as in the time `12:30:45`.
    if let Some((label, rest)) = word.split_once([':', '='])
        && label.chars().any(|c| c.is_alphabetic() && !c.is_ascii_hexdigit())
        && !label.contains(|c: char| c.is_ascii_digit())
    {
        return std::iter::once(None).chain((!rest.is_empty()).then(|| tokens(rest)).into_iter().flatten()).collect();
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

fn hex(word: &str) -> Option<Vec<u8>> {
    let prefixed = ["0x", "0X", "x", "$"].iter().find_map(|prefix| word.strip_prefix(prefix));
    let digits = prefixed.or(word.strip_suffix(['h', 'H']).filter(|digits| digits.len() == 2)).unwrap_or(word);
    let padded = if prefixed.is_some() && digits.len() == 1 { format!("0{digits}") } else { digits.to_owned() };
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|digit| digit as u8);
    let (pairs, []) = padded.as_bytes().as_chunks() else { return None };
    pairs
        .iter()
        .map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?))
        .collect::<Option<Vec<_>>>()
        .filter(|bytes| !bytes.is_empty())
}

fn without_leading_numbers(tokens: &[&Vec<u8>]) -> Vec<u8> {
    let from =
        |skipped: usize| -> Vec<u8> { tokens.iter().skip(skipped).flat_map(|token| token.iter().copied()).collect() };
    let is_decimal = |token: &&&Vec<u8>| token.iter().all(|byte| byte >> 4 < 10 && byte & 0xF < 10);
    let numbers = tokens.iter().take(MOST_LEADING_NUMBERS).take_while(is_decimal).count();
    // Without a CRC to go by, a long number before single bytes is still a timestamp.
    let is_spaced = tokens.len() > Frame::MIN_LEN && tokens[1..].iter().all(|token| token.len() == 1);
    let timestamps = usize::from(is_spaced && numbers > 0 && tokens[0].len() > 1);
    (0..=numbers).map(from).find(|bytes| Frame::parse(bytes).is_some()).unwrap_or_else(|| from(timestamps))
}
