//! `cellbridge decode`

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;

use super::options::ProfileOptions;
use super::profiles::ProfileParser;
use super::{Done, Failure, print};
use crate::commission::{self, Decoding};
use crate::profile::Profile;
use crate::{config, text};

const MAX_BYTES: u64 = 32 << 20;

#[derive(clap::Args)]
#[command(
    after_help = "Spaces, commas, 0x, timestamps, direction marks and # comments are all understood, and so are dumps
with offsets and a text column, Python's b'...', Modbus TCP, and the gateway's own debug log.

Examples:
  cellbridge decode capture.txt
  echo '01 03 00 00 00 1E C5 C2' | cellbridge decode"
)]
pub struct Args {
    /// The log; stdin if left out, or -
    file: Option<PathBuf>,
    /// A name, or a profile file; worked out from the traffic if left out
    #[arg(long, value_parser = ProfileParser)]
    profile: Option<Arc<Profile>>,
    /// Multiply the current by this; a negative value reverses its direction
    #[arg(long, default_value_t = 1.0, allow_negative_numbers = true)]
    current_scale: f64,
    #[command(flatten)]
    options: ProfileOptions,
}

impl Args {
    pub fn run(self) -> Done {
        let is_valid = |profile: &Profile| config::check_current_scale(self.current_scale, profile);
        // Without a profile, the scale must suit at least one.
        let checked = self.profile.as_deref().map_or_else(
            || {
                config::profiles::built_in()
                    .map(|it| is_valid(it))
                    .reduce(Result::or)
                    .unwrap_or(Ok(()))
            },
            is_valid,
        );
        checked.map_err(|why| Failure::Usage(format!("--current-scale: {why}")))?;
        self.profile
            .as_ref()
            .inspect(|profile| self.options.warn_unless_for(profile));
        let decoding = Decoding {
            profile: self.profile,
            options: self.options.pairs(),
            current_scale: self.current_scale,
        };
        let file = self.file.filter(|path| path.as_os_str() != "-");
        let name = file
            .as_ref()
            .map_or_else(|| "stdin".to_owned(), |path| path.display().to_string());
        let mut bytes = Vec::new();
        let read = match file {
            Some(path) => {
                File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
            }
            None => io::stdin().take(MAX_BYTES + 1).read_to_end(&mut bytes),
        };
        if read.map_err(|error| Failure::Usage(format!("cannot read {name}: {error}")))? as u64
            > MAX_BYTES
        {
            return Err(Failure::Usage(format!(
                "{name} is larger than 32 MiB; pass a part of it, as with `tail`"
            )));
        }
        let no_hex = || {
            Failure::Runtime(format!(
                "{name} holds no frames in hex; a line should be like 01 03 00 00 00 1E C5 C2"
            ))
        };
        print(commission::explain(&text::decode(&bytes), &decoding).ok_or_else(no_hex)?)
    }
}
