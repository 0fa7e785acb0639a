//! Stands between a socket and tokio-modbus's decoder, which has no length cap, checks no
//! quantities, drops the connection on a malformed request and panics on some. Only whole, valid
//! requests pass; the guard refuses the others itself.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_modbus::ExceptionCode;

use super::service::Responder;
use crate::profile::DIALECT;
use crate::rtu::pdu;

const HEADER_LEN: usize = 7;
/// The unit id, a write's first six bytes, and the most data that its byte count can announce. That
/// is more than the specification allows, so that a write of too many registers gets its exception.
const MAX_LENGTH: usize = 1 + 6 + 255;
const BUFFER_LEN: usize = 1024;

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Incomplete,
    /// The header is not valid, so the start of the next request cannot be found either.
    Unframed,
    Pass(usize),
    Refuse(usize, Vec<u8>),
}

/// Judges the first request in `bytes`. `admit` says whether a unit exists and takes a function.
pub fn judge(bytes: &[u8], admit: impl FnOnce(u8, u8) -> Result<(), ExceptionCode>) -> Verdict {
    let &[
        id_high,
        id_low,
        protocol_high,
        protocol_low,
        length_high,
        length_low,
        ..,
    ] = bytes
    else {
        return Verdict::Incomplete;
    };
    let length = usize::from(u16::from_be_bytes([length_high, length_low]));
    if [protocol_high, protocol_low] != [0, 0] || !(2..=MAX_LENGTH).contains(&length) {
        return Verdict::Unframed;
    }
    let Some(frame) = bytes.get(..HEADER_LEN - 1 + length) else {
        return Verdict::Incomplete;
    };
    let (unit, request) = (frame[HEADER_LEN - 1], &frame[HEADER_LEN..]);
    match admit(unit, request[0]).and_then(|()| pdu::check_request(request, &DIALECT)) {
        Ok(()) => Verdict::Pass(frame.len()),
        Err(code) => {
            let header = [id_high, id_low, 0, 0, 0, 3, unit];
            Verdict::Refuse(
                frame.len(),
                [&header[..], &pdu::encode_reply(request[0], &Err(code))].concat(),
            )
        }
    }
}

/// The server only reads once it has answered all that it was given, so handing it one request at a
/// time keeps our refusals in order with its answers.
pub struct Guard<S> {
    stream: S,
    responder: Arc<Responder>,
    buffer: [u8; BUFFER_LEN],
    start: usize,
    end: usize,
    /// What is left to hand over of a request that has passed.
    passing: usize,
    refusal: Vec<u8>,
}

impl<S> Guard<S> {
    pub fn new(stream: S, responder: Arc<Responder>) -> Self {
        Self {
            stream,
            responder,
            buffer: [0; BUFFER_LEN],
            start: 0,
            end: 0,
            passing: 0,
            refusal: Vec::new(),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Guard<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        while this.passing == 0 {
            while !this.refusal.is_empty() {
                let written =
                    ready!(Pin::new(&mut this.stream).poll_write(context, &this.refusal))?;
                this.refusal.drain(..written);
            }
            match judge(&this.buffer[this.start..this.end], |unit, function| {
                this.responder.admit(unit, function)
            }) {
                Verdict::Pass(len) => this.passing = len,
                Verdict::Refuse(len, refusal) => {
                    this.responder.count_refusal();
                    (this.start, this.refusal) = (this.start + len, refusal);
                }
                Verdict::Unframed => {
                    return Poll::Ready(Err(io::Error::new(
                        ErrorKind::InvalidData,
                        "not Modbus TCP",
                    )));
                }
                Verdict::Incomplete => {
                    this.buffer.copy_within(this.start..this.end, 0);
                    (this.start, this.end) = (0, this.end - this.start);
                    let mut room = ReadBuf::new(&mut this.buffer[this.end..]);
                    ready!(Pin::new(&mut this.stream).poll_read(context, &mut room))?;
                    match room.filled().len() {
                        0 => return Poll::Ready(Ok(())),
                        read => this.end += read,
                    }
                }
            }
        }
        let len = this.passing.min(out.remaining());
        out.put_slice(&this.buffer[this.start..this.start + len]);
        (this.start, this.passing) = (this.start + len, this.passing - len);
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Guard<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
