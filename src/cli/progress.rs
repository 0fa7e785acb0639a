//! A progress bar on stderr: redrawn on a terminal, and a line for each tenth elsewhere.

use std::io::{IsTerminal, stderr};

use super::failure::tell;

const WIDTH: usize = 30;
const ERASE_LINE: &str = "\r\x1b[K";

pub fn show(done: usize, total: usize) {
    let filled = done.min(total) * WIDTH / total.max(1);
    let bar = format!("[{:WIDTH$}] {done}/{total}", "#".repeat(filled));
    if stderr().is_terminal() {
        tell(format_args!("{ERASE_LINE}{bar}"));
    } else if done * 10 / total.max(1) != done.saturating_sub(1) * 10 / total.max(1) {
        tell(format_args!("{bar}\n"));
    }
}

/// Erases the bar, so that other output can be printed.
pub fn clear() {
    if stderr().is_terminal() {
        tell(ERASE_LINE);
    }
}
