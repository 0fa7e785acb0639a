//! What a line can carry: how long polls take, and so when a reading is stale.

use std::time::Duration;

use super::{Battery, Device, Port};
use crate::profile::Role;
use crate::rtu::Request;

const MIN_STALE_AFTER: Duration = Duration::from_secs(5);
const CYCLES_UNTIL_STALE: u32 = 3;

impl Device {
    pub fn longest_poll(&self) -> Vec<Request> {
        self.profile.protocol.longest_poll(&self.setup)
    }
}

impl Port {
    /// The time from one poll of `device` to the next, if a poll is `requests`.
    pub fn cycle(&self, device: &Device, requests: &[Request]) -> Duration {
        let round = self
            .devices
            .iter()
            .map(|other| self.wire_time(&other.longest_poll()))
            .sum::<Duration>();
        self.poll_time(device, requests)
            .max(round + self.feed_time())
            .max(device.poll_interval.unwrap_or_default())
    }

    pub fn default_stale_after(&self, device: &Device, requests: &[Request]) -> Duration {
        let limit = device
            .profile
            .silence_limit
            .filter(|_| self.role != Role::Master);
        limit.unwrap_or_else(|| {
            (self.cycle(device, requests) * CYCLES_UNTIL_STALE).max(MIN_STALE_AFTER)
        })
    }

    /// A battery's `stale_after` until its device has said how many cells it has.
    pub fn longest_stale_after(&self, battery: &Battery) -> Duration {
        let device = &self.devices[battery.device];
        battery
            .stale_after
            .unwrap_or_else(|| self.default_stale_after(device, &device.longest_poll()))
    }

    pub fn longest_cycle(&self, device: &Device) -> Duration {
        self.cycle(device, &device.longest_poll())
    }

    /// How old a reading is just before the next one replaces it. Its age counts from the start of
    /// its poll.
    pub(super) fn oldest_reading(&self, device: &Device) -> Duration {
        self.longest_cycle(device) + self.poll_time(device, &device.longest_poll())
    }

    /// The share of the line's time that the poll rates ask for. A poll at `"0s"` takes what is
    /// left, and asks for none.
    pub fn load(&self) -> f64 {
        let share = |device: &Device| {
            let (requests, interval) = (
                device.longest_poll(),
                device.poll_interval.filter(|i| !i.is_zero())?,
            );
            let paced = device.profile.spacing.max(device.profile.pause) * requests.len() as u32;
            Some(
                self.wire_time(&requests)
                    .div_duration_f64(interval.max(paced)),
            )
        };
        self.devices.iter().filter_map(share).sum::<f64>() + self.feed_time().as_secs_f64()
    }

    pub(super) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.role != Role::Master {
            return warnings;
        }
        if self.load() > 1.0 {
            warnings.push(format!(
                "{} cannot carry its poll rates, which need {:.0}% of the line, so polls will be slower; \
                 raise poll_interval or baud, or use more ports",
                self.line.path,
                self.load() * 100.0
            ));
        }
        for battery in &self.batteries {
            let (name, device) = (&battery.name, &self.devices[battery.device]);
            let cycle = self.longest_cycle(device);
            let too_fast = |interval: Duration| !interval.is_zero() && interval < cycle;
            let seconds = cycle.as_secs_f64();
            let is_paced = !(device.profile.spacing + device.profile.pause).is_zero();
            if is_paced && battery.poll_interval.is_some_and(too_fast) {
                warnings.push(format!(
                    "{name} cannot be polled at its poll_interval: the device paces its requests, so a poll takes up to {seconds:.1} s"
                ));
            }
            if battery
                .stale_after
                .is_some_and(|stale_after| stale_after <= self.oldest_reading(device))
            {
                warnings.push(format!(
                    "{name} may go offline between polls, since its reading can be {:.1} s old; raise its stale_after",
                    self.oldest_reading(device).as_secs_f64()
                ));
            }
        }
        warnings
    }

    fn wire_time(&self, requests: &[Request]) -> Duration {
        requests
            .iter()
            .map(|request| self.line.timing.transaction_time(request))
            .sum()
    }

    fn poll_time(&self, device: &Device, requests: &[Request]) -> Duration {
        requests
            .iter()
            .map(|request| {
                self.line
                    .timing
                    .transaction_time(request)
                    .saturating_add(device.profile.pause)
                    .max(device.profile.spacing)
            })
            .sum()
    }

    /// How much of each second the feeds take on the line.
    fn feed_time(&self) -> Duration {
        self.wire_time(&[Request::WriteMultipleRegisters(0, vec![0; 16].into())])
            * self.feeds.len() as u32
    }
}
