//! What to ask a device next, and what its registers mean. No I/O.

mod driver;
pub mod file;
pub mod omara;
pub mod pcs;
mod registers;
mod rounds;
mod serial;
mod setting;
mod tap;
pub mod tower;

use std::fmt;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub use driver::{Driver, NextRequest, NoReading, Observer, Poll, Progress, Purpose, Report};
pub use registers::{Addressing, Registers, Table};
pub use setting::{Catalog, Effect, Scope, Setting};

use crate::model::{AlarmCode, Fault, FullScale, Quantity};
use crate::rtu::{Dialect, Parity, Request, Seed, Timing};

/// The kinds of device that need code. A new one is a folder, its `mod` line and an entry here.
pub static CODED_PROFILES: LazyLock<Vec<Arc<Profile>>> = LazyLock::new(|| {
    [&tower::PROFILE, &omara::PROFILE, &pcs::PROFILE]
        .map(|profile| Arc::clone(profile))
        .into()
});

/// What may be heard on a line. A line can carry devices that are not in the config, so this covers
/// every profile.
pub static DIALECT: LazyLock<Dialect> = LazyLock::new(|| {
    CODED_PROFILES
        .iter()
        .map(|profile| &profile.dialect)
        .fold(Dialect::default(), Dialect::merged_with)
});

/// Where the gateway stands on a line.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Master,
    Slave,
    Listen,
}

impl Role {
    pub const ALL: [Self; 3] = [Self::Master, Self::Slave, Self::Listen];

    pub fn key(self) -> &'static str {
        match self {
            Self::Master => "master",
            Self::Slave => "slave",
            Self::Listen => "listen",
        }
    }
}

/// A config key that only one profile has. It is also a flag of the commands that read a device.
#[derive(Debug)]
pub struct ProfileOption {
    pub key: &'static str,
    /// The default comes first.
    pub values: &'static [&'static str],
    pub meaning: &'static str,
}

/// How a device's serial port is set when it leaves the factory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct LineSettings {
    pub baud: u32,
    pub parity: Parity,
    pub stop_bits: u8,
}

impl LineSettings {
    pub const DEFAULT: Self = Self {
        baud: Timing::DEFAULT.baud,
        parity: Timing::DEFAULT.parity,
        stop_bits: Timing::DEFAULT.stop_bits,
    };
}

#[derive(Debug)]
pub struct Profile {
    pub name: String,
    pub title: String,
    /// What it calls the parts whose voltages it lists, such as "cell".
    pub cell_noun: &'static str,
    /// How many batteries one device holds.
    pub channels: u8,
    pub roles: &'static [Role],
    pub options: &'static [ProfileOption],
    /// What its readings can have.
    pub quantities: Vec<Quantity>,
    pub alarm_codes: Vec<AlarmCode>,
    pub full_scale: FullScale,
    /// The least time between the starts of two requests.
    pub spacing: Duration,
    /// The default `stale_after` when the gateway is not the master, if the protocol names one.
    pub silence_limit: Option<Duration>,
    /// The least time from the end of an answer to the next request.
    pub pause: Duration,
    pub line: LineSettings,
    pub addressing: Addressing,
    /// What its file says. A coded profile has none.
    pub map: Option<Arc<file::Map>>,
    /// What its exception codes mean, from code 1.
    pub exceptions: &'static [&'static str],
    pub settings: Option<&'static Catalog>,
    /// Whether it reports the SOC and protection state that driving a PCS needs.
    pub can_feed: bool,
    pub dialect: Dialect,
    pub protocol: Box<dyn Protocol>,
}

/// How a kind of device is found, asked and understood.
pub trait Protocol: fmt::Debug + Send + Sync {
    /// The CRC seeds to try, in order.
    fn seeds(&self, _setup: &Setup) -> Vec<Seed> {
        vec![Seed::STANDARD]
    }

    /// The requests of its longest poll.
    fn longest_poll(&self, setup: &Setup) -> Vec<Request>;

    /// How strongly a request, and the registers that answered it, point to this kind of device. It
    /// is 0 for not at all, and for a profile that only a whole reading tells from the others.
    fn resemblance(&self, _request: &Request, _answer: &[u16]) -> u8 {
        0
    }

    /// The reads that find it on a line.
    fn probes(&self) -> Vec<Request>;

    /// Whether these registers, read by one of the probes, can be this kind of device's.
    fn is_probe_answer(&self, _words: &[u16]) -> bool {
        true
    }

