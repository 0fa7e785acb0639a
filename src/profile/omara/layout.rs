//! Which blocks of a module belong to which battery.

use std::ops::Range;

use super::{
    ALARMS, BLOCKS_A_CHANNEL, MAX_READ_LEN, MODULE_SETTINGS, READ_SETTINGS, READ_SYSTEM,
    TEMPERATURES, VOLTAGES,
};
use crate::profile::{Registers, Table};
use crate::rtu::Request;

/// Offsets from the first module setting.
const BLOCK_COUNTS: u16 = 0x3;
const MERGED: u16 = 0xF;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Layout {
    counts: [u16; 2],
    pub merged: bool,
    /// Whether the counts are the module's own, and not a guess from what another master reads.
    pub is_reported: bool,
}

impl Layout {
    /// The layout that takes the most reads for these batteries.
    pub fn largest(channels: &[u8]) -> Self {
        Self {
            counts: [BLOCKS_A_CHANNEL; 2],
            merged: channels.contains(&1),
            is_reported: false,
        }
    }

    /// Reads the layout from the registers 0x1500 to 0x150F.
    pub fn of(settings: &[u16]) -> Self {
        let setting = |offset: u16| {
            settings
                .get(usize::from(offset))
                .copied()
                .unwrap_or_default()
        };
        let counts = [setting(BLOCK_COUNTS), setting(BLOCK_COUNTS + 1)];
        Self {
            counts,
            merged: setting(MERGED) == 1,
            is_reported: true,
        }
    }

    /// If the master does not read the block counts, they are guessed from its longest read,
    /// without the empty slots at the end.
    pub fn overheard(registers: &Registers) -> Self {
        let reported =
            [0, 1].map(|channel| registers.word(MODULE_SETTINGS + BLOCK_COUNTS + channel));
        let counts = [0, 1].map(|channel| {
            let read = |array| {
                registers.run(
                    Table::Holding,
                    array + channel * BLOCKS_A_CHANNEL,
                    BLOCKS_A_CHANNEL,
                )
            };
            let in_use = |array| {
                read(array)
                    .iter()
                    .rposition(|&word| word != 0)
                    .map_or(0, |last| last as u16 + 1)
            };
            reported[usize::from(channel)]
                .unwrap_or_else(|| in_use(VOLTAGES).max(in_use(TEMPERATURES)))
        });
        let merged = registers.word(MODULE_SETTINGS + MERGED) == Some(1);
        Self {
            counts,
            merged,
            is_reported: reported.iter().all(Option::is_some),
        }
    }

    /// The runs of register offsets that hold a battery's blocks, or why that channel is no
    /// battery.
    pub fn blocks(self, channel: u8) -> Result<Vec<Range<u16>>, String> {
        let channels = match (channel, self.merged) {
            (1, true) => 0..2,
            (1, false) => 0..1,
            (_, false) => 1..2,
            (_, true) => {
                return Err(
                    "the module has merged both channels into one string, on channel 1".to_owned(),
                );
            }
        };
        let mut runs = Vec::new();
        for index in channels {
            let (first, count) = (index * BLOCKS_A_CHANNEL, self.counts[usize::from(index)]);
            if count > BLOCKS_A_CHANNEL {
                return Err(format!(
                    "the module is set to {count} blocks on a channel of 65; set its cell_count"
                ));
            }
            runs.extend((count > 0).then_some(first..first + count));
        }
        if runs.is_empty() && self.is_reported {
            return Err(format!(
                "the module is set to 0 blocks on channel {channel}; set its cell_count"
            ));
        }
        Ok(runs)
    }

    /// The fewest reads that cover a battery's blocks. None spans the two channels.
    pub fn reads(self, channel: u8) -> Vec<Request> {
        let mut reads = Vec::new();
        for run in self.blocks(channel).unwrap_or_default() {
            for array in [TEMPERATURES, VOLTAGES, ALARMS] {
                let read = |first: u16| {
                    Request::ReadHoldingRegisters(array + first, MAX_READ_LEN.min(run.end - first))
                };
                reads.extend(run.clone().step_by(MAX_READ_LEN.into()).map(read));
            }
        }
        reads
    }

    /// Every read of a poll of these batteries, with the settings.
    pub fn poll(self, channels: &[u8]) -> Vec<Request> {
        [READ_SETTINGS, READ_SYSTEM]
            .into_iter()
            .chain(channels.iter().flat_map(|&channel| self.reads(channel)))
            .collect()
    }
}
