//! Function 43/14, read device identification.

use bytes::Bytes;
use tokio_modbus::ExceptionCode;
use tokio_modbus::prelude::{
    ConformityLevel, DeviceIdObject, ReadCode, ReadDeviceIdentificationResponse,
};

use crate::rtu::Response;

const BASIC_OBJECTS: usize = 3;

/// All objects fit one answer, since a name has at most 64 characters.
pub fn read(
    read_code: ReadCode,
    object: u8,
    model: &str,
    name: &str,
) -> Result<Response, ExceptionCode> {
    let product = env!("CARGO_PKG_NAME");
    let objects = [
        (0, product),
        (1, product),
        (2, env!("CARGO_PKG_VERSION")),
        (4, product),
        (5, model),
        (6, name),
    ];
    let category = if read_code == ReadCode::Basic {
        &objects[..BASIC_OBJECTS]
    } else {
        &objects
    };
    let chosen = match (read_code, category.iter().position(|&(id, _)| id == object)) {
        (ReadCode::Specific, Some(index)) => &category[index..=index],
        (ReadCode::Specific, None) => return Err(ExceptionCode::IllegalDataAddress),
        // The specification says that a read of an unknown object starts at the first object.
        (_, index) => &category[index.unwrap_or(0)..],
    };
    let object = |&(id, text): &(u8, &str)| DeviceIdObject {
        id,
        value: Bytes::copy_from_slice(text.as_bytes()),
    };
    Ok(Response::ReadDeviceIdentification(
        ReadDeviceIdentificationResponse {
            read_code,
            conformity_level: ConformityLevel::RegularIdentification,
            more_follows: false,
            next_object_id: 0,
            device_id_objects: chosen.iter().map(object).collect(),
        },
    ))
}
