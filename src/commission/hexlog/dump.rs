//! The rows of a dump, as xxd, hexdump, od, socat and Wireshark print them: an offset, the bytes,
//! and the bytes as text.
//!
//! The offset and the text can look like hex too. The text column is recognised by what it must
//! say: it spells the bytes before it, with a dot for each byte that cannot be printed.

use super::plain::hex;

/// A logger may put a time, a level and a tag before the offset.
const MAX_LEADING_WORDS: usize = 8;
const MAX_ROW_BYTES: usize = 64;
/// No frame has a longer run of equal rows.
const MAX_REPEATS: usize = 16;

pub enum Row {
    Bytes(Vec<u8>),
    /// The dump ends. Its last row was padded with this many bytes.
    End {
        padding: usize,
    },
}

/// Remembers the row before, since `*` stands for repeats of it and a lone offset ends the dump.
#[derive(Default)]
pub struct Dump {
    /// The last row's offset, as written, and its bytes.
    last: Option<(String, Vec<u8>)>,
    has_repeats: bool,
    is_octal: bool,
}

impl Dump {
    pub fn parse(&mut self, line: &str) -> Option<Row> {
        let words: Vec<_> = line
            .split_whitespace()
            .take(MAX_LEADING_WORDS + MAX_ROW_BYTES)
            .collect();
        if words == ["*"] && self.last.is_some() {
            self.has_repeats = true;
            return Some(Row::Bytes(Vec::new()));
        }
        let (last, has_repeats) = (self.last.take(), std::mem::take(&mut self.has_repeats));
        let offset = offset_digits(words.first()?);
        let distance = |is_octal| distance(&last.as_ref()?.0, offset?, is_octal);
        let row_len = last.as_ref().map(|(_, row)| row.len());
        if !has_repeats
            && distance(true) != distance(false)
            && [true, false].map(distance).contains(&row_len)
        {
            self.is_octal = distance(true) == row_len;
        }
        let distance = distance(self.is_octal);
        let mut bytes = match (&last, distance) {
            (Some((_, row)), Some(distance)) if has_repeats => {
                row.repeat((distance / row.len()).clamp(1, MAX_REPEATS) - 1)
            }
            _ => Vec::new(),
        };
        if let (Some((_, row)), Some(distance), [_]) = (&last, distance, &words[..]) {
            return Some(if has_repeats {
                Row::Bytes(bytes)
            } else {
                Row::End {
                    padding: row.len().saturating_sub(distance),
                }
            });
        }
        let row = before_text_column(line, &words).or_else(|| after_offset(&words))?;
        bytes.extend(&row);
        self.last = offset.map(|offset| (offset.to_owned(), row));
        Some(Row::Bytes(bytes))
    }
}

fn offset_digits(word: &str) -> Option<&str> {
    let digits = word.trim_start_matches("0x").trim_end_matches([':', 'h']);
    (digits.len() >= 4 && digits.bytes().all(|digit| digit.is_ascii_hexdigit())).then_some(digits)
}

/// How many bytes lie between two offsets. od counts in octal, and the other dumps in hex.
fn distance(earlier: &str, later: &str, is_octal: bool) -> Option<usize> {
    let value = |digits| usize::from_str_radix(digits, if is_octal { 8 } else { 16 }).ok();
    value(later)?
        .checked_sub(value(earlier)?)
        .filter(|_| earlier.len() == later.len())
}

fn group(word: &str) -> Option<Vec<u8>> {
    // A dash may stand in the middle of a row.
    let bytes = word
        .split('-')
        .filter(|part| !part.is_empty())
        .map(hex)
        .collect::<Option<Vec<_>>>()?
        .concat();
    (bytes.len() <= 4).then_some(bytes)
}

fn before_text_column(line: &str, words: &[&str]) -> Option<Vec<u8>> {
    (0..words.len().min(MAX_LEADING_WORDS)).find_map(|first| {
        let mut bytes = Vec::new();
        for word in &words[first..] {
            bytes.extend(group(word)?);
            let rest = &line[word.as_ptr().addr() - line.as_ptr().addr() + word.len()..];
            let is_set_apart = ["  ", "\t", " |", " ;"]
                .iter()
                .any(|gap| rest.starts_with(gap));
            if is_set_apart && !bytes.is_empty() && is_text_column(rest.trim(), &bytes) {
                return Some(bytes);
            }
        }
        None
    })
}

fn is_text_column(column: &str, bytes: &[u8]) -> bool {
    let frames = [("", ""), ("|", "|"), (">", "<"), ("|", ""), (";", "")];
    let mut texts = frames
        .into_iter()
        .filter_map(|(open, close)| column.strip_prefix(open)?.strip_suffix(close));
    !column.is_empty() && texts.any(|text| spells(text, bytes))
}

/// Spaces are left out, since some dumps split the column and editors trim the line. tcpdump shows
/// a space as a dot.
fn spells(text: &str, bytes: &[u8]) -> bool {
    [false, true].into_iter().any(|space_is_dot| {
        let mut letters = text.chars().filter(|&letter| letter != ' ');
        let is_shown = |&byte: &u8| match letters.next() {
            Some(letter) if byte.is_ascii_graphic() => letter == char::from(byte),
            Some(letter) => letter == '.' || !letter.is_ascii_graphic(),
            None => false,
        };
        bytes
            .iter()
            .filter(|&&byte| space_is_dot || byte != b' ')
            .all(is_shown)
            && letters.next().is_none()
    })
}

/// A row without a text column. Its offset ends with a colon, or is wider than the groups of bytes.
fn after_offset(words: &[&str]) -> Option<Vec<u8>> {
    let [first, groups @ ..] = words else {
        return None;
    };
    let (digits, width) = (offset_digits(first)?.len(), groups.first()?.len());
    if !first.ends_with(':') && digits <= width {
        return None;
    }
    let mut bytes = groups
        .iter()
        .map(|word| group(word))
        .collect::<Option<Vec<_>>>()?
        .concat();
    // Without options, hexdump prints 16-bit words with the low byte first.
    if (digits, width) == (7, 4) && !first.ends_with(':') {
        bytes
            .as_chunks_mut::<2>()
            .0
            .iter_mut()
            .for_each(|pair| pair.reverse());
    }
    Some(bytes).filter(|bytes| !bytes.is_empty())
}
