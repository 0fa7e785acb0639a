//! The battery, its alarms and events, and the table of its quantities. No I/O.

mod alarm;
mod decimal;
mod description;
mod event;
mod fault;
mod finding;
mod plausibility;
mod quantity;
mod reading;
mod record;
mod sample;
mod totals;

pub use alarm::{Alarm, AlarmCode, Level};
pub use decimal::Decimal;
pub use description::{Chemistry, Description, FullScale, Nameplate};
pub use event::{Event, EventKind, FeedTarget};
pub use fault::Fault;
pub use finding::{Figures, Finding, FindingCode};
pub use plausibility::{Doubts, MaxVolts, is_possible_temperature};
pub use quantity::{Quantity, Spec, Unit};
pub use reading::{Part, Reading, Status, numbered};
pub use record::{CurvePoint, Direction, Ending, Record};
pub use sample::{Sample, Timestamp};
pub use totals::{Amount, Totals};

/// The most cells that any device reports one by one.
pub const MAX_CELLS: usize = 130;
/// The longest serial that a profile may produce, in ASCII characters.
pub const MAX_SERIAL_LEN: usize = 64;
