//! PDUs to and from tokio-modbus's types, whose own encoders are private and whose decoders trust
//! their input.

use bytes::Bytes;
use tokio_modbus::ExceptionCode;
pub use tokio_modbus::Response;

use super::Dialect;
use crate::model::Fault;

pub type Request = tokio_modbus::Request<'static>;
/// How a request ended.
pub type Outcome = Result<Response, Fault>;

pub const EXCEPTION_BIT: u8 = 0x80;

/// A read of one register with a maker's own function.
pub fn custom_read(function: u8, address: u16) -> Request {
    let [high, low] = address.to_be_bytes();
    Request::Custom(function, vec![high, low, 0, 1].into())
}

pub fn is_write(function: u8) -> bool {
    matches!(function, 0x05 | 0x06 | 0x0F | 0x10)
}

/// The first address that a request touches, and how many.
pub fn span(request: &Request) -> Option<(u16, u16)> {
    match *request {
        Request::ReadCoils(start, count)
        | Request::ReadDiscreteInputs(start, count)
        | Request::ReadHoldingRegisters(start, count)
        | Request::ReadInputRegisters(start, count) => Some((start, count)),
        Request::WriteSingleCoil(start, _) | Request::WriteSingleRegister(start, _) => {
            Some((start, 1))
        }
        Request::WriteMultipleCoils(start, ref coils) => Some((start, coils.len() as u16)),
        Request::WriteMultipleRegisters(start, ref words) => Some((start, words.len() as u16)),
        Request::Custom(_, ref data) => match **data {
            [a, b, c, d] => Some((u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]))),
            _ => None,
        },
        _ => None,
    }
}

/// The registers that an answer carries.
pub fn words(response: &Response) -> Option<Vec<u16>> {
    match response {
        Response::ReadHoldingRegisters(words) | Response::ReadInputRegisters(words) => {
            Some(words.clone())
        }
        Response::Custom(_, data) => Some(
            data.get(1..)?
                .as_chunks()
                .0
                .iter()
                .map(|&pair| u16::from_be_bytes(pair))
                .collect(),
        ),
        _ => None,
    }
}

pub fn encode_request(request: &Request) -> Vec<u8> {
    let mut pdu = vec![request.function_code().value()];
    let (start, count) = span(request).unwrap_or_default();
    let second = match *request {
        Request::WriteSingleCoil(_, on) => coil_word(on),
        Request::WriteSingleRegister(_, word) => word,
        _ => count,
    };
    push_words(&mut pdu, &[start, second]);
    match request {
        Request::WriteMultipleCoils(_, coils) => push_counted_bits(&mut pdu, coils),
        Request::WriteMultipleRegisters(_, words) => push_counted_words(&mut pdu, words),
        _ => {}
    }
    pdu
}

/// The PDU that answers `function`.
pub fn encode_reply(function: u8, reply: &Result<Response, ExceptionCode>) -> Vec<u8> {
    let mut pdu = vec![function];
    match *reply {
        Ok(Response::ReadCoils(ref bits) | Response::ReadDiscreteInputs(ref bits)) => {
            push_counted_bits(&mut pdu, bits);
        }
        Ok(Response::ReadHoldingRegisters(ref words) | Response::ReadInputRegisters(ref words)) => {
            push_counted_words(&mut pdu, words);
        }
        Ok(Response::WriteSingleCoil(address, on)) => {
            push_words(&mut pdu, &[address, coil_word(on)])
        }
        Ok(
            Response::WriteSingleRegister(address, word)
            | Response::WriteMultipleCoils(address, word)
            | Response::WriteMultipleRegisters(address, word),
        ) => push_words(&mut pdu, &[address, word]),
        Ok(Response::Custom(_, ref data)) => pdu.extend_from_slice(data),
        Ok(_) => return encode_reply(function, &Err(ExceptionCode::IllegalFunction)),
        Err(exception) => return vec![function | EXCEPTION_BIT, exception.into()],
    }
    pdu
}

/// Checks a request against the specification: its function first, then its length and quantities.
pub fn check_request(pdu: &[u8], dialect: &Dialect) -> Result<(), ExceptionCode> {
    let count = pdu.get(3..5).map_or(0, |pair| {
        usize::from(u16::from_be_bytes([pair[0], pair[1]]))
    });
    let carries = |bytes: usize| pdu.len() == 6 + bytes && usize::from(pdu[5]) == bytes;
    let well_formed = match pdu {
        [0x01 | 0x02, ..] => pdu.len() == 5 && (1..=2000).contains(&count),
        [0x03 | 0x04, ..] => pdu.len() == 5 && (1..=125).contains(&count),
        [0x05, ..] => pdu.len() == 5 && matches!(count, 0x0000 | 0xFF00),
        [0x06, ..] => pdu.len() == 5,
        [0x0F, ..] => (1..=1968).contains(&count) && carries(count.div_ceil(8)),
        [0x10, ..] => (1..=123).contains(&count) && carries(count * 2),
        [function, ..] if dialect.is_read(*function) => pdu.len() == 5 && count == 1,
        [0x2B, 0x0E, rest @ ..] => matches!(rest, [1..=4, _]),
        _ => return Err(ExceptionCode::IllegalFunction),
    };
    if well_formed {
        Ok(())
    } else {
        Err(ExceptionCode::IllegalDataValue)
    }
}

pub fn decode_request(pdu: &[u8], dialect: &Dialect) -> Result<Request, ExceptionCode> {
    check_request(pdu, dialect)?;
    Request::try_from(Bytes::copy_from_slice(pdu)).map_err(|_| ExceptionCode::IllegalDataValue)
}

/// Decodes a PDU that has the [`Shape`](super::Shape) of `request`'s answer.
pub fn decode_answer(request: &Request, pdu: &[u8]) -> Outcome {
    if let [EXCEPTION_BIT..=0xFF, code] = *pdu {
        return Err(Fault::Exception(code));
    }
    let mut response =
        Response::try_from(Bytes::copy_from_slice(pdu)).map_err(|_| Fault::Mismatch)?;
    if let Response::ReadCoils(bits) | Response::ReadDiscreteInputs(bits) = &mut response {
        bits.truncate(span(request).map_or(0, |(_, count)| count.into()));
    }
    Ok(response)
}

fn coil_word(on: bool) -> u16 {
    if on { 0xFF00 } else { 0 }
}

fn push_words(pdu: &mut Vec<u8>, words: &[u16]) {
    let start = pdu.len();
    pdu.resize(start + 2 * words.len(), 0);
    pdu[start..]
        .as_chunks_mut()
        .0
        .iter_mut()
        .zip(words)
        .for_each(|(pair, word)| *pair = word.to_be_bytes());
}

pub fn push_counted_words(pdu: &mut Vec<u8>, words: &[u16]) {
    pdu.push((words.len() * 2) as u8);
    push_words(pdu, words);
}

fn push_counted_bits(pdu: &mut Vec<u8>, bits: &[bool]) {
    pdu.push(bits.len().div_ceil(8) as u8);
    pdu.extend(bits.chunks(8).map(|byte| {
        byte.iter()
            .rfold(0, |packed, &bit| packed << 1 | u8::from(bit))
    }));
}
