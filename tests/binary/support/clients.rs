//! Modbus TCP and HTTP clients.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::PATIENCE;

fn connect(address: &str) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream
        .set_read_timeout(Some(PATIENCE))
        .and_then(|()| stream.set_nodelay(true))
        .unwrap();
    stream
}

pub struct Scada(pub TcpStream);

impl Scada {
    pub fn connect(address: &str) -> Self {
        Self(connect(address))
    }

    pub fn adu(id: u8, unit: u8, pdu: &[u8]) -> Vec<u8> {
        [
            &[0, id, 0, 0][..],
            &(pdu.len() as u16 + 1).to_be_bytes(),
            &[unit],
            pdu,
        ]
        .concat()
    }

    /// The transaction id and PDU of the next answer.
    pub fn receive(&mut self) -> (u8, Vec<u8>) {
        let mut header = [0; 7];
        self.0.read_exact(&mut header).unwrap();
        let mut pdu = vec![0; usize::from(header[5]) - 1];
        self.0.read_exact(&mut pdu).unwrap();
        (header[1], pdu)
    }

    pub fn call(&mut self, unit: u8, pdu: &[u8]) -> Vec<u8> {
        self.0.write_all(&Self::adu(1, unit, pdu)).unwrap();
        self.receive().1
    }

    /// The registers, or the exception code.
    pub fn read(&mut self, unit: u8, start: u16, count: u16) -> Result<Vec<u16>, u8> {
        match &self.call(
            unit,
            &[&[3][..], &start.to_be_bytes(), &count.to_be_bytes()].concat(),
        )[..]
        {
            &[0x83, code] => Err(code),
            answer => Ok(answer[2..]
                .as_chunks()
                .0
                .iter()
                .map(|&pair| u16::from_be_bytes(pair))
                .collect()),
        }
    }

    /// Waits for the server to close the connection, and says whether it did.
    pub fn is_closed(&mut self) -> bool {
        self.0.read(&mut [0]).map_or_else(
            |error| error.kind() == std::io::ErrorKind::ConnectionReset,
            |count| count == 0,
        )
    }
}

/// The status and body of a request such as `GET /metrics`.
pub fn http(address: &str, request: &str, headers: &str) -> (u16, String) {
    let (mut stream, mut answer) = (connect(address), String::new());
    stream
        .write_all(
            format!("{request} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n{headers}\r\n")
                .as_bytes(),
        )
        .unwrap();
    stream.read_to_string(&mut answer).unwrap();
    (
        answer[9..12].parse().unwrap(),
        answer.split_once("\r\n\r\n").unwrap().1.to_owned(),
    )
}

/// The value of the first series that begins with `cellbridge_` and `series`.
pub fn metric(metrics: &str, series: &str) -> Option<f64> {
    let line = metrics.lines().find(|line| {
        line.strip_prefix("cellbridge_")
            .is_some_and(|rest| rest.starts_with(series))
    })?;
    line.rsplit(' ').next()?.parse().ok()
}
