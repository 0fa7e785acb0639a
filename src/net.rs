//! Outgoing TCP connections, to the broker and to device servers.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::{TcpStream, lookup_host};
use tokio::task::JoinSet;
use tokio::time::timeout;

/// An address that drops packets never fails, so the next one is tried after this time, beside it.
const NEXT_ADDRESS_AFTER: Duration = Duration::from_millis(500);
const MAX_ADDRESSES: usize = 16;

/// Connects to the first address of `host:port` that answers. The lookup and each address get
/// `patience`.
pub async fn connect(host_and_port: &str, patience: Duration) -> io::Result<TcpStream> {
    let no_lookup = || io::Error::new(ErrorKind::TimedOut, "the name server does not answer");
    let addresses = timeout(patience, lookup_host(host_and_port))
        .await
        .map_err(|_| no_lookup())??;
    let stream = race(addresses.take(MAX_ADDRESSES).collect(), patience).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

async fn race(addresses: Vec<SocketAddr>, patience: Duration) -> io::Result<TcpStream> {
    let (mut attempts, mut addresses) = (JoinSet::new(), addresses.into_iter());
    let mut error = io::Error::new(ErrorKind::NotFound, "the name has no address");
    loop {
        if let Some(address) = addresses.next() {
            attempts.spawn(timeout(patience, TcpStream::connect(address)));
        }
        let wait = if addresses.len() > 0 {
            NEXT_ADDRESS_AFTER
        } else {
            Duration::MAX
        };
        match timeout(wait, attempts.join_next()).await {
            Ok(Some(Ok(Ok(Ok(stream))))) => return Ok(stream),
            Ok(Some(Ok(Ok(Err(failure))))) => error = failure,
            Ok(Some(_)) => error = ErrorKind::TimedOut.into(),
            Ok(None) => return Err(error),
            Err(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use socket2::{Domain, Socket, Type};

    use super::*;

    #[tokio::test]
    async fn an_address_that_drops_packets_or_refuses_does_not_hide_the_next() {
        let loopback = SocketAddr::from(([127, 0, 0, 1], 0));
        let [full, refusing] =
            [(); 2].map(|()| Socket::new(Domain::IPV4, Type::STREAM, None).unwrap());
        full.bind(&loopback.into())
            .and_then(|()| full.listen(0))
            .and_then(|()| refusing.bind(&loopback.into()))
            .unwrap();
        let [dropping, refusing] =
            [&full, &refusing].map(|socket| socket.local_addr().unwrap().as_socket().unwrap());
        // Linux drops each further SYN once the listener's queue is full.
        let _queued = TcpStream::connect(dropping).await.unwrap();
        let good = std::net::TcpListener::bind(loopback).unwrap();
        let addresses = vec![dropping, refusing, good.local_addr().unwrap()];
        let stream = race(addresses, Duration::from_secs(3600)).await.unwrap();
        assert_eq!(stream.peer_addr().unwrap(), good.local_addr().unwrap());
    }
}
