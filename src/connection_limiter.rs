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
use tokio::sync::{oneshot, watch};
use tokio::time::{Instant, sleep};
use tracing::{debug, warn};

use crate::config;
use crate::hub::{Counter, ListenerHealth, Problem};

/// Caps what the kernel holds for a client that never reads.
const SEND_BUFFER_BYTES: usize = 128 << 10;
const ACCEPT_RETRY: Duration = Duration::from_millis(200);

struct Slot {
    peer: SocketAddr,
    /// Microseconds from the limiter's start to the last answer. A client that only trickles bytes
    /// is idle.
    served_at: Arc<Counter>,
    /// Dropping it ends the connection.
    _open: oneshot::Sender<()>,
}

pub struct ConnectionLimiter {
    config: Mutex<config::Listener>,
    health: Arc<ListenerHealth>,
    started: Instant,
    slots: Mutex<HashMap<u64, Slot>>,
    admitted: Counter,
    accept_problem: Problem,
}

impl ConnectionLimiter {
    /// It follows `configs` and closes idle connections, on a task of its own.
    pub fn start<C: AsRef<config::Listener> + Send + Sync + 'static>(
        configs: watch::Receiver<C>,
        health: Arc<ListenerHealth>,
    ) -> Arc<Self> {
        let (config, (slots, admitted, accept_problem)) = (
            Mutex::new(configs.borrow().as_ref().clone()),
            Default::default(),
        );
        let limiter = Arc::new(Self {
            config,
            health,
            started: Instant::now(),
            slots,
            admitted,
            accept_problem,
        });
        tokio::spawn(Arc::clone(&limiter).enforce(configs));
        limiter
    }

    /// At the limit, the client that has been idle longest is closed, so that dead clients cannot
    /// lock the others out.
    pub fn admit(self: &Arc<Self>, stream: TcpStream, peer: SocketAddr) -> Option<Client> {
        let config = self.config.lock();
        if !config.allows(peer.ip()) {
            self.health.denied.add(1);
            debug!(%peer, "connection denied by `allow`");
            return None;
        }
        stream.set_nodelay(true).ok()?;
        socket2::SockRef::from(&stream)
            .set_send_buffer_size(SEND_BUFFER_BYTES)
            .ok()?;
        let mut slots = self.slots.lock();
        if slots.len() >= config.max_connections {
            self.evict(&mut slots);
        }
        self.admitted.add(1);
        let (id, served_at, (open, closed)) = (
            self.admitted.get(),
            Arc::<Counter>::default(),
            oneshot::channel(),
        );
        served_at.set(self.clock());
        slots.insert(
            id,
            Slot {
                peer,
                served_at: Arc::clone(&served_at),
                _open: open,
            },
        );
        self.health.clients.set(slots.len() as u64);
        Some(Client {
            stream,
            limiter: Arc::clone(self),
            id,
            served_at,
            closed: Some(closed),
        })
    }

    /// Waits out an error of `accept`. Most likely the process is out of file descriptors, so it
    /// frees one.
    pub async fn recover(&self, error: io::Error) {
        if self.accept_problem.raise(&error.to_string()) {
            warn!(listen = %self.config.lock().listen, "cannot accept a connection: {error}; lower max_connections, or raise `ulimit -n`");
        }
        self.evict(&mut self.slots.lock());
        sleep(ACCEPT_RETRY).await;
    }

    async fn enforce<C: AsRef<config::Listener>>(self: Arc<Self>, mut configs: watch::Receiver<C>) {
        loop {
            let interval = self.config.lock().idle_timeout / 8;
            if let Ok(Err(_)) = tokio::time::timeout(interval, configs.changed()).await {
                return;
            }
            let (mut config, mut slots, now) =
                (self.config.lock(), self.slots.lock(), self.clock());
            *config = configs.borrow().as_ref().clone();
            let is_idle =
                |slot: &Slot| now >= slot.served_at.get() + config.idle_timeout.as_micros() as u64;
            self.health
                .idle
                .add(slots.extract_if(|_, slot| is_idle(slot)).count() as u64);
            self.health.denied.add(
                slots
                    .extract_if(|_, slot| !config.allows(slot.peer.ip()))
                    .count() as u64,
            );
            while slots.len() > config.max_connections {
                self.evict(&mut slots);
            }
        }
    }

    fn evict(&self, slots: &mut HashMap<u64, Slot>) {
        if let Some(id) = slots
            .iter()
            .min_by_key(|(_, slot)| slot.served_at.get())
            .map(|(&id, _)| id)
        {
            slots.remove(&id);
            self.health.evicted.add(1);
        }
    }

    fn clock(&self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }
}

/// A connection that fails once its limiter has closed it.
pub struct Client {
    stream: TcpStream,
    limiter: Arc<ConnectionLimiter>,
    id: u64,
    served_at: Arc<Counter>,
    closed: Option<oneshot::Receiver<()>>,
}

impl Client {
    fn check_open(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        self.closed
            .take_if(|closed| Pin::new(closed).poll(context).is_ready());
        self.closed
            .as_ref()
            .map(drop)
            .ok_or_else(|| ErrorKind::ConnectionAborted.into())
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let mut slots = self.limiter.slots.lock();
        slots.remove(&self.id);
        self.limiter.health.clients.set(slots.len() as u64);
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
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        match written {
            Poll::Ready(_) => self.served_at.set(self.limiter.clock()),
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
