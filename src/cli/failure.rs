//! How a command ends.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

use crate::config::ConfigError;

pub type Done = Result<(), Failure>;

#[derive(Debug)]
pub enum Failure {
    Usage(String),
    Runtime(String),
    /// The program that reads our output has closed it early, as `head` does. That is no error.
    OutputClosed,
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Runtime(error.to_string())
    }
}

impl Failure {
    pub fn report(self) -> ExitCode {
        let (status, message) = match self {
            Self::Usage(message) => (2, message),
            Self::Runtime(message) => (1, message),
            Self::OutputClosed => return ExitCode::SUCCESS,
        };
        tell(format_args!("error: {message}\n"));
        ExitCode::from(status)
    }
}

/// Writes a result. Unlike `print!`, it does not panic on a closed pipe.
pub fn print(text: impl Display) -> Done {
    let mut stdout = io::stdout().lock();
    write!(stdout, "{text}")
        .and_then(|()| stdout.flush())
        .map_err(|error| match error.kind() {
            io::ErrorKind::BrokenPipe => Failure::OutputClosed,
            _ => error.into(),
        })
}

/// Writes to stderr. If that fails, there is nowhere left to say so.
pub fn tell(text: impl Display) {
    let _ = io::stderr().write_all(text.to_string().as_bytes());
}

/// After a panic in one task, the others could serve old values. So the process exits, and its
/// supervisor restarts it.
pub fn exit_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::exit(1);
    }));
}

#[test]
fn a_panic_on_any_thread_ends_the_process_with_status_1() {
    const IS_CHILD: &str = "PANIC_TEST_CHILD";
    if std::env::var_os(IS_CHILD).is_some() {
        exit_on_panic();
        return drop(std::thread::spawn(|| panic!("a task died")).join());
    }
    let mut this_test = std::process::Command::new(std::env::current_exe().unwrap());
    let child = this_test
        .arg("a_panic_on_any_thread")
        .env(IS_CHILD, "1")
        .output()
        .unwrap();
    assert_eq!(child.status.code(), Some(1));
}
