//! What a port's path names, and what was probably meant by one that names nothing.

use std::net::IpAddr;
use std::path::{Path, PathBuf};

use super::values::{self, Parsed};

const MODBUS_TCP_PORT: u16 = 502;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Endpoint {
    Serial(PathBuf),
    /// `host:port` of a serial device server that passes RTU frames on.
    Tcp(String),
    /// `host:port` of a Modbus TCP server.
    ModbusTcp(String),
}

impl Endpoint {
    pub fn is_server(&self) -> bool {
        !matches!(self, Self::Serial(_))
    }

    /// A relative path starts at `base`.
    pub(super) fn parse(path: &str, base: &Path) -> Parsed<Self> {
        let no_port = || {
            format!(
                "{path:?} is not a port; write a device such as \"/dev/ttyUSB0\", \"tcp://host:port\" or \"modbus-tcp://host:port\""
            )
        };
        let Some((scheme, address)) = path.split_once("://") else {
            let device = base.join(path);
            return match probably_meant(path) {
                _ if path.is_empty() => Err(no_port()),
                // A device that is unplugged now may come later, so only a well-known mistake is
                // refused.
                Some(advice) if device.symlink_metadata().is_err() => {
                    Err(format!("{path:?} is not a device; {advice}"))
                }
                _ => Ok(Self::Serial(device)),
            };
        };
        let address = address.trim_end_matches('/');
        match (scheme.trim().to_lowercase().as_str(), has_port(address)) {
            ("tcp", true) => Ok(Self::Tcp(address.to_owned())),
            ("modbus-tcp", true) => Ok(Self::ModbusTcp(address.to_owned())),
            ("modbus-tcp", false) if values::host_and_port(address).is_some() => {
                Ok(Self::ModbusTcp(format!("{address}:{MODBUS_TCP_PORT}")))
            }
            (scheme, _) if scheme.starts_with("modbus") => Err(format!(
                "{path:?} is not a port; write it as \"modbus-tcp://192.0.2.7:502\""
            )),
            (_, true) => Err(format!(
                "{path:?} is not a port; did you mean \"tcp://{address}\", with the server in raw TCP mode?"
            )),
            _ => Err(no_port()),
        }
    }
}

fn has_port(address: &str) -> bool {
    matches!(values::host_and_port(address), Some((_, Some(_))))
}

fn probably_meant(path: &str) -> Option<String> {
    let lower = path.to_lowercase();
    let is_number = |text: &str| text.parse::<u16>().is_ok();
    let address = lower
        .strip_prefix("tcp:")
        .map_or(&*lower, |rest| rest.trim_start_matches('/'));
    let name = lower.trim_start_matches('/').trim_start_matches("dev/");
    let kinds = ["ttyUSB", "ttyACM", "ttyAMA", "ttyS", "ttymxc", "serial"];
    let device = kinds.iter().find_map(|kind| {
        let number = name
            .strip_prefix(&kind.to_lowercase())
            .filter(|number| is_number(number))?;
        Some(format!("/dev/{kind}{number}"))
    });
    if has_port(address) && address.ends_with(":502") {
        Some(format!(
            "for Modbus TCP, write \"modbus-tcp://{address}\"; for raw RTU frames, \"tcp://{address}\""
        ))
    } else if has_port(address) {
        Some(format!("for a device server, write \"tcp://{address}\""))
    } else if address.parse::<IpAddr>().is_ok() {
        Some(format!(
            "for a device server, write its port too, as in \"tcp://{address}:4001\""
        ))
    } else if name
        .trim_start_matches("\\\\.\\")
        .trim_end_matches(':')
        .strip_prefix("com")
        .is_some_and(is_number)
    {
        Some(
            "that is a Windows name. On Linux it is like \"/dev/ttyUSB0\"; `ls -l /dev/serial/by-id` lists them"
                .to_owned(),
        )
    } else if let Some(device) = device.filter(|device| device != path) {
        Some(format!("did you mean {device:?}?"))
    } else if path.trim() != path {
        Some(format!(
            "did you mean {:?}, without the space?",
            path.trim()
        ))
    } else if lower.ends_with(".local") && !path.contains('/') {
        Some(format!(
            "for a device server, write its port too, as in \"tcp://{path}:4001\""
        ))
    } else {
        let is_bare_tty =
            path.starts_with("tty") && path.ends_with(|last: char| last.is_ascii_digit());
        let lacks_start = path.starts_with("dev/") || path.starts_with("serial/by-") || is_bare_tty;
        lacks_start.then(|| format!("did you mean \"/dev/{}\"?", path.trim_start_matches("dev/")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mistaken_path_is_told_what_was_probably_meant() {
        let mistakes = [
            ("127.0.0.1:4001", "\"tcp://127.0.0.1:4001\""),
            ("moxa.local:4001", "\"tcp://moxa.local:4001\""),
            ("tcp:192.0.2.7:4001", "\"tcp://192.0.2.7:4001\""),
            ("socket://192.0.2.7:4001", "\"tcp://192.0.2.7:4001\""),
            ("192.0.2.7", "\"tcp://192.0.2.7:4001\""),
            ("COM3", "Windows"),
            (r"\\.\com12", "Windows"),
            ("ttyUSB0", "\"/dev/ttyUSB0\""),
            ("ttyCH341USB0", "\"/dev/ttyCH341USB0\""),
            ("/dev/ttyUSB0 ", "without the space"),
            ("moxa.local", "\"tcp://moxa.local:4001\""),
            ("dev/ttyS1", "\"/dev/ttyS1\""),
            ("/dev/ttyusb9", "\"/dev/ttyUSB9\""),
            ("serial/by-id/usb-1a86", "\"/dev/serial/by-id/usb-1a86\""),
        ];
        for (path, advice) in mistakes {
            let error = Endpoint::parse(path, Path::new("nowhere")).unwrap_err();
            assert!(error.contains(advice), "{path}: {error}");
        }
    }

    #[test]
    fn a_device_that_is_unplugged_or_a_link_that_exists_is_taken_as_written() {
        let directory = tempfile::tempdir().unwrap();
        std::os::unix::fs::symlink("/unplugged", directory.path().join("ttyUSB0")).unwrap();
        for path in [
            "/dev/ttyUSB77",
            "/dev/serial/by-path/pci-0:1.0-port0",
            "slot-1",
            "./COM3",
            "ttyUSB0",
        ] {
            assert_eq!(
                Endpoint::parse(path, directory.path()),
                Ok(Endpoint::Serial(directory.path().join(path)))
            );
        }
    }
}
