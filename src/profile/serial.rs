//! A device's serial as text.

use std::fmt::Write;

use crate::model::MAX_SERIAL_LEN;

/// The bytes as printable text, without their padding. Other bytes are escaped, so that two serials
/// never become one. At most 31 bytes are sure to fit.
pub fn serial_text(bytes: &[u8]) -> Option<String> {
    let end = bytes
        .iter()
        .rposition(|byte| !matches!(byte, 0x00 | b' ' | 0xFF))?
        + 1;
    let mut text = String::with_capacity(end);
    for &byte in &bytes[..end] {
        match byte {
            b' '..=b'~' => text.push(byte.into()),
            _ => write!(text, "\\x{byte:02X}").ok()?,
        }
    }
    if text.len() > MAX_SERIAL_LEN {
        text = bytes[..end]
            .iter()
            .fold("0x".to_owned(), |hex, byte| format!("{hex}{byte:02X}"));
        text.truncate(MAX_SERIAL_LEN);
    }
    Some(text)
}
