//! Finding out what is on a line: by listening, by asking, or from a log.

mod explain;
mod fit;
mod framing;
mod hexlog;
mod mbap;
mod overhear;
mod probe;
mod render;
mod scan;
mod transcript;

pub use explain::{Decoding, explain};
pub use probe::Finding;
pub use render::{config_for, table};
pub use scan::{Scan, Search, Step};

#[cfg(test)]
mod tests;
