//! Reads a file of any size line by line, and shows the progress.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use crate::cli::failure::Failure;
use crate::cli::progress;

pub const MAX_LINE_BYTES: usize = 1 << 20;
/// A smaller file is done before a bar could be seen.
const BYTES_FOR_A_BAR: u64 = 1 << 20;

pub struct Input {
    pub name: String,
    /// The number of the last line that was read.
    pub line_number: u64,
    reader: Box<dyn BufRead>,
    size: u64,
    done: u64,
    percent: usize,
    line: Vec<u8>,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self, Failure> {
        let is_stdin = path.as_os_str() == "-";
        let name = if is_stdin {
            "stdin".to_owned()
        } else {
            path.display().to_string()
        };
        let unreadable = |error| Failure::Usage(format!("cannot read {name}: {error}"));
        let (mut reader, size): (Box<dyn BufRead>, u64) = if is_stdin {
            (Box::new(io::stdin().lock()), 0)
        } else {
            let file = File::open(path).map_err(unreadable)?;
            let size = file.metadata().map_err(unreadable)?.len();
            (Box::new(BufReader::with_capacity(1 << 16, file)), size)
        };
        let advice = match reader.fill_buf().map_err(unreadable)? {
            [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..] | [b'{', 0, ..] | [0, b'{', ..] => {
                "is in UTF-16; save it as UTF-8"
            }
            [0x1F, 0x8B, ..] | [b'P', b'K', 3, 4, ..] => "is compressed; unpack it first",
            _ => {
                return Ok(Self {
                    name,
                    line_number: 0,
                    reader,
                    size,
                    done: 0,
                    percent: 0,
                    line: Vec::new(),
                });
            }
        };
        Err(Failure::Usage(format!("{name} {advice}")))
    }

    /// A line that is too long is cut after one byte more than [`MAX_LINE_BYTES`].
    pub fn next_line(&mut self) -> Result<Option<&[u8]>, Failure> {
        let length = self
            .read_line()
            .map_err(|error| Failure::Runtime(format!("cannot read {}: {error}", self.name)))?;
        if length == 0 {
            return Ok(None);
        }
        self.line_number += 1;
        self.done += length as u64;
        while self.size >= BYTES_FOR_A_BAR
            && (self.percent as u64) < (self.done * 100 / self.size).min(100)
        {
            self.percent += 1;
            progress::show(self.percent, 100);
        }
        Ok(Some(&self.line))
    }

    fn read_line(&mut self) -> io::Result<usize> {
        self.line.clear();
        let mut limited = (&mut self.reader).take(MAX_LINE_BYTES as u64 + 1);
        let kept = limited.read_until(b'\n', &mut self.line)?;
        let is_cut = kept > MAX_LINE_BYTES && !self.line.ends_with(b"\n");
        Ok(kept
            + if is_cut {
                self.reader.skip_until(b'\n')?
            } else {
                0
            })
    }
}
