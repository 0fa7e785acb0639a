//! A TCP server on a thread of its own, so that no client can delay a poll.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use socket2::{Domain, SockRef, Socket, Type};
use tokio::sync::{mpsc, watch};

use crate::config::Listener;
use crate::hub::ListenerHealth;
use crate::shutdown::{self, Trigger};

const BACKLOG: i32 = 128;

/// `C` is its config table.
pub struct Server<C> {
    pub health: Arc<ListenerHealth>,
    /// A second handle of the listening socket.
    pub socket: TcpListener,
    config: watch::Sender<C>,
    trigger: Trigger,
}

impl<C: AsRef<Listener> + Send + Sync + 'static> Server<C> {
    /// If the thread ends by itself, the cause is sent to `failures`.
    pub fn start<F: Future<Output = io::Result<()>> + Send + 'static>(
        name: &'static str,
        (socket, config): (TcpListener, C),
        failures: mpsc::Sender<io::Error>,
        serve: impl FnOnce(TcpListener, watch::Receiver<C>, Arc<ListenerHealth>) -> F,
    ) -> io::Result<Self> {
        let ((config, configs), (trigger, mut shutdown)) =
            (watch::channel(config), shutdown::channel());
        let health = Arc::<ListenerHealth>::default();
        let serving = serve(socket.try_clone()?, configs, Arc::clone(&health));
        std::thread::Builder::new()
            .name(name.to_owned())
            .spawn(move || {
                // The runtime is dropped first, with all its sockets, and only then does `shutdown`
                // report the end.
                let ended =
                    super::runtime().map(|runtime| runtime.block_on(shutdown.unless(serving)));
                if let Err(cause) | Ok(Some(Err(cause))) = ended {
                    let _ = failures.try_send(io::Error::other(format!(
                        "the {name} listener ended unexpectedly: {cause}"
                    )));
                }
            })?;
        Ok(Self {
            health,
            socket,
            config,
            trigger,
        })
    }

    /// Whether it can take this config without a new socket.
    pub fn fits(&self, config: Option<&C>) -> bool {
        config.is_some_and(|config| config.as_ref().listen == self.config.borrow().as_ref().listen)
    }

    /// Its connections stay open.
    pub fn reconfigure(&self, config: C) {
        self.config.send_replace(config);
    }

    pub async fn stop(self) {
        self.trigger.stop().await;
    }
}

/// `leaving` are our own sockets that will be closed once this has worked. They may be on the same
/// port.
pub fn bind(table: &str, address: SocketAddr, leaving: &[&TcpListener]) -> io::Result<TcpListener> {
    let is_in_the_way = |socket: &&&TcpListener| {
        socket
            .local_addr()
            .is_ok_and(|own| own.port() == address.port())
    };
    let in_the_way: Vec<_> = leaving
        .iter()
        .filter(is_in_the_way)
        .map(|socket| SockRef::from(*socket))
        .collect();
    // Two sockets can share a port for a moment if both allow it. So the old one can stay open
    // until the new one is sure.
    in_the_way
        .iter()
        .try_for_each(|socket| socket.set_reuse_port(true))?;
    let bound = listen(address, !in_the_way.is_empty());
    in_the_way
        .iter()
        .try_for_each(|socket| socket.set_reuse_port(false))?;
    bound.map_err(|error| {
        let fix = match error.kind() {
            ErrorKind::AddrInUse => "stop what is listening there, or choose another port",
            ErrorKind::PermissionDenied => {
                "a port below 1024 needs CAP_NET_BIND_SERVICE; choose a higher one"
            }
            _ => "choose an address of this machine",
        };
        io::Error::new(
            error.kind(),
            format!("{table}.listen: cannot listen on {address}: {error}; {fix}"),
        )
    })
}

fn listen(address: SocketAddr, shares_port: bool) -> io::Result<TcpListener> {
    let socket = Socket::new(
        Domain::for_address(address),
        Type::STREAM.nonblocking(),
        None,
    )?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shares_port)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    socket.set_reuse_port(false)?;
    Ok(socket.into())
}
