//! What a port is to serve, and how a running port gets a new version of that.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::feeder::Feed;
use super::line::{Line, Reopen};
use super::sink::Sink;
use crate::config;
use crate::hub::Battery;

/// It stays the same across reloads while the device keeps its address, its profile and its
/// options.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct DeviceId(pub(super) u64);

pub struct Plan {
    pub config: Arc<config::Port>,
    /// In the order of the config's devices.
    pub devices: Vec<(DeviceId, Sink)>,
    pub feeds: Vec<Feed>,
    pub batteries: Vec<Arc<Battery>>,
    /// The batteries whose last reading was made under other settings, and so no longer counts.
    pub outdated: Vec<Arc<Battery>>,
    /// A new device's first poll waits for this share of its interval, so that the ports do not all
    /// finish at once.
    pub phase: f64,
}

/// Ports that poll together share their wake-ups, which saves up to two thirds of a poll's CPU time.
/// The larger the group, the longer its readings wait for each other: about a millisecond at this size.
const PORTS_THAT_POLL_TOGETHER: usize = 24;

/// The [`Plan::phase`] of one among `count` ports.
pub fn phase(index: usize, count: usize) -> f64 {
    (index - index % PORTS_THAT_POLL_TOGETHER) as f64 / count as f64
}

/// The next plan, which the port takes between two transactions.
#[derive(Default)]
pub struct Inbox {
    plan: Mutex<Option<Plan>>,
    /// Wakes the port for a new plan, and for news from a feed's source.
    pub wake: Arc<Notify>,
}

impl Inbox {
    pub fn put(&self, mut plan: Plan) {
        let mut slot = self.plan.lock();
        plan.outdated
            .extend(slot.take().into_iter().flat_map(|skipped| skipped.outdated));
        *slot = Some(plan);
        self.wake.notify_one();
    }

    pub fn has_plan(&self) -> bool {
        self.plan.lock().is_some()
    }

    pub fn take(&self) -> Option<Plan> {
        self.plan.lock().take()
    }
}

/// Why a port stops serving a line that is still open.
pub enum Break {
    Shutdown,
    NewPlan,
    Reopen(Reopen),
}

impl Break {
    pub fn due(line: &Line, inbox: &Inbox) -> Option<Self> {
        inbox
            .has_plan()
            .then_some(Self::NewPlan)
            .or_else(|| line.needs_reopening().map(Self::Reopen))
    }
}
