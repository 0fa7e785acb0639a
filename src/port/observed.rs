//! A device that another master talks to, on a `listen` or `slave` port.

use std::io;
use std::sync::Arc;

use tokio::time::Instant;

use super::Line;
use super::plan::{DeviceId, Plan};
use super::sink::Sink;
use crate::config;
use crate::profile::{Observer, Profile, Registers, Report};
use crate::rtu::{Frame, Seed, is_broadcast};

const CACHED: &str =
    "bytes came faster than the wire can carry them, so they were old; if this goes on, check baud";

/// What a listener and a slave do between two frames. Returns whether bytes were dropped.
pub fn tend(devices: &mut [ObservedDevice], line: &mut Line) -> io::Result<bool> {
    line.check_device()?;
    let burst_began_at = line.take_dropped_cache();
    for device in devices {
        device.flush_if_due(Instant::now());
        if let Some(began_at) = burst_began_at {
            device.void_since(began_at);
        }
    }
    Ok(burst_began_at.is_some())
}

pub struct ObservedDevice {
    id: DeviceId,
    pub profile: Arc<Profile>,
    pub address: u8,
    pub seeds: Vec<Seed>,
    pub observer: Box<dyn Observer>,
    pub sink: Sink,
    /// When the observer was last told something.
    observed_at: Option<Instant>,
}

impl ObservedDevice {
    /// The devices of a plan. One that is among `old` keeps what has been heard of it.
    pub fn all_of(plan: Plan, mut old: Vec<Self>) -> Vec<Self> {
        let keep_or_add = |(
            (id, sink),
            config::Device {
                profile,
                address,
                setup,
                ..
            },
        ): ((DeviceId, Sink), &config::Device)| {
            let Some(mut kept) = old.extract_if(.., |device| device.id == id).next() else {
                let (seeds, observer) = (
                    profile.protocol.seeds(setup),
                    profile.protocol.observer(setup),
                );
                return Self {
                    id,
                    profile: Arc::clone(profile),
                    address: *address,
                    seeds,
                    observer,
                    sink,
                    observed_at: None,
                };
            };
            kept.observer.reconfigure(setup);
            Self { sink, ..kept }
        };
        plan.devices
            .into_iter()
            .zip(&plan.config.devices)
            .map(keep_or_add)
            .collect()
    }

    pub fn is_addressed_by(&self, frame: &Frame) -> bool {
        (frame.address() == self.address || is_broadcast(frame.address()))
            && self.seeds.contains(&frame.seed())
    }

    /// The first frames of a burst may have been believed before its speed showed.
    fn void_since(&mut self, burst_began_at: Instant) {
        self.sink.report_trouble(CACHED);
        if self
            .observed_at
            .take_if(|at| *at >= burst_began_at)
            .is_some()
        {
            self.observer.forget();
            self.sink.remember(Registers::default);
            self.sink
                .outlets
                .iter()
                .for_each(|outlet| outlet.battery.withdraw(CACHED.to_owned()));
        }
    }

    fn flush_if_due(&mut self, now: Instant) {
        if self.observer.flush_at().is_some_and(|at| at <= now) {
            self.observe(|observer| observer.flush(now));
        }
    }

    /// Publishes all pending readings and expiries at once, since the port is closed and nothing
    /// more will be heard.
    pub fn flush_all(&mut self) {
        while let Some(at) = self.observer.flush_at() {
            self.observe(|observer| observer.flush(at));
        }
    }

    /// Calls the observer, and publishes the reports that it returns.
    pub fn observe(&mut self, tell: impl FnOnce(&mut dyn Observer) -> Vec<Report>) {
        self.observed_at = Some(Instant::now());
        let reports = tell(&mut *self.observer);
        self.sink.remember(|| self.observer.registers());
        self.sink.publish(reports);
    }
}
