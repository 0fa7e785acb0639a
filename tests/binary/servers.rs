//! Serial device servers as they really are.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use crate::support::*;

struct Server {
    listener: TcpListener,
    path: String,
}

impl Server {
    fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self { path: format!("tcp://{}", listener.local_addr().unwrap()), listener }
    }

    /// The next client, which is sent `greeting` at once.
    fn accept(&self, greeting: &[u8]) -> TcpStream {
        let mut client = eventually("a client", || self.listener.accept().ok()).0;
        client.set_nodelay(true).and_then(|()| client.write_all(greeting)).unwrap();
        client
    }
}

#[test]
fn another_clients_temperatures_are_never_published_as_voltages() {
    let (server, broker, mut module) = (Server::new(), Broker::start(), Omara::new([4, 0]));
    module.seed = 0xFFFF;
    let gateway = Gateway::start(&(broker.table("") + &port(&server.path, "omara", "stale_after = '5s'")));
    let (has_rival, temperatures) = (Arc::new(AtomicBool::new(true)), sealed(&hex("01 03 00 00 00 04")));
    let is_there = Arc::clone(&has_rival);
    // The other client's answer comes first whenever it can be mistaken, and ours follows.
    let _link = Device::on(String::new(), server.accept(b""), move |request| {
        let others = (is_there.load(Relaxed) && request[2] == 2).then(|| (0, module.answer(&temperatures)));
        others.into_iter().chain([(100, module.answer(request))]).collect()
    });
    gateway.process.await_log("another master is on the line");
    gateway.slot(|slot| slot["reason"].as_str().is_some_and(|reason| reason.contains("another master")));
    assert_eq!(gateway.metric("battery_readings_total"), 0.0);
    has_rival.store(false, Relaxed);
    let state = broker.first("slot/state", |_| true);
    assert_eq!(json!([state["cell_voltages_v"], state["alarms"]]), json!([[13.5, 13.51, 13.52, 13.53], []]));
}
