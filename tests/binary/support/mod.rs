mod broker;
mod clients;
mod devices;
#[allow(dead_code, reason = "the unit tests use the rest")]
pub mod makers;
mod process;
mod slot;
mod wire;

use std::time::{Duration, Instant};

pub use broker::Broker;
pub use clients::{Scada, http, metric};
pub use devices::{Omara, Pack, acknowledge};
pub use makers::hex;
pub use process::{Gateway, Process, cellbridge};
pub use slot::{Contents, Slot};
pub use wire::{Answer, Device, Pty, at_once, sealed, sealed_from};

/// Only a failing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

#[track_caller]
pub fn eventually<T>(what: &str, mut found: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = found() {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

#[track_caller]
pub fn until(what: &str, mut holds: impl FnMut() -> bool) {
    eventually(what, || holds().then_some(()));
}

/// A `[[port]]` with one battery, named `slot` and on unit 1, that is polled often.
pub fn port(path: &str, profile: &str, more: &str) -> String {
    format!(
        "[[port]]\npath = '{path}'\nbaud = 115200\n[[port.battery]]\nname = 'slot'\nprofile = '{profile}'\nunit_id = 1\n\
         poll_interval = '50ms'\n{more}\n"
    )
}
