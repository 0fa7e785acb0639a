//! How other tasks reach a device: its remembered registers, and the port's bounded queue of
//! requests.

use std::fmt;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};
use tokio_modbus::ExceptionCode;
use tokio_modbus::client::Client;
use tokio_modbus::slave::{Slave, SlaveContext};

use super::Target;
use super::plan::DeviceId;
use super::sink::Memory;
use crate::config;
use crate::model::Fault;
use crate::profile::{Profile, Table};
use crate::rtu::{Request, Response, Seed, pdu};

pub const QUEUE_LEN: usize = 8;
/// A request that has waited this long fails, and is never sent.
const MAX_WAIT: Duration = Duration::from_secs(5);

/// Where a device is expected to be after a write. If it answers there, the port follows it.
#[derive(Debug, Clone, Copy)]
pub enum Move {
    Address(u8),
    Baud(u32),
    /// The device does not move. The request only checks whether this address is free. Another
    /// device may use another CRC seed.
    Look(u8, Seed),
}

impl fmt::Display for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) | Self::Look(address, _) => write!(f, "address {address}"),
            Self::Baud(baud) => write!(f, "{baud} baud"),
        }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("the port's queue is full; try again")]
    Busy,
    #[error("it waited too long for the line, and was not sent")]
    Expired,
    #[error(
        "the device has not answered a read yet, so its CRC is unknown and nothing was written"
    )]
    SeedUnknown,
    #[error("the gateway is not the master of this port, so it cannot ask")]
    NotMaster,
    #[error("{}", super::other_master::REASON)]
    AnotherMaster,
    #[error("a reload has removed or changed the device")]
    Removed,
    #[error("the port is being closed")]
    Stopping,
    #[error(transparent)]
    Failed(Fault),
}

pub struct Job {
    pub device: DeviceId,
    pub request: Request,
    pub moved: Option<Move>,
    pub queued_at: Instant,
    pub deadline: Instant,
    reply: oneshot::Sender<Result<Response, Refusal>>,
}

impl Job {
    /// Where the request goes, for a device that is usually at `usual`.
    pub fn target(&self, usual: Target) -> Target {
        match self.moved {
            Some(Move::Address(address)) => Target { address, ..usual },
            Some(Move::Look(address, seed)) => Target { address, seed },
            Some(Move::Baud(_)) | None => usual,
        }
    }

    pub fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    pub fn finish(self, result: Result<Response, Refusal>) {
        // The caller may have stopped waiting.
        let _ = self.reply.send(result);
    }
}

/// One device, as a tokio-modbus [`Client`]. A full queue is [`ErrorKind::WouldBlock`].
#[derive(Clone)]
pub struct Handle {
    /// The battery's channel of the device.
    pub channel: u8,
    pub current_scale: f64,
    port: Arc<config::Port>,
    /// The device's position in the port's config.
    device: usize,
    id: DeviceId,
    jobs: Option<mpsc::Sender<Job>>,
    memory: Arc<Mutex<Memory>>,
    moved: Option<Move>,
    waits_for_room: bool,
}

impl Handle {
    pub(super) fn new(
        port: Arc<config::Port>,
        battery: &config::Battery,
        id: DeviceId,
        jobs: Option<mpsc::Sender<Job>>,
        memory: Arc<Mutex<Memory>>,
    ) -> Self {
        let &config::Battery {
            channel,
            current_scale,
            device,
            ..
        } = battery;
        Self {
            channel,
            current_scale,
            port,
            device,
            id,
            jobs,
            memory,
            moved: None,
            waits_for_room: false,
        }
    }

    pub fn port_path(&self) -> Arc<str> {
        Arc::clone(&self.port.line.path)
    }

    pub fn profile(&self) -> &Profile {
        &self.port.devices[self.device].profile
    }

    pub fn can_ask(&self) -> bool {
        self.jobs.is_some()
    }

    /// The answer to a read, if the latest poll covers it and is current.
    pub fn recall(&self, request: &Request) -> Option<Response> {
        let (memory, now) = (self.memory.lock(), Instant::now());
        let (table, start) = self.profile().addressing.locate(request)?;
        let is_fresh = |at| now < at + memory.stale_after;
        let words = memory
            .registers
            .all_if(table, start, pdu::span(request)?.1, is_fresh)?;
        let function = request.function_code().value();
        Some(Table::of_function(function)?.answer(words))
    }

    /// Returns a handle that waits when the queue is full, so that a command of many requests does
    /// not fail half-way.
    pub(super) fn patient(&self) -> Self {
        Self {
            waits_for_room: true,
            ..self.clone()
        }
    }

    /// Returns a handle for the device's new address or baud rate, or the reason why it must not be
    /// changed.
    pub(super) fn moved(&self, moved: Move) -> Result<Self, String> {
        let others = self
            .port
            .devices
            .iter()
            .enumerate()
            .filter(|&(index, _)| index != self.device);
        let mut others = others
            .map(|(_, other)| other.address)
            .chain(self.port.feeds.iter().map(|feed| feed.address));
        match moved {
            Move::Address(address) if others.any(|other| other == address) => {
                Err(format!("address {address} is another device's on this port; choose a free one"))
            }
            Move::Baud(_) if others.next().is_some() => {
                Err("other devices share this port; stop the gateway, and use `cellbridge set` on each".to_owned())
            }
            Move::Baud(_) if self.port.line.endpoint.is_server() => {
                Err("a device server cannot follow a new baud rate; connect a serial adapter to change it".to_owned())
            }
            _ => Ok(Self { moved: Some(moved), ..self.clone() }),
        }
    }

    pub(super) async fn ask(&self, request: Request) -> Result<Response, Refusal> {
        let jobs = self.jobs.as_ref().ok_or(Refusal::NotMaster)?;
        let room = if self.waits_for_room {
            timeout_at(Instant::now() + MAX_WAIT, jobs.reserve())
                .await
                .ok()
                .and_then(Result::ok)
        } else {
            jobs.try_reserve().ok()
        };
        let (reply, replied) = oneshot::channel();
        let queued_at = Instant::now();
        let deadline = queued_at
            + MAX_WAIT * if self.waits_for_room { 3 } else { 1 }
            + self.port.line.timing.max_lateness;
        room.ok_or_else(|| {
            if jobs.is_closed() {
                Refusal::Stopping
            } else {
                Refusal::Busy
            }
        })?
        .send(Job {
            device: self.id,
            request,
            moved: self.moved,
            queued_at,
            deadline,
            reply,
        });
        // If no reply comes, the port was lost or stopped during this request.
        replied.await.unwrap_or_else(|_| {
            Err(if jobs.is_closed() {
                Refusal::Stopping
            } else {
                Refusal::Failed(Fault::Io)
            })
        })
    }
}

impl SlaveContext for Handle {
    fn set_slave(&mut self, slave: Slave) {
        self.moved = Some(Move::Look(slave.0, Seed::STANDARD));
    }
}

#[async_trait::async_trait]
impl Client for Handle {
    async fn call(&mut self, request: tokio_modbus::Request<'_>) -> tokio_modbus::Result<Response> {
        match self.ask(request.into_owned()).await {
            Ok(response) => Ok(Ok(response)),
            Err(Refusal::Failed(Fault::Exception(code))) => Ok(Err(ExceptionCode::new(code))),
            Err(busy @ Refusal::Busy) => Err(io::Error::new(ErrorKind::WouldBlock, busy).into()),
            Err(refusal) => Err(io::Error::other(refusal).into()),
        }
    }

    async fn disconnect(&mut self) -> io::Result<()> {
        self.jobs = None;
        Ok(())
    }
}
