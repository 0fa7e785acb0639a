//! The simulated device on each port of `site.toml`.

use std::time::Duration;

use crate::sim::{Model, Options};

pub struct Line {
    pub model: Model,
    /// How many seconds a pack stays in its slot. With 0 it stays for ever.
    stay_s: u64,
    weak_cell: Option<usize>,
    /// In the simulated past, a charge and a discharge together take this many hours.
    pub cycle_hours: u32,
    /// In the simulated past, packs came and went in this slot.
    pub had_other_packs: bool,
}

const USUAL: Line = Line {
    model: Model::Tower,
    stay_s: 0,
    weak_cell: None,
    cycle_hours: 3,
    had_other_packs: false,
};

pub const LINES: [Line; 6] = [
    Line {
        had_other_packs: true,
        ..USUAL
    },
    Line {
        had_other_packs: true,
        stay_s: 50,
        ..USUAL
    },
    Line {
        weak_cell: Some(11),
        ..USUAL
    },
    Line {
        model: Model::Omara,
        weak_cell: Some(17),
        cycle_hours: 24,
        ..USUAL
    },
    Line {
        model: Model::Bms,
        cycle_hours: 4,
        ..USUAL
    },
    Line {
        model: Model::Pcs,
        ..USUAL
    },
];

impl Line {
    pub fn options(&self) -> Options {
        let mut options = Options::default();
        options.tower.swap_every = Some(Duration::from_secs(self.stay_s));
        options.omara.omara_crc = true;
        options.traits.weak_cell = self.weak_cell;
        options
    }
}
