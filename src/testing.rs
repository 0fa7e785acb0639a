//! What the unit tests share.

use std::path::Path;

use proptest::test_runner::{Config as Runner, RngSeed};
use tokio::time::Instant;

use crate::config::Config;
use crate::profile::{Driver, Poll, Progress};
use crate::rtu::{Outcome, Request};

#[path = "../tests/binary/support/makers.rs"]
pub mod makers;

pub use makers::hex;

/// The same cases on every run.
pub fn seeded() -> Runner {
    Runner {
        rng_seed: RngSeed::Fixed(2020),
        failure_persistence: None,
        cases: 256,
        ..Runner::default()
    }
}

pub fn config(ports: &str) -> Config {
    Config::parse(
        Path::new("site.toml"),
        format!("gateway.name = 'test'\n{ports}").as_bytes(),
        Vec::new(),
    )
    .unwrap()
}

/// The registers of an answer in hex.
pub fn words(answer: &str) -> Vec<u16> {
    let bytes = hex(answer);
    bytes[3..bytes.len() - 2]
        .as_chunks()
        .0
        .iter()
        .map(|&pair| u16::from_be_bytes(pair))
        .collect()
}

/// Runs a driver against a device up to its next whole poll, and returns that with the requests
/// that it took.
pub fn poll(
    driver: &mut dyn Driver,
    mut device: impl FnMut(&Request) -> Outcome,
) -> (Poll, Vec<Request>) {
    let mut asked = Vec::new();
    while asked.len() < 100 {
        let request = driver.ask(Instant::now()).request;
        let progress = driver.accept(device(&request), Instant::now());
        asked.push(request);
        if let Progress::Done(poll) = progress {
            return (poll, asked);
        }
    }
    panic!("no poll came of {asked:?}");
}
