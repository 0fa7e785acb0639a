//! The link from a BMS to a power conversion system, on which the BMS is the master and writes.

mod block;
mod driver;
mod feed;
mod receiver;

use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub use feed::{FeedBlock, FeedPolicy, FeedRules, MAX_READING_AGE, TemperatureWindow};

use self::block::{BLOCK_LEN, BLOCKS, REGISTERS};
use super::{
    Addressing, Driver, LineSettings, Observer, Profile, Protocol, Role, STANDARD_EXCEPTIONS, Setup,
};
use crate::model::{FullScale, Quantity};
use crate::rtu::{Dialect, Request, pdu};

pub static PROFILE: LazyLock<Arc<Profile>> = LazyLock::new(|| {
    Arc::new(Profile {
        name: "pcs".to_owned(),
        title: "BMS-to-PCS link".to_owned(),
        cell_noun: "cell",
        channels: BLOCKS as u8,
        roles: &Role::ALL,
        options: &[],
        quantities: block::FIELDS
            .iter()
            .map(|field| field.quantity)
            .chain([Quantity::Power])
            .collect(),
        alarm_codes: Vec::new(),
        full_scale: FullScale {
            volts: 6553.0,
            cell_volts: 65.0,
            amperes: 3276.7,
            watts: 3.2e6,
        },
        spacing: Duration::ZERO,
        silence_limit: Some(Duration::from_secs(10)),
        pause: Duration::ZERO,
        line: LineSettings::DEFAULT,
        addressing: Addressing::Standard,
        map: None,
        exceptions: STANDARD_EXCEPTIONS,
        settings: None,
        can_feed: true,
        dialect: Dialect::default(),
        protocol: Box::new(Pcs),
    })
});

#[derive(Debug)]
struct Pcs;

impl Protocol for Pcs {
    fn longest_poll(&self, setup: &Setup) -> Vec<Request> {
        vec![driver::read(&setup.channels)]
    }

    fn resemblance(&self, request: &Request, answer: &[u16]) -> u8 {
        let Some((start @ ..REGISTERS, _)) = pdu::span(request) else {
            return 0;
        };
        let (words, is_write) = match request {
            Request::WriteSingleRegister(_, word) => (std::slice::from_ref(word), true),
            Request::WriteMultipleRegisters(_, words) => (&words[..], true),
            // A Tower pack at 43.69 V begins with a status word too, but is not read in blocks.
            _ if start.is_multiple_of(BLOCK_LEN)
                && answer.len().is_multiple_of(BLOCK_LEN.into()) =>
            {
                (answer, false)
            }
            _ => return 0,
        };
        if has_status(start, words) {
            4
        } else {
            is_write.into()
        }
    }

    fn probes(&self) -> Vec<Request> {
        vec![Request::ReadHoldingRegisters(0, REGISTERS)]
    }

    fn is_probe_answer(&self, words: &[u16]) -> bool {
        has_status(0, words) || words.iter().all(|&word| word == 0)
    }

    fn driver(&self, setup: &Setup) -> Box<dyn Driver> {
        Box::new(driver::PcsDriver {
            channels: setup.channels.clone(),
        })
    }

    fn observer(&self, setup: &Setup) -> Box<dyn Observer> {
        Box::new(receiver::Receiver::new(setup))
    }
}

fn has_status(start: u16, words: &[u16]) -> bool {
    (start..)
        .zip(words)
        .any(|(register, &word)| block::is_status(register, word))
}

#[cfg(test)]
mod tests;