    fn driver(&self, setup: &Setup) -> Box<dyn Driver>;

    fn observer(&self, setup: &Setup) -> Box<dyn Observer>;
}

/// A file that is read again gives an equal profile, unless it has changed.
impl PartialEq for Profile {
    fn eq(&self, other: &Self) -> bool {
        let [own, others] =
            [self, other].map(|it| (&it.name, it.map.as_ref().map(|map| &map.text)));
        own == others
    }
}

impl Profile {
    /// What to write for `profile` in a config.
    pub fn reference(&self) -> String {
        self.map
            .as_ref()
            .map_or_else(|| self.name.clone(), |map| map.reference())
    }

    /// The profile whose settings `get` and `set` work on, and those settings.
    pub fn with_settings() -> Option<(Arc<Self>, &'static Catalog)> {
        CODED_PROFILES
            .iter()
            .find_map(|profile| Some((Arc::clone(profile), profile.settings?)))
    }

    /// The coded profile that an exchange points to most, with the strength of that.
    pub fn resembling(request: &Request, answer: &[u16]) -> Option<(Arc<Self>, u8)> {
        let scored = CODED_PROFILES.iter().map(|profile| {
            (
                Arc::clone(profile),
                profile.protocol.resemblance(request, answer),
            )
        });
        scored
            .filter(|&(_, score)| score > 0)
            .max_by_key(|&(_, score)| score)
    }

    /// Whether a master writes its values to this kind of device, as a BMS or a feed does.
    pub fn is_written_to(&self) -> bool {
        self.roles.contains(&Role::Slave)
    }

    /// A fault in words, with the maker's own meaning of an exception.
    pub fn explain(&self, fault: Fault) -> String {
        let meaning = match fault {
            Fault::Exception(code) => self.exceptions.get(usize::from(code).wrapping_sub(1)),
            _ => None,
        };
        meaning
            .filter(|text| !text.is_empty())
            .map_or_else(|| fault.to_string(), |text| format!("{fault}: {text}"))
    }
}

/// The key and the value of each [`ProfileOption`] that is set.
pub type Options = Vec<(&'static str, &'static str)>;

/// How one device is configured.
#[derive(Debug, Clone, Default)]
pub struct Setup {
    /// The channels that are batteries, counting from 1.
    pub channels: Vec<u8>,
    pub options: Options,
    /// How long an overheard value counts.
    pub stale_after: Duration,
    /// For each channel that is written to. A channel that is not listed has the defaults.
    pub lifetimes: Vec<(u8, Lifetimes)>,
}

/// How long the registers that a master writes count, if it does not write them again.
#[derive(Debug, Clone, Copy)]
pub struct Lifetimes {
    /// This is also how long the battery stays online without any write.
    pub status: Duration,
    pub values: Duration,
}

impl Lifetimes {
    const DEFAULT_VALUES: Duration = Duration::from_secs(60);

    pub fn new(stale_after: Duration, values_stale_after: Option<Duration>) -> Self {
        Self {
            status: stale_after,
            values: values_stale_after.unwrap_or(Self::DEFAULT_VALUES.max(stale_after)),
        }
    }
}

impl Setup {
    /// Every channel of a device, with the default options.
    pub fn whole(profile: &Profile, stale_after: Duration) -> Self {
        Self {
            channels: (1..=profile.channels).collect(),
            stale_after,
            ..Self::default()
        }
    }

    pub fn lifetimes_of(&self, channel: u8) -> Lifetimes {
        let own = self.lifetimes.iter().find(|&&(own, _)| own == channel);
        own.map_or(Lifetimes::new(self.stale_after, None), |&(_, lifetimes)| {
            lifetimes
        })
    }

    /// Each option once and in order, however many of the device's batteries repeat it.
    pub fn chosen_options(&self) -> Options {
        std::collections::BTreeSet::from_iter(self.options.iter().copied())
            .into_iter()
            .collect()
    }

    pub fn option(&self, key: &str) -> Option<&'static str> {
        self.options
            .iter()
            .find(|(name, _)| *name == key)
            .map(|&(_, value)| value)
    }
}

/// The codes of the Modbus specification that these devices use.
const STANDARD_EXCEPTIONS: &[&str] = &[
    "unknown function",
    "invalid address or length",
    "invalid value",
    "device failure",
    "",
    "device busy",
];

#[cfg(test)]
mod tests;
