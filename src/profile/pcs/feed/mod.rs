//! What the gateway writes to a PCS when it plays the BMS.
//!
//! The rule is: no limit is above zero unless every condition for it is known to hold.
//! [`FeedPolicy`] decides that from the source's readings, and [`FeedBlock`] puts the decision into
//! registers.

mod policy;
mod registers;
mod rules;

pub use policy::{FeedPolicy, MAX_READING_AGE};
pub use registers::FeedBlock;
pub use rules::{FeedRules, TemperatureWindow};

#[cfg(test)]
mod tests;
