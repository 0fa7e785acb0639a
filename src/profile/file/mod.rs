//! A profile that a file describes. `config::profiles` reads the file into a [`Map`], and this
//! module does what the map says.

mod alarms;
mod decode;
mod driver;
mod field;
mod listen;

use std::collections::BTreeSet;
use std::ops::{Range, RangeInclusive};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

pub use self::alarms::{AlarmGroup, Sign, When};
pub use self::field::{Field, Type};
use super::tap::Tap;
use super::{
    Addressing, Driver, LineSettings, Observer, Profile, Protocol, Role, STANDARD_EXCEPTIONS,
    Setup, Table,
};
use crate::model::{AlarmCode, FullScale, Quantity};
use crate::rtu::{Dialect, Request};

/// SunSpec shows this many amperes in steps of 0.1 A.
const MAX_FULL_SCALE_AMPERES: f64 = 3276.7;

/// All that a profile file says.
#[derive(Debug)]
pub struct Map {
    /// The file itself.
    pub text: String,
    /// A built-in profile has none.
    pub path: Option<PathBuf>,
    pub name: String,
    pub title: String,
    pub line: LineSettings,
    pub pause: Duration,
    pub addressing: Addressing,
    pub maps_every_protection: bool,
    /// The voltages that this kind of battery can have, even when it is damaged.
    pub volts: RangeInclusive<f64>,
    pub max_cell_volts: f64,
    /// There is at least one that is in every poll, and those come first.
    pub reads: Vec<Read>,
    pub values: Vec<(Quantity, Field)>,
    pub cell_count: Option<CellCount>,
    pub cell_voltages: Option<Cells>,
    pub cell_temperatures: Option<Cells>,
    /// Temperature sensors among the cells.
    pub probes: Vec<Field>,
    pub serials: Vec<Field>,
    pub alarms: Vec<AlarmGroup>,
}

#[derive(Debug, Clone)]
pub struct Read {
    pub request: Request,
    pub table: Table,
    /// It counts registers, even if the device's addresses count bytes.
    pub start: u16,
    pub count: u16,
    /// A rare read is made this often, and not in every poll.
    pub every: Option<Duration>,
}

#[derive(Debug, Clone)]
pub struct CellCount {
    pub field: Field,
    /// The field has one bit for each cell that is there, and is no number.
    pub has_bit_per_cell: bool,
}

#[derive(Debug, Clone)]
pub struct Cells {
    pub field: Field,
    /// What the slots behind the last cell hold, if no field gives the count.
    pub unused: Vec<u64>,
}

impl Read {
    pub fn places(&self) -> Range<usize> {
        usize::from(self.start)..usize::from(self.start) + usize::from(self.count)
    }

    pub fn covers(&self, table: Table, place: usize) -> bool {
        self.table == table && self.places().contains(&place)
    }
}

impl Map {
    pub fn into_profile(self) -> Profile {
        let map = Arc::new(self);
        Profile {
            name: map.name.clone(),
            title: map.title.clone(),
            cell_noun: "cell",
            channels: 1,
            roles: &[Role::Master, Role::Listen],
            options: &[],
            quantities: map.quantities(),
            alarm_codes: map.alarm_codes(),
            full_scale: map.full_scale(),
            spacing: Duration::ZERO,
            pause: map.pause,
            line: map.line,
            addressing: map.addressing,
            silence_limit: None,
            exceptions: STANDARD_EXCEPTIONS,
            settings: None,
            can_feed: map.maps_every_protection,
            dialect: Dialect::default(),
            protocol: Box::new(FileProtocol(Arc::clone(&map))),
            map: Some(map),
        }
    }

    /// What to write for `profile` in a config.
    pub fn reference(&self) -> String {
        self.path
            .as_ref()
            .map_or_else(|| self.name.clone(), |path| path.display().to_string())
    }

    pub fn field(&self, quantity: Quantity) -> Option<&Field> {
        self.fields(quantity).next()
    }

    /// The quantity is the sum of these.
    fn fields(&self, quantity: Quantity) -> impl Iterator<Item = &Field> {
        self.values
            .iter()
            .filter(move |(own, _)| *own == quantity)
            .map(|(_, field)| field)
    }

    fn quantities(&self) -> Vec<Quantity> {
        let is_derived = |quantity| match quantity {
            Quantity::Power => self
                .field(Quantity::Voltage)
                .and(self.field(Quantity::Current))
                .is_some(),
            Quantity::CellCount => self.cell_count.is_some() || self.cell_voltages.is_some(),
            Quantity::CellVoltageMin | Quantity::CellVoltageMax => self.cell_voltages.is_some(),
            Quantity::CellTemperatureMin | Quantity::CellTemperatureMax => {
                self.cell_temperatures.is_some() || !self.probes.is_empty()
            }
            _ => false,
        };
        Quantity::ALL
            .iter()
            .copied()
            .filter(|&it| self.field(it).is_some() || is_derived(it))
            .collect()
    }

    fn alarm_codes(&self) -> Vec<AlarmCode> {
        let signs = self.alarms.iter().flat_map(|group| &group.signs);
        let listed = signs.filter_map(|sign| Some(sign.alarm.as_ref()?.code));
        let unlisted = self
            .alarms
            .iter()
            .map(|group| AlarmGroup::other_code(group.level));
        BTreeSet::from_iter(listed.chain(unlisted))
            .into_iter()
            .collect()
    }

    fn full_scale(&self) -> FullScale {
        let largest = |field: &Field| match field.kind {
            Type::Float => f64::MAX,
            kind => {
                field.scale.abs()
                    * (kind.all_bits() >> usize::from(matches!(kind, Type::Signed(_)))) as f64
            }
        };
        let amperes = self
            .field(Quantity::Current)
            .map_or(f64::MAX, largest)
            .min(MAX_FULL_SCALE_AMPERES);
        let volts = *self.volts.end();
        FullScale {
            volts,
            cell_volts: 65.0,
            amperes,
            watts: volts * amperes,
        }
    }
}

#[derive(Debug)]
struct FileProtocol(Arc<Map>);

impl Protocol for FileProtocol {
    fn longest_poll(&self, _setup: &Setup) -> Vec<Request> {
        let usual = self.0.reads.iter().filter(|read| read.every.is_none());
        usual.map(|read| read.request.clone()).collect()
    }

    fn probes(&self) -> Vec<Request> {
        Vec::from_iter(self.0.reads.first().map(|read| read.request.clone()))
    }

    fn driver(&self, _setup: &Setup) -> Box<dyn Driver> {
        Box::new(driver::FileDriver::new(Arc::clone(&self.0)))
    }

    fn observer(&self, setup: &Setup) -> Box<dyn Observer> {
        Box::new(Tap::new(listen::FileTap::new(Arc::clone(&self.0)), setup))
    }
}

#[cfg(test)]
mod tests;
