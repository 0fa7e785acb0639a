//! Reads the blocks back from a PCS's spare port, in one request.

use tokio::time::Instant;

use super::block::{self, BLOCK_LEN};
use crate::profile::{Driver, NextRequest, Poll, Progress, Purpose, Registers, Report};
use crate::rtu::{Outcome, Request};

pub struct PcsDriver {
    pub channels: Vec<u8>,
}

pub fn read(channels: &[u8]) -> Request {
    let starts = channels.iter().map(|&channel| block::start_of(channel));
    let (first, last) = (starts.clone().min().unwrap_or(0), starts.max().unwrap_or(0));
    Request::ReadHoldingRegisters(first, last - first + BLOCK_LEN)
}

impl Driver for PcsDriver {
    fn ask(&mut self, _now: Instant) -> NextRequest {
        NextRequest {
            request: read(&self.channels),
            purpose: Purpose::First,
        }
    }

    fn accept(&mut self, outcome: Outcome, read_at: Instant) -> Progress {
        let mut registers = Registers::default();
        match outcome {
            Ok(response) => registers.record(&read(&self.channels), &response, read_at),
            Err(fault) => return Progress::Failed(fault),
        }
        let report = |&channel: &u8| {
            let words = std::array::from_fn(|offset| {
                registers.word(block::start_of(channel) + offset as u16)
            });
            Report::new(channel, read_at, block::decode(channel, &words))
        };
        Progress::Done(Poll {
            reports: self.channels.iter().map(report).collect(),
            registers,
        })
    }

    fn plan(&self) -> Vec<Request> {
        vec![read(&self.channels)]
    }
}
