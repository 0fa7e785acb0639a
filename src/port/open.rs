//! Opens a serial device or a device server's socket, and says how to mend what stops that.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};
use tokio::net::TcpStream;
use tokio_serial::{ClearBuffer, SerialPort, SerialStream, StopBits};

use super::serial::Serial;
use super::tty;
use crate::config::{self, Endpoint};
use crate::net;
use crate::rtu::Parity;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// A device server that loses power sends no reset, so the kernel has to notice.
const DEAD_PEER_AFTER: Duration = Duration::from_secs(15);

pub trait Stream: AsyncRead + AsyncWrite + Unpin + Send {
    fn set_baud(&mut self, _baud: u32) -> io::Result<()> {
        Err(io::Error::other(
            "the baud rate is set at the device server",
        ))
    }

    /// A serial device's settings as the kernel has them now, for comparing.
    fn settings(&self) -> Option<tty::Settings> {
        None
    }

    /// Drops what is not sent yet, since closing a serial device waits for it.
    fn discard_output(&self) {}
}

impl Stream for TcpStream {}

impl Stream for DuplexStream {}

/// The simulator's end of a pseudo-terminal.
impl Stream for SerialStream {}

pub async fn open(line: &config::Line) -> io::Result<Box<dyn Stream>> {
    Ok(match &line.endpoint {
        Endpoint::Serial(path) => open_serial(path, line).map_err(|error| advise(path, error))?,
        Endpoint::Tcp(address) | Endpoint::ModbusTcp(address) => Box::new(connect(address).await?),
    })
}

/// The device that a path leads to now.
pub fn device_number(path: &Path) -> Option<u64> {
    path.metadata().ok().map(|metadata| metadata.rdev())
}

/// Keeps a pseudo-terminal open while its port is reopened. The program at its other end would take
/// a close for the end.
pub fn keep_pty_open(endpoint: &Endpoint) -> Option<File> {
    const PTY_MAJORS: RangeInclusive<u32> = 136..=143;
    let Endpoint::Serial(path) = endpoint else {
        return None;
    };
    device_number(path).filter(|&number| PTY_MAJORS.contains(&libc::major(number)))?;
    File::options()
        .read(true)
        .custom_flags(libc::O_NOCTTY | libc::O_NONBLOCK)
        .open(path)
        .ok()
}

fn open_serial(path: &Path, line: &config::Line) -> io::Result<Box<dyn Stream>> {
    let parity = match line.timing.parity {
        Parity::None => tokio_serial::Parity::None,
        Parity::Even => tokio_serial::Parity::Even,
        Parity::Odd => tokio_serial::Parity::Odd,
    };
    // TIOCEXCL outlives a crash on a pty and locks a non-root user out, so an advisory lock is
    // taken instead.
    let builder = tokio_serial::new(path.to_string_lossy(), line.timing.baud)
        .parity(parity)
        .stop_bits(if line.timing.stop_bits == 2 {
            StopBits::Two
        } else {
            StopBits::One
        })
        .exclusive(false);
    let serial = builder.open_native().map_err(|error| match error.kind() {
        tokio_serial::ErrorKind::NoDevice if path.exists() && is_busy(&error) => {
            ErrorKind::ResourceBusy.into()
        }
        _ => io::Error::from(error),
    })?;
    tty::lock(&serial).map_err(|_| ErrorKind::ResourceBusy)?;
    if let Some(mode) = line.rs485 {
        tty::enable_rs485(&serial, mode).map_err(|error| {
            io::Error::other(format!(
                "its driver has no RS-485 mode ({error}); remove `rs485`, as USB adapters need none"
            ))
        })?;
    }
    // What waited in the driver's buffer is of unknown age.
    serial.clear(ClearBuffer::Input)?;
    Ok(Box::new(Serial::new(serial)?))
}

fn is_busy(error: &tokio_serial::Error) -> bool {
    error.description.contains("busy") || error.description.contains("lock")
}

fn advise(path: &Path, error: io::Error) -> io::Error {
    let advice = match error.kind() {
        ErrorKind::PermissionDenied => format!(
            "permission denied; add this user to the device's group, usually with `sudo usermod -aG dialout $USER`, and \
             log in again; in a container, add group {} with `group_add`",
            path.metadata().map_or(20, |metadata| metadata.gid())
        ),
        ErrorKind::ResourceBusy => format!(
            "port busy; stop the program that has it open (`fuser -v {}` names it: often another cellbridge, \
             ModemManager or a getty)",
            path.display()
        ),
        ErrorKind::NotFound => {
            "no such device; plug in the adapter, or find its name with `ls -l /dev/serial/by-id`"
                .to_owned()
        }
        _ => return error,
    };
    io::Error::new(error.kind(), advice)
}

async fn connect(address: &str) -> io::Result<TcpStream> {
    let stream = net::connect(address, CONNECT_TIMEOUT)
        .await
        .map_err(|error| {
            io::Error::new(
                error.kind(),
                format!(
                    "{error}; check the device server's address, and that it is in TCP server mode"
                ),
            )
        })?;
    let socket = SockRef::from(&stream);
    let probe_after = DEAD_PEER_AFTER / 3;
    socket.set_tcp_keepalive(
        &TcpKeepalive::new()
            .with_time(probe_after)
            .with_interval(probe_after),
    )?;
    socket.set_tcp_user_timeout(Some(DEAD_PEER_AFTER))?;
    Ok(stream)
}
