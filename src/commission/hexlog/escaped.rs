//! A line that has its bytes as a string literal, as Python and strace print them:
//! `b'\x01\x03<\r'`.

/// The bytes of each literal in the line, or `None` if there is none.
pub fn parse(line: &str) -> Option<Vec<u8>> {
    let (mut bytes, mut rest) = (Vec::new(), line);
    while let Some(start) = rest.find(['\'', '"']) {
        let (before, quoted) = rest.split_at(start);
        let has_prefix = before
            .strip_suffix('b')
            .is_some_and(|lead| !lead.ends_with(char::is_alphanumeric));
        match unescape(quoted) {
            Some(literal) if has_prefix || literal.has_numeric_escape => {
                bytes.extend(literal.bytes);
                rest = literal.rest;
            }
            _ => rest = &quoted[1..],
        }
    }
    (!bytes.is_empty()).then_some(bytes)
}

struct Literal<'a> {
    bytes: Vec<u8>,
    has_numeric_escape: bool,
    /// What follows the closing quote.
    rest: &'a str,
}

/// `text` starts with the opening quote.
fn unescape(text: &str) -> Option<Literal<'_>> {
    let (&quote, mut rest) = text.as_bytes().split_first()?;
    let (mut bytes, mut has_numeric_escape) = (Vec::new(), false);
    loop {
        let (byte, len) = match *rest {
            [first, ..] if first == quote => break,
            [b'\\', b'x', ..] => (number(rest.get(2..4)?, 16)?, 4),
            [b'\\', b'0'..=b'7', ..] => {
                let digits = rest[1..]
                    .iter()
                    .take(3)
                    .take_while(|digit| (b'0'..=b'7').contains(digit))
                    .count();
                (number(&rest[1..=digits], 8)?, 1 + digits)
            }
            [b'\\', letter, ..] => (
                b"abtnvfr"
                    .iter()
                    .position(|&it| it == letter)
                    .map_or(letter, |at| 7 + at as u8),
                2,
            ),
            [first @ b' '..=b'~', ..] => (first, 1),
            _ => return None,
        };
        has_numeric_escape |= matches!(rest, [b'\\', b'x' | b'0'..=b'7', ..]);
        bytes.push(byte);
        rest = &rest[len..];
    }
    Some(Literal {
        bytes,
        has_numeric_escape,
        rest: text.get(text.len() - rest.len() + 1..)?,
    })
}

fn number(digits: &[u8], radix: u32) -> Option<u8> {
    u8::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()
}
