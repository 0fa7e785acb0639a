//! Modbus TCP's framing: a header with a transaction id in place of RTU's CRC.

/// The transaction id, the protocol id, the length and the unit id.
const HEADER_LEN: usize = 7;
const MAX_PDU_LEN: usize = 253;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Adu {
    pub id: u16,
    pub unit: u8,
    /// It starts with its function code.
    pub pdu: Vec<u8>,
}

/// The bytes do not start with a Modbus TCP header, so no later frame can be found either.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "what it sends is not Modbus TCP; for a device server that passes RTU frames on, write tcp://"
)]
pub struct NotModbusTcp;

impl Adu {
    pub fn to_bytes(&self) -> Vec<u8> {
        let length = (self.pdu.len() as u16 + 1).to_be_bytes();
        [
            &self.id.to_be_bytes()[..],
            &[0, 0],
            &length,
            &[self.unit],
            &self.pdu,
        ]
        .concat()
    }

    /// Takes the first frame out of `bytes`, once it is whole.
    pub fn take_from(bytes: &mut Vec<u8>) -> Result<Option<Self>, NotModbusTcp> {
        let (id, length, unit) = match bytes[..] {
            [high, low, 0, 0, 0, length, unit, ..] => {
                (u16::from_be_bytes([high, low]), usize::from(length), unit)
            }
            _ if bytes.len() < HEADER_LEN => return Ok(None),
            _ => return Err(NotModbusTcp),
        };
        if !(2..=MAX_PDU_LEN + 1).contains(&length) {
            return Err(NotModbusTcp);
        }
        let end = HEADER_LEN - 1 + length;
        Ok((end <= bytes.len()).then(|| Self {
            id,
            unit,
            pdu: bytes.drain(..end).skip(HEADER_LEN).collect(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::hex;

    #[test]
    fn a_frame_is_taken_once_it_is_whole_and_an_rtu_frame_is_refused() {
        let (whole, mut bytes) = (hex("12 34 00 00 00 05 FF 03 02 00 2A"), Vec::new());
        for &byte in &whole {
            assert_eq!(Adu::take_from(&mut bytes), Ok(None));
            bytes.push(byte);
        }
        let adu = Adu::take_from(&mut bytes).unwrap().unwrap();
        assert_eq!(
            (adu.id, adu.unit, adu.to_bytes(), bytes),
            (0x1234, 255, whole, Vec::new())
        );
        assert_eq!(
            Adu::take_from(&mut hex("01 03 02 00 2A 39 9B")),
            Err(NotModbusTcp)
        );
    }
}
