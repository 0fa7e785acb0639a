//! The result of one check.

use crate::model::{Figures, Finding};

/// What a check says about one cell or battery.
pub struct Verdict {
    pub finding: Finding,
    /// How far it is towards the finding: 0 is healthy, and 1 is the limit.
    pub level: f64,
}

impl Verdict {
    pub fn new(level: f64, cell: Option<u16>, figures: Figures) -> Self {
        Self {
            finding: Finding { figures, cell },
            level,
        }
    }
}
