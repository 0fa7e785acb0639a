//! Answers a Modbus TCP request, from the unit that it names.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use tokio_modbus::server::Service;
use tokio_modbus::{ExceptionCode, SlaveRequest};

use super::units::{Unit, Units};
use super::{bits, floats, gateway_unit, identification, native, sunspec};
use crate::config;
use crate::hub::{Hub, ListenerHealth};
use crate::port::Handles;
use crate::rtu::{Request, Response, pdu};

pub struct Responder {
    hub: Arc<Hub>,
    handles: Arc<Handles>,
    config: watch::Receiver<config::ModbusTcp>,
    health: Arc<ListenerHealth>,
    units: Mutex<Arc<Units>>,
}

impl Responder {
    pub fn new(
        hub: Arc<Hub>,
        handles: Arc<Handles>,
        config: watch::Receiver<config::ModbusTcp>,
        health: Arc<ListenerHealth>,
    ) -> Self {
        let units = Mutex::new(Arc::new(Units::new(
            hub.site(),
            &handles,
            config.borrow().word_order,
        )));
        Self {
            hub,
            handles,
            config,
            health,
            units,
        }
    }

    /// Whether this unit exists and takes this function.
    pub fn admit(&self, id: u8, function: u8) -> Result<(), ExceptionCode> {
        let is_taken = match (
            self.units()
                .get(id)
                .ok_or(ExceptionCode::GatewayPathUnavailable)?,
            function,
        ) {
            (_, 0x01..=0x04 | 0x2B) => true,
            (Unit::Native(_, device), _) if device.can_ask() => {
                device.profile().dialect.is_read(function)
                    || (self.config.borrow().allow_writes && pdu::is_write(function))
            }
            _ => false,
        };
        if is_taken {
            Ok(())
        } else {
            Err(ExceptionCode::IllegalFunction)
        }
    }

    pub fn count_refusal(&self) {
        self.health.requests.add(1);
        self.health.exceptions.add(1);
    }

    /// The units are made again after a reload.
    fn units(&self) -> Arc<Units> {
        let (mut units, site) = (self.units.lock(), self.hub.site());
        if !Arc::ptr_eq(&units.site, &site) {
            *units = Arc::new(Units::new(
                site,
                &self.handles,
                self.config.borrow().word_order,
            ));
        }
        Arc::clone(&units)
    }

    async fn answer(
        &self,
        id: u8,
        request: Request,
        peer: SocketAddr,
    ) -> Result<Response, ExceptionCode> {
        let units = self.units();
        let unit = units.get(id).ok_or(ExceptionCode::GatewayPathUnavailable)?;
        if pdu::span(&request)
            .is_some_and(|(start, count)| start.checked_add(count.saturating_sub(1)).is_none())
        {
            return Err(ExceptionCode::IllegalDataAddress);
        }
        let now = Instant::now();
        match (unit, &request) {
            (Unit::Gateway, &Request::ReadDeviceIdentification(code, object)) => {
                identification::read(code, object, "gateway", &self.hub.gateway)
            }
            (
                Unit::Common(battery, ..) | Unit::Native(battery, _),
                &Request::ReadDeviceIdentification(code, object),
            ) => identification::read(code, object, &battery.description().profile, &battery.name),
            (Unit::Native(battery, device), _) => {
                Box::pin(native::answer(battery, device, request, peer)).await
            }
            (Unit::Gateway, _) => {
                let gateway = gateway_unit::Snapshot {
                    units: &units,
                    started: self.hub.started,
                    now,
                };
                read(
                    &request,
                    |start, count| gateway.read(start, count),
                    |start, count| gateway.read_bits(start, count),
                )
            }
            (Unit::Common(battery, description, map), _) => {
                let sample = battery.current(now);
                let sample = sample.as_deref().ok_or(ExceptionCode::GatewayTargetDevice);
                let registers = |start, count| match start {
                    sunspec::BASE.. => sunspec::read(description, sample?, start, count),
                    floats::BASE.. => floats::read(sample, start, count, units.word_order, now),
                    _ => map.read(sample, start, count, now),
                };
                read(&request, registers, |start, count| {
                    bits::read(sample, start, count)
                })
            }
        }
    }
}

/// Functions 03 and 04 read the same, and so do 01 and 02.
fn read(
    request: &Request,
    registers: impl FnOnce(u16, u16) -> Result<Vec<u16>, ExceptionCode>,
    bits: impl FnOnce(u16, u16) -> Result<Vec<bool>, ExceptionCode>,
) -> Result<Response, ExceptionCode> {
    match *request {
        Request::ReadCoils(start, count) => bits(start, count).map(Response::ReadCoils),
        Request::ReadDiscreteInputs(start, count) => {
            bits(start, count).map(Response::ReadDiscreteInputs)
        }
        // Encoded here, since tokio-modbus would grow its buffer a register at a time.
        Request::ReadHoldingRegisters(start, count) | Request::ReadInputRegisters(start, count) => {
            let mut data = Vec::new();
            pdu::push_counted_words(&mut data, &registers(start, count)?);
            Ok(Response::Custom(
                request.function_code().value(),
                data.into(),
            ))
        }
        _ => Err(ExceptionCode::IllegalFunction),
    }
}

pub struct Connection {
    pub responder: Arc<Responder>,
    pub peer: SocketAddr,
}

impl Service for Connection {
    type Request = SlaveRequest<'static>;
    type Response = Response;
    type Exception = ExceptionCode;
    type Future = Pin<Box<dyn Future<Output = Result<Response, ExceptionCode>> + Send>>;

    fn call(&self, SlaveRequest { slave, request }: Self::Request) -> Self::Future {
        let (responder, peer) = (Arc::clone(&self.responder), self.peer);
        Box::pin(async move {
            responder.health.requests.add(1);
            responder
                .answer(slave, request, peer)
                .await
                .inspect_err(|_| responder.health.exceptions.add(1))
        })
    }
}
