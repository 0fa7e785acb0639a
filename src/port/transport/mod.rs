//! One transaction at a time as master. The callers give an address and a request, and do not see
//! the framing.

mod peers;
mod rtu;
mod tcp;

use std::io;
use std::time::Duration;

use tokio::time::Instant;

use self::peers::Peers;
use super::Line;
use crate::model::Fault;
use crate::profile::Purpose;
use crate::rtu::{Echo, Frame, Outcome, Overdue, Request, Seed, Shape};

/// The time that devices get to act on a broadcast.
const TURNAROUND: Duration = Duration::from_millis(100);

/// Who a request is for.
#[derive(Debug, Clone, Copy)]
pub struct Target {
    pub address: u8,
    pub seed: Seed,
}

impl Target {
    pub fn standard(address: u8) -> Self {
        Self {
            address,
            seed: Seed::STANDARD,
        }
    }

    fn frame(self, request: &Request) -> Frame {
        Frame::of_request(self.address, request, self.seed)
    }
}

/// It outlasts a reopening of its line, since an answer may still be on its way.
#[derive(Default)]
pub struct Transport {
    pub peers: Peers,
    pub echo: Echo,
    overdue: Overdue,
    transactions: tcp::Transactions,
}

impl Transport {
    /// Whether an answer that timed out may still come.
    pub fn has_overdue(&mut self, now: Instant) -> bool {
        self.overdue.lapse(now);
        !self.overdue.is_empty()
    }

    /// When this request can be sent without a late answer being taken for its own, if that is not
    /// now.
    pub fn clear_at(&self, target: Target, request: &Request) -> Option<Instant> {
        self.overdue
            .clear_at(Shape::of_answer_to(&target.frame(request)))
    }

    /// When a device may be asked again after this outcome. If an exception may have been another
    /// request's, the next one would be in doubt too, until no answer is overdue.
    pub fn pause_after(&self, outcome: &Outcome) -> Option<Instant> {
        self.overdue
            .all_clear_at()
            .filter(|_| *outcome == Err(Fault::Late))
    }

    /// Hears the line between transactions, until `deadline` or the first frame. Cancel-safe.
    pub async fn idle(&mut self, line: &mut Line, deadline: Instant) -> io::Result<()> {
        if line.is_modbus_tcp {
            self.idle_tcp(line, deadline).await
        } else {
            self.idle_rtu(line, deadline).await
        }
    }

    /// Only a port that is lost is an error.
    pub async fn transact(
        &mut self,
        line: &mut Line,
        target: Target,
        request: &Request,
        purpose: Purpose,
    ) -> io::Result<Outcome> {
        while let Some(ready_at) = self
            .peers
            .ready_at(target.address, purpose)
            .filter(|&at| Instant::now() < at)
        {
            self.idle(line, ready_at).await?;
        }
        let outcome = match line.is_modbus_tcp {
            true => Box::pin(self.transact_tcp(line, target, request, purpose)).await?,
            false => {
                self.transact_rtu(line, &target.frame(request), request, purpose)
                    .await?
            }
        };
        Ok(outcome.inspect_err(|&fault| line.health.count(fault)))
    }

    /// Sends a request that needs no answer.
    pub async fn broadcast(
        &mut self,
        line: &mut Line,
        target: Target,
        request: &Request,
    ) -> io::Result<()> {
        match line.is_modbus_tcp {
            true => self.broadcast_tcp(line, target, request).await,
            false => self.broadcast_rtu(line, &target.frame(request)).await,
        }
    }
}
