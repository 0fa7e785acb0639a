//! The device's own map: from memory where the latest poll covers a read, and otherwise from the
//! device.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;

use tokio::time::Instant;
use tokio_modbus::ExceptionCode;
use tokio_modbus::client::Client;
use tracing::info;

use crate::hub::Battery;
use crate::model::Fault;
use crate::port::Handle;
use crate::rtu::{Hex, Request, Response, pdu};

pub async fn answer(
    battery: &Battery,
    device: &Handle,
    request: Request,
    peer: SocketAddr,
) -> Result<Response, ExceptionCode> {
    if let Some(response) = device.recall(&request) {
        return Ok(response);
    }
    if !device.can_ask() {
        let is_online = battery.current(Instant::now()).is_some();
        return Err(if is_online {
            ExceptionCode::IllegalDataAddress
        } else {
            ExceptionCode::GatewayTargetDevice
        });
    }
    let result = if pdu::is_write(request.function_code().value()) {
        // A task of its own, so that the write is logged even if its connection is dropped
        // meanwhile.
        tokio::spawn(write(
            Arc::clone(&battery.name),
            device.clone(),
            request,
            peer,
        ))
        .await
        .map_err(|_| ExceptionCode::ServerDeviceFailure)?
    } else {
        device.clone().call(request).await
    };
    result.map_err(|error| match error {
        tokio_modbus::Error::Transport(error) if error.kind() == ErrorKind::WouldBlock => {
            ExceptionCode::ServerDeviceBusy
        }
        _ => ExceptionCode::GatewayTargetDevice,
    })?
}

async fn write(
    battery: Arc<str>,
    mut device: Handle,
    request: Request,
    peer: SocketAddr,
) -> tokio_modbus::Result<Response> {
    let bytes = pdu::encode_request(&request);
    let result = device.call(request).await;
    let outcome = match &result {
        Ok(Ok(_)) => "acknowledged".to_owned(),
        Ok(Err(code)) => device.profile().explain(Fault::Exception((*code).into())),
        Err(error) => error.to_string(),
    };
    let source = format!("modbus_tcp {peer}");
    info!(%battery, %source, "write {}: {outcome}", Hex(&bytes));
    result
}
