//! Where one device's readings go: to its batteries in the hub, and to the memory that serves its
//! own map.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::hub::{Battery, PortHealth};
use crate::profile::{NoReading, Profile, Registers, Report};

#[derive(Debug, Default)]
pub struct Memory {
    pub registers: Registers,
    pub stale_after: Duration,
}

pub struct Outlet {
    pub channel: u8,
    pub battery: Arc<Battery>,
    pub current_scale: f64,
    pub stale_after: Option<Duration>,
}

pub struct Sink {
    pub profile: Arc<Profile>,
    pub health: Arc<PortHealth>,
    pub outlets: Vec<Outlet>,
    /// `None` unless the device's own map is served.
    pub memory: Option<Arc<Mutex<Memory>>>,
    /// The `stale_after` of the batteries whose config sets none.
    pub default_stale_after: Duration,
}

impl Sink {
    pub fn publish(&self, reports: Vec<Report>) {
        for Report {
            channel,
            read_at,
            reading,
        } in reports
        {
            let Some(outlet) = self.outlets.iter().find(|outlet| outlet.channel == channel) else {
                continue;
            };
            let battery = &outlet.battery;
            match reading {
                Ok(reading) => {
                    battery.publish(
                        reading.calibrated(outlet.current_scale),
                        read_at,
                        self.stale_after(outlet),
                    );
                }
                Err(NoReading::Failed(fault)) => {
                    battery.report_trouble(self.profile.explain(fault))
                }
                Err(NoReading::FaultSignal) => battery.signal_fault(),
                Err(reason) => {
                    if let NoReading::Impossible {
                        signals_fault: true,
                        ..
                    } = reason
                    {
                        battery.signal_fault();
                    }
                    battery.withdraw(reason.to_string());
                }
            }
        }
    }

    /// Another device has taken this one's place.
    pub fn retire(&self) {
        self.remember(Registers::default);
        self.outlets
            .iter()
            .for_each(|outlet| outlet.battery.retire());
    }

    pub fn remember(&self, registers: impl FnOnce() -> Registers) {
        if let Some(memory) = &self.memory {
            *memory.lock() = Memory {
                registers: registers(),
                stale_after: self.shortest_stale_after(),
            };
        }
    }

    pub fn report_trouble(&self, trouble: &str) {
        let trouble = self.health.with_warning(trouble);
        self.outlets
            .iter()
            .for_each(|outlet| outlet.battery.report_trouble(trouble.clone()));
    }

    pub fn shortest_stale_after(&self) -> Duration {
        self.outlets
            .iter()
            .map(|outlet| self.stale_after(outlet))
            .min()
            .unwrap_or_default()
    }

    fn stale_after(&self, outlet: &Outlet) -> Duration {
        outlet.stale_after.unwrap_or(self.default_stale_after)
    }
}
