//! Which unit id is what, and who answers a request.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use tokio::time::Instant;
use tokio_modbus::server::Service;
use tokio_modbus::{ExceptionCode, SlaveRequest};

use super::common::CommonMap;
use super::{bits, gateway_unit, identification, native, sunspec};
use crate::hub::{Hub, ListenerHealth};
use crate::port::Access;
use crate::rtu::{Request, Response, pdu};

pub type Reply<T> = Result<T, ExceptionCode>;

#[derive(Clone, Copy)]
enum Unit {
    Gateway,
    /// A position in [`Units::batteries`].
    Common(usize),
    Native(usize),
}

pub struct Units {
    hub: Arc<Hub>,
    batteries: Vec<Access>,
    maps: Vec<CommonMap>,
    by_id: [Option<Unit>; 256],
    allow_writes: bool,
    health: Arc<ListenerHealth>,
}

impl Units {
    pub fn new(hub: Arc<Hub>, batteries: Vec<Access>, allow_writes: bool, health: Arc<ListenerHealth>) -> Self {
        let mut by_id = [None; 256];
        for (index, Access { config, .. }) in batteries.iter().enumerate() {
            for (id, unit) in [(config.unit_id, Unit::Common(index)), (config.native_unit_id, Unit::Native(index))] {
                id.into_iter().for_each(|id| by_id[usize::from(id)] = Some(unit));
            }
        }
        (by_id[0], by_id[255]) = (Some(Unit::Gateway), Some(Unit::Gateway));
        let maps = batteries.iter().map(|_| CommonMap::default()).collect();
        Self { hub, batteries, maps, by_id, allow_writes, health }
    }

    /// Whether this unit exists and takes this function.
    pub fn admit(&self, id: u8, function: u8) -> Reply<()> {
        let is_taken = match (self.unit(id)?, function) {
            (_, 0x01..=0x04 | 0x2B) => true,
            (Unit::Native(index), _) if self.batteries[index].device.can_ask() => {
                self.batteries[index].device.profile().dialect.is_read(function)
                    || (self.allow_writes && pdu::is_write(function))
            }
            _ => false,
        };
        if is_taken { Ok(()) } else { Err(ExceptionCode::IllegalFunction) }
    }

    pub fn count_refusal(&self) {
        self.health.requests.add(1);
        self.health.exceptions.add(1);
    }

    fn unit(&self, id: u8) -> Reply<Unit> {
        self.by_id[usize::from(id)].ok_or(ExceptionCode::GatewayPathUnavailable)
    }

    async fn answer(&self, id: u8, request: Request, peer: SocketAddr) -> Reply<Response> {
        let unit = self.unit(id)?;
        if pdu::span(&request).is_some_and(|(start, count)| start.checked_add(count.saturating_sub(1)).is_none()) {
            return Err(ExceptionCode::IllegalDataAddress);
        }
        let now = Instant::now();
        match (unit, &request) {
            (Unit::Gateway, &Request::ReadDeviceIdentification(code, object)) => {
                identification::read(code, object, "gateway", &self.hub.gateway)
            }
            (Unit::Common(index) | Unit::Native(index), &Request::ReadDeviceIdentification(code, object)) => {
                let identity = &self.batteries[index].battery.identity;
                identification::read(code, object, &identity.profile, &identity.name)
            }
            (Unit::Native(index), _) => Box::pin(native::answer(&self.batteries[index], request, peer)).await,
            (Unit::Gateway, _) => {
                let registers = |start, count| gateway_unit::read(&self.hub, start, count, now);
                read(&request, registers, |start, count| gateway_unit::read_bits(&self.hub, start, count, now))
            }
            (Unit::Common(index), _) => {
                let access = &self.batteries[index];
                let sample = access.battery.current(now);
                let sample = sample.as_deref().ok_or(ExceptionCode::GatewayTargetDevice);
                let registers = |start, count| match start {
                    sunspec::BASE.. => sunspec::read(access, sample?, start, count),
                    _ => self.maps[index].read(sample, start, count, now),
                };
                read(&request, registers, |start, count| bits::read(sample, start, count))
            }
        }
    }
}

/// Functions 03 and 04 read the same, and so do 01 and 02.
fn read(
    request: &Request,
    registers: impl FnOnce(u16, u16) -> Reply<Vec<u16>>,
    bits: impl FnOnce(u16, u16) -> Reply<Vec<bool>>,
) -> Reply<Response> {
    match *request {
        Request::ReadCoils(start, count) => bits(start, count).map(Response::ReadCoils),
        Request::ReadDiscreteInputs(start, count) => bits(start, count).map(Response::ReadDiscreteInputs),
        // Encoded here, since tokio-modbus would grow its buffer a register at a time.
        Request::ReadHoldingRegisters(start, count) | Request::ReadInputRegisters(start, count) => {
            let mut data = Vec::new();
            pdu::push_counted_words(&mut data, &registers(start, count)?);
            Ok(Response::Custom(request.function_code().value(), data.into()))
        }
        _ => Err(ExceptionCode::IllegalFunction),
    }
}

pub struct Connection {
    pub units: Arc<Units>,
    pub peer: SocketAddr,
}

impl Service for Connection {
    type Request = SlaveRequest<'static>;
    type Response = Response;
    type Exception = ExceptionCode;
    type Future = Pin<Box<dyn Future<Output = Reply<Response>> + Send>>;

    fn call(&self, SlaveRequest { slave, request }: Self::Request) -> Self::Future {
        let (units, peer) = (Arc::clone(&self.units), self.peer);
        Box::pin(async move {
            units.health.requests.add(1);
            units.answer(slave, request, peer).await.inspect_err(|_| units.health.exceptions.add(1))
        })
    }
}
