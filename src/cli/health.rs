//! `cellbridge health`, for a container that has no curl.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpStream, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use super::{Done, Failure, print};
use crate::config::{self, Config, Http};

const TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
#[command(
    after_help = "Without an option it asks CELLBRIDGE_HTTP__LISTEN, or else 127.0.0.1:9502.

Examples:
  cellbridge health --config site.toml
  cellbridge health --url http://127.0.0.1:9502"
)]
pub struct Args {
    /// Ask the gateway that runs with this config
    #[arg(short, long, value_name = "FILE", conflicts_with = "url")]
    config: Option<PathBuf>,
    /// Ask the gateway at this address
    #[arg(long)]
    url: Option<String>,
}

impl Args {
    pub fn run(self) -> Done {
        let address = self.address()?;
        match status_line(&address) {
            Ok(line) if line.split(' ').nth(1) == Some("200") => print("ok\n"),
            Ok(line) if !line.is_empty() => {
                Err(Failure::Runtime(format!("{address} answers {line:?}")))
            }
            Ok(_) => Err(Failure::Runtime(format!(
                "{address} hung up; check that http.allow includes this address"
            ))),
            Err(error) => Err(Failure::Runtime(format!(
                "no answer from {address}: {error}; is [http] on?"
            ))),
        }
    }

    fn address(self) -> Result<String, Failure> {
        if let Some(url) = self.url {
            let rest = url
                .strip_prefix("http://")
                .ok_or(Failure::Usage("write --url as http://host:port".to_owned()))?;
            return Ok(rest.split('/').next().unwrap_or_default().to_owned());
        }
        if let Some(path) = self.config {
            let missing = || {
                Failure::Usage(format!(
                    "{}: the health check needs an [http] table; add one",
                    path.display()
                ))
            };
            return Ok(Config::load(&path)?
                .http
                .ok_or_else(missing)?
                .listener
                .listen
                .to_string());
        }
        let variable = std::env::var("CELLBRIDGE_HTTP__LISTEN")
            .ok()
            .filter(|listen| !listen.is_empty());
        let variable = variable.map(|listen| {
            config::socket_address(&listen).map_or(listen, |address| address.to_string())
        });
        Ok(variable.unwrap_or_else(|| format!("127.0.0.1:{}", Http::DEFAULT_PORT)))
    }
}

fn status_line(address: &str) -> io::Result<String> {
    let connect = |mut address: SocketAddr| {
        if address.ip().is_unspecified() {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        TcpStream::connect_timeout(&address, TIMEOUT)
    };
    let mut attempts = address.to_socket_addrs()?.map(connect);
    let first = attempts.next().ok_or(io::ErrorKind::NotFound)?;
    let mut stream = first.or_else(|error| attempts.find_map(Result::ok).ok_or(error))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.write_all(
        format!("GET /healthz HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n").as_bytes(),
    )?;
    let mut answer = Vec::new();
    stream.take(1024).read_to_end(&mut answer)?;
    Ok(String::from_utf8_lossy(&answer)
        .lines()
        .next()
        .unwrap_or_default()
        .to_owned())
}
