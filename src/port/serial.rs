//! A serial device as a stream that wakes the gateway only for new bytes.
//!
//! tokio-serial's own stream is also woken after each write, and makes one more read after each
//! answer to learn that nothing is left. Those were a third of a poll's system calls.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::time::{Sleep, sleep};
use tokio_serial::{ClearBuffer, SerialPort};

use super::open::Stream;
use super::tty;

/// A frame is far smaller than the driver's buffer, so only a line that is stuck waits for room.
const RETRY_WRITE_AFTER: Duration = Duration::from_millis(10);

pub struct Serial<P: AsRawFd> {
    port: AsyncFd<P>,
    retry: Option<Pin<Box<Sleep>>>,
}

impl<P: AsRawFd> Serial<P> {
    pub fn new(port: P) -> io::Result<Self> {
        tty::set_nonblocking(&port)?;
        #[allow(
            deprecated,
            reason = "it is unsound for a borrowed descriptor, and a serial port owns its own"
        )]
        let port = AsyncFd::with_interest(port, Interest::READABLE)?;
        Ok(Self { port, retry: None })
    }
}

impl<P: AsRawFd + Unpin> AsyncRead for Serial<P> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut readiness = ready!(self.port.poll_read_ready(context))?;
            let room = out.initialize_unfilled();
            if let Ok(read) = readiness.try_io(|port| tty::read(port, room)) {
                let count = read?;
                // A read that leaves room has emptied the driver's buffer.
                if (1..room.len()).contains(&count) {
                    readiness.clear_ready();
                }
                out.advance(count);
                return Poll::Ready(Ok(()));
            }
        }
    }
}

impl<P: AsRawFd + Unpin> AsyncWrite for Serial<P> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        loop {
            if let Some(retry) = &mut self.retry {
                ready!(retry.as_mut().poll(context));
                self.retry = None;
            }
            match tty::write(&self.port, bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.retry = Some(Box::pin(sleep(RETRY_WRITE_AFTER)))
                }
                written => return Poll::Ready(written),
            }
        }
    }

    /// The driver sends on its own. Waiting for that would block the thread.
    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl<P: SerialPort + AsRawFd + Unpin> Stream for Serial<P> {
    fn set_baud(&mut self, baud: u32) -> io::Result<()> {
        Ok(self.port.get_mut().set_baud_rate(baud)?)
    }

    fn settings(&self) -> Option<tty::Settings> {
        tty::settings(&self.port).ok()
    }

    fn discard_output(&self) {
        // It only fails for a device that is gone.
        let _ = self.port.get_ref().clear(ClearBuffer::Output);
    }
}
