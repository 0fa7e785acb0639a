//! Where a simulated bus is plugged in: a new pty, a serial device or a TCP port.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tokio::net::{TcpListener, TcpStream};
use tokio_serial::{ClearBuffer, SerialPort, SerialStream};

use super::{Bus, converter};
use crate::config;
use crate::hub::PortHealth;
use crate::port::Line;
use crate::rtu::Timing;

#[derive(Clone)]
pub enum Place {
    /// A new pty. If a path is given, a symlink to the pty is made there.
    Pty(Option<PathBuf>),
    Serial(config::Line),
    Tcp(SocketAddr),
    ModbusTcp(SocketAddr),
}

enum End {
    /// The far end stays open here, or the pty would hang up whenever the gateway closes it.
    Pty {
        line: Line,
        far: SerialStream,
        _link: Option<Link>,
    },
    Serial(Line),
    Tcp(TcpListener, Timing),
    ModbusTcp(TcpListener, Timing),
}

pub struct Attachment {
    /// The `path` for a gateway's config.
    pub path: String,
    end: End,
}

/// A symlink that is removed again.
struct Link(PathBuf);

impl Drop for Link {
    fn drop(&mut self) {
        // It may be gone already.
        let _ = std::fs::remove_file(&self.0);
    }
}

fn health(path: &str) -> Arc<PortHealth> {
    Arc::new(PortHealth::new(
        format!("simulated:{path}").into(),
        "device",
    ))
}

impl Attachment {
    pub async fn open(place: Place, timing: Timing) -> io::Result<Self> {
        let (path, end) = match place {
            Place::Pty(link) => {
                let (near, far) = SerialStream::pair()?;
                let mut path = far
                    .name()
                    .ok_or_else(|| io::Error::other("the pty has no name"))?;
                let link = link.map(|link| relink(&path, link)).transpose()?;
                path = link
                    .as_ref()
                    .map_or(path, |link| link.0.display().to_string());
                (
                    path.clone(),
                    End::Pty {
                        line: Line::over(Box::new(near), timing, health(&path)),
                        far,
                        _link: link,
                    },
                )
            }
            Place::Serial(line) => {
                let opened = Line::open(
                    &config::Line {
                        timing,
                        ..line.clone()
                    },
                    health(&line.path),
                )
                .await?;
                (line.path.to_string(), End::Serial(opened))
            }
            Place::Tcp(address) => {
                let listener = TcpListener::bind(address).await?;
                (
                    format!("tcp://{}", listener.local_addr()?),
                    End::Tcp(listener, timing),
                )
            }
            Place::ModbusTcp(address) => {
                let listener = TcpListener::bind(address).await?;
                (
                    format!("modbus-tcp://{}", listener.local_addr()?),
                    End::ModbusTcp(listener, timing),
                )
            }
        };
        Ok(Self { path, end })
    }

    /// Only ends on an error.
    pub async fn serve(mut self, mut bus: Bus) -> io::Result<()> {
        match &mut self.end {
            End::Serial(line) => {
                // A real wire delays the frames by itself, so no delay is simulated.
                bus.is_timed = false;
                bus.run(line).await
            }
            End::Pty { line, far, .. } => loop {
                match bus.run(line).await {
                    // Nobody is reading, and the pty is full. A real wire stores nothing, so the
                    // bytes are dropped.
                    Err(error) if error.kind() == io::ErrorKind::TimedOut => {
                        far.clear(ClearBuffer::Input)?
                    }
                    other => return other,
                }
            },
            End::ModbusTcp(listener, timing) => converter::serve(listener, bus, *timing).await,
            End::Tcp(listener, timing) => {
                let mut client = accept(listener).await?;
                loop {
                    let mut line = Line::over(Box::new(client), *timing, health(&self.path));
                    // Like a device server, it has one client, and a new one takes over.
                    client = tokio::select! {
                        () = serve_client(&mut bus, &mut line) => accept(listener).await?,
                        next = accept(listener) => next?,
                    };
                }
            }
        }
    }
}

/// Ends when the client is lost, or when its connection is to go mute.
async fn serve_client(bus: &mut Bus, line: &mut Line) {
    if bus.faults.server_cache && line.send(&bus.cached_bytes()).await.is_err() {
        return;
    }
    // After an error or the timeout, the connection stays open but gets no more answers.
    let _ = tokio::time::timeout(
        bus.faults.mute_after.unwrap_or(Duration::MAX),
        bus.run(line),
    )
    .await;
}

async fn accept(listener: &TcpListener) -> io::Result<TcpStream> {
    let (stream, _) = listener.accept().await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Only a symlink is ever replaced, never a file.
fn relink(target: &str, link: PathBuf) -> io::Result<Link> {
    let link = std::path::absolute(link)?;
    if link.is_symlink() {
        std::fs::remove_file(&link)?;
    }
    std::os::unix::fs::symlink(target, &link).map_err(|error| {
        io::Error::new(
            error.kind(),
            format!("cannot make the link {}: {error}", link.display()),
        )
    })?;
    Ok(Link(link))
}
