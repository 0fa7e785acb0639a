//! Who may connect to a listener, how many, and for how long. Modbus TCP and HTTP share it.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};
use tracing::{debug, warn};

use crate::config;
use crate::hub::{Counter, ListenerHealth, Problem};

/// Caps what the kernel holds for a client that never reads.
const SEND_BUFFER_BYTES: usize = 128 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(200);

struct Seat {
    /// Microseconds from the gate's start to the last answer. A client that only trickles bytes is idle.
    served_at: Arc<Counter>,
    /// Dropping it ends the connection.
    _open: oneshot::Sender<()>,
}

pub struct Gate {
    config: config::Listener,
    health: Arc<ListenerHealth>,
    started: Instant,
    seats: Mutex<HashMap<u64, Seat>>,
    admitted: Counter,
    accept_problem: Problem,
}

impl Gate {
    pub fn new(config: config::Listener, health: Arc<ListenerHealth>) -> Arc<Self> {
        let (seats, admitted, accept_problem) = Default::default();
        Arc::new(Self { config, health, started: Instant::now(), seats, admitted, accept_problem })
    }

    /// At the cap the longest idle client makes way, so that dead ones cannot lock the others out.
    pub fn admit(self: &Arc<Self>, stream: TcpStream, peer: SocketAddr) -> Option<Client> {
        let allow = &self.config.allow;
        if !allow.is_empty() && !allow.iter().any(|network| network.contains(&peer.ip().to_canonical())) {
            self.health.denied.add(1);
            debug!(%peer, "connection denied by `allow`");
            return None;
        }
        stream.set_nodelay(true).ok()?;
        socket2::SockRef::from(&stream).set_send_buffer_size(SEND_BUFFER_BYTES).ok()?;
        let mut seats = self.seats.lock();
        if seats.len() >= self.config.max_connections {
            self.evict(&mut seats);
        }
        self.admitted.add(1);
        let (id, served_at, (open, closed)) = (self.admitted.get(), Arc::<Counter>::default(), oneshot::channel());
        served_at.set(self.clock());
        seats.insert(id, Seat { served_at: Arc::clone(&served_at), _open: open });
        self.health.clients.set(seats.len() as u64);
        Some(Client { stream, gate: Arc::clone(self), id, served_at, closed: Some(closed) })
    }

    /// Waits out an error of `accept`. Most likely the process is out of file descriptors, so it frees one.
    pub async fn recover(&self, error: io::Error) {
        if self.accept_problem.raise(&error.to_string()) {
            warn!(listen = %self.config.listen, "cannot accept a connection: {error}; lower max_connections, or raise `ulimit -n`");
        }
        self.evict(&mut self.seats.lock());
        sleep(ACCEPT_RETRY).await;
    }

    /// Closes idle connections. Never returns.
    pub async fn close_idle(self: Arc<Self>) {
        let timeout = self.config.idle_timeout;
        loop {
            sleep(timeout / 8).await;
            let (mut seats, now) = (self.seats.lock(), self.clock());
            let before = seats.len();
            seats.retain(|_, seat| now < seat.served_at.get() + timeout.as_micros() as u64);
            self.health.idle.add((before - seats.len()) as u64);
        }
    }

    fn evict(&self, seats: &mut HashMap<u64, Seat>) {
        if let Some(id) = seats.iter().min_by_key(|(_, seat)| seat.served_at.get()).map(|(&id, _)| id) {
            seats.remove(&id);
            self.health.evicted.add(1);
        }
    }

    fn clock(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }
}

/// A connection that fails once its gate has closed it.
pub struct Client {
    stream: TcpStream,
    gate: Arc<Gate>,
    id: u64,
    served_at: Arc<Counter>,
    closed: Option<oneshot::Receiver<()>>,
}

impl Client {
    fn check_open(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        self.closed.take_if(|closed| Pin::new(closed).poll(context).is_ready());
        self.closed.as_ref().map(drop).ok_or_else(|| ErrorKind::ConnectionAborted.into())
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let mut seats = self.gate.seats.lock();
        seats.remove(&self.id);
        self.gate.health.clients.set(seats.len() as u64);
    }
}

impl AsyncRead for Client {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.check_open(context)?;
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Client {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        match written {
            Poll::Ready(_) => self.served_at.set(self.gate.clock()),
            Poll::Pending => self.check_open(context)?,
        }
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
