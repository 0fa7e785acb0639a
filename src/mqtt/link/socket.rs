//! The byte stream to a broker, cut into packets. Sending never waits, and receiving is
//! cancel-safe.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::{Buf, BytesMut};
use rumqttc::tokio_rustls::TlsConnector;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, timeout};

use super::packet::{self, Incoming};
use crate::config::{self, MqttVersion};
use crate::mqtt::tls;
use crate::net;

/// Each step of connecting gets this long, which is enough for a round trip of 5 s and a lost
/// packet.
pub const STEP_TIMEOUT: Duration = Duration::from_secs(20);
pub const MAX_INCOMING_BYTES: usize = 1 << 20;
/// A broker that sends but does not read is no longer read from, so that our answers to it cannot
/// pile up.
const MAX_UNSENT_BYTES: usize = 4 << 20;
const PUBLISH: u8 = 3;

trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

pub struct Socket {
    pub version: MqttVersion,
    /// When a piece of an unfinished packet last came. Acknowledgements wait behind a long packet.
    pub piece_heard_at: Option<Instant>,
    stream: Box<dyn Stream>,
    unsent: BytesMut,
    unread: BytesMut,
    /// The rest of a message that is too large.
    bytes_to_skip: usize,
}

impl Socket {
    pub async fn open(config: &config::Mqtt, version: MqttVersion) -> io::Result<Self> {
        // The files are read for each connection, so that renewed certificates need no restart.
        let tls = config
            .tls
            .as_ref()
            .map(tls::client_config)
            .transpose()
            .map_err(io::Error::other)?;
        let tcp = net::connect(&format!("{}:{}", config.host, config.port), STEP_TIMEOUT).await?;
        // Closing then discards what is unsent. Otherwise the kernel could deliver old readings as
        // `state` minutes later.
        socket2::SockRef::from(&tcp).set_linger(Some(Duration::ZERO))?;
        let stream: Box<dyn Stream> = match tls {
            Some(tls) => {
                let name = ServerName::try_from(config.host.trim_matches(['[', ']']).to_owned())
                    .map_err(io::Error::other)?;
                let no_answer =
                    |_| io::Error::new(ErrorKind::TimedOut, "the TLS handshake got no answer");
                let handshake = TlsConnector::from(Arc::new(tls)).connect(name, tcp);
                Box::new(
                    timeout(STEP_TIMEOUT, handshake)
                        .await
                        .map_err(no_answer)??,
                )
            }
            None => Box::new(tcp),
        };
        let (piece_heard_at, unsent, unread, bytes_to_skip) = Default::default();
        Ok(Self {
            version,
            piece_heard_at,
            stream,
            unsent,
            unread,
            bytes_to_skip,
        })
    }

    /// The bytes go out during [`Self::receive`].
    pub fn send(&mut self, packet: &[u8]) {
        self.unsent.extend_from_slice(packet);
    }

    pub async fn receive(&mut self) -> io::Result<Incoming> {
        std::future::poll_fn(|context| self.poll_receive(context)).await
    }

    /// Says goodbye with that packet, and waits for the broker to hang up.
    pub async fn disconnect(mut self, goodbye: &[u8], patience: Duration) {
        self.send(goodbye);
        let _ = timeout(patience, async { while self.receive().await.is_ok() {} }).await;
    }

    fn poll_receive(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Incoming>> {
        loop {
            // Packets that have arrived go first, so that the answers to many of them are written
            // at once.
            if let Some(packet) = self.next_packet()? {
                return Poll::Ready(Ok(packet));
            }
            // A broker may say why it hangs up, so a failed write only counts when there is nothing
            // left to read.
            let failure = match self.poll_write(context) {
                Poll::Ready(Err(error)) => Some(error),
                _ if self.unsent.len() > MAX_UNSENT_BYTES => return Poll::Pending,
                _ => None,
            };
            let mut chunk = [0; 4096];
            let mut chunk = ReadBuf::new(&mut chunk);
            if Pin::new(&mut self.stream)
                .poll_read(context, &mut chunk)?
                .is_pending()
            {
                return failure.map_or(Poll::Pending, |error| Poll::Ready(Err(error)));
            }
            if chunk.filled().is_empty() {
                return Poll::Ready(Err(ErrorKind::UnexpectedEof.into()));
            }
            if !self.unread.is_empty() || self.bytes_to_skip > 0 {
                self.piece_heard_at = Some(Instant::now());
            }
            self.unread.extend_from_slice(chunk.filled());
        }
    }

    fn poll_write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, &self.unsent))? {
                0 => return Poll::Ready(Err(ErrorKind::BrokenPipe.into())),
                count => self.unsent.advance(count),
            }
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn next_packet(&mut self) -> io::Result<Option<Incoming>> {
        let skipped = self.bytes_to_skip.min(self.unread.len());
        self.unread.advance(skipped);
        self.bytes_to_skip -= skipped;
        let Some((header_len, len)) = lengths(&self.unread)? else {
            return Ok(None);
        };
        if len <= MAX_INCOMING_BYTES {
            let is_whole = len <= self.unread.len();
            return is_whole
                .then(|| packet::decode(self.unread.split_to(len), header_len, self.version))
                .transpose();
        }
        if self.unread[0] >> 4 != PUBLISH {
            return Err(packet::not_mqtt());
        }
        let oversized = oversized(self.unread[0], &self.unread[header_len..]);
        self.bytes_to_skip = if oversized.is_some() { len } else { 0 };
        Ok(oversized)
    }
}

/// The length of the next packet's fixed header and of the whole packet, once enough of it is
/// there.
fn lengths(bytes: &[u8]) -> io::Result<Option<(usize, usize)>> {
    let digits = bytes.iter().skip(1).take(4);
    let Some(last) = digits.clone().position(|digit| digit & 0x80 == 0) else {
        return if digits.count() == 4 {
            Err(packet::not_mqtt())
        } else {
            Ok(None)
        };
    };
    let body_len = digits
        .take(last + 1)
        .rev()
        .fold(0, |len, digit| len << 7 | usize::from(digit & 0x7F));
    Ok(Some((last + 2, last + 2 + body_len)))
}

/// The topic and the packet id at the start of a message's body, once they are there.
fn oversized(first_byte: u8, body: &[u8]) -> Option<Incoming> {
    let (topic_len, rest) = body.split_first_chunk()?;
    let (topic, rest) = rest.split_at_checked(u16::from_be_bytes(*topic_len).into())?;
    let is_qos_0 = first_byte & 0b0110 == 0;
    let id = if is_qos_0 {
        0
    } else {
        u16::from_be_bytes(*rest.first_chunk()?)
    };
    Some(Incoming::Oversized(
        id,
        String::from_utf8_lossy(topic).into_owned(),
    ))
}
