//! What became of each cell of a write that stopped part-way.

use super::value::CommandError;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CellWrite {
    /// It reads back with the new value, or was acknowledged and could not be read back.
    Written,
    NotWritten,
    /// It was sent, but neither acknowledged nor read back.
    Unknown,
}

/// `cells` starts at cell 1, and ends with the last cell that was tried.
pub fn stopped(cause: &str, cells: &[CellWrite]) -> CommandError {
    let with = |wanted| {
        (1..)
            .zip(cells)
            .filter(|&(_, &state)| state == wanted)
            .map(|(cell, _)| cell)
            .collect::<Vec<_>>()
    };
    let (written, unknown) = (with(CellWrite::Written), with(CellWrite::Unknown));
    let mut message = format!("{cause}; written: {}", in_words(&written));
    if !unknown.is_empty() {
        message += &format!("; may have been written: {}", in_words(&unknown));
    }
    CommandError {
        message,
        written: Some(written),
    }
}

/// As in `cells 1-3, 5`.
fn in_words(cells: &[usize]) -> String {
    let run = |run: &[usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    let runs: Vec<_> = cells.chunk_by(|a, b| a + 1 == *b).map(run).collect();
    match cells.len() {
        0 => "no cell".to_owned(),
        1 => format!("cell {}", runs.join(", ")),
        _ => format!("cells {}", runs.join(", ")),
    }
}

#[test]
fn the_cells_are_listed_in_runs() {
    use CellWrite::*;
    let error = stopped(
        "no answer",
        &[Written, Written, Written, NotWritten, Written, Unknown],
    );
    assert_eq!(
        error.message,
        "no answer; written: cells 1-3, 5; may have been written: cell 6"
    );
    assert_eq!(error.written, Some(vec![1, 2, 3, 5]));
}
