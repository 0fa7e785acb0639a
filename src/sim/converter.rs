//! A simulated gateway from Modbus TCP to an RTU line, like a device server in its protocol
//! conversion mode.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio_modbus::ExceptionCode;

use super::Bus;
use crate::model::Fault;
use crate::port::{Line, Target, Transport};
use crate::profile::{DIALECT, Purpose};
use crate::rtu::mbap::Adu;
use crate::rtu::{Request, Response, Timing, is_broadcast, pdu};

const MAX_CLIENTS: usize = 16;
/// It is shorter than a client's default timeout, so that the client gets exception 0B.
const TIMEOUT: Duration = Duration::from_millis(300);

struct Converter {
    line: Line,
    transport: Transport,
    devices: Vec<Target>,
}

/// Only ends on an error.
pub async fn serve(listener: &TcpListener, mut bus: Bus, timing: Timing) -> io::Result<()> {
    let (near, far) = tokio::io::duplex(4096);
    let [line, mut far] = [near, far]
        .map(|end| Line::over(Box::new(end), timing.with_timeout(TIMEOUT), Arc::default()));
    let devices = bus
        .devices
        .iter()
        .map(|device| Target {
            address: device.address(),
            seed: device.seed(),
        })
        .collect();
    let converter = Arc::new(Mutex::new(Converter {
        line,
        transport: Transport::default(),
        devices,
    }));
    let accept = async {
        let mut clients = JoinSet::new();
        loop {
            let (client, _) = listener.accept().await?;
            while clients.try_join_next().is_some() {}
            if clients.len() < MAX_CLIENTS {
                clients.spawn(serve_client(client, Arc::clone(&converter)));
            }
        }
    };
    tokio::select! {
        lost = bus.run(&mut far) => lost,
        lost = accept => lost,
    }
}

async fn serve_client(mut client: TcpStream, converter: Arc<Mutex<Converter>>) -> io::Result<()> {
    client.set_nodelay(true)?;
    let mut bytes = Vec::new();
    while client.read_buf(&mut bytes).await? > 0 {
        while let Some(adu) = Adu::take_from(&mut bytes).map_err(io::Error::other)? {
            let answer = match pdu::decode_request(&adu.pdu, &DIALECT) {
                Ok(request) => converter.lock().await.forward(adu.unit, &request).await?,
                Err(exception) => Some(Err(exception)),
            };
            if let Some(answer) = answer {
                client
                    .write_all(
                        &Adu {
                            pdu: pdu::encode_reply(adu.pdu[0], &answer),
                            ..adu
                        }
                        .to_bytes(),
                    )
                    .await?;
            }
        }
    }
    Ok(())
}

impl Converter {
    /// Returns `None` for a broadcast.
    async fn forward(
        &mut self,
        unit: u8,
        request: &Request,
    ) -> io::Result<Option<Result<Response, ExceptionCode>>> {
        let target = self
            .devices
            .iter()
            .find(|device| device.address == unit)
            .copied()
            .unwrap_or(Target::standard(unit));
        if is_broadcast(unit) {
            return self
                .transport
                .broadcast(&mut self.line, target, request)
                .await
                .map(|()| None);
        }
        let outcome = self
            .transport
            .transact(&mut self.line, target, request, Purpose::Probe)
            .await?;
        Ok(Some(outcome.map_err(|fault| match fault {
            Fault::Exception(code) => ExceptionCode::new(code),
            _ => ExceptionCode::GatewayTargetDevice,
        })))
    }
}
