//! The binary as a child process.

use std::fs::{self, File};
use std::io::{Seek, Write};
use std::path::Path;
use std::process::{Child, Command};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;
use tempfile::TempDir;

use super::{Scada, eventually, http, metric, until};

pub struct Process {
    child: Child,
    output: TempDir,
}

impl Process {
    pub fn start(args: &[&str], input: &[u8]) -> Self {
        let (output, mut stdin) = (TempDir::new().unwrap(), tempfile::tempfile().unwrap());
        stdin
            .write_all(input)
            .and_then(|()| stdin.rewind())
            .unwrap();
        let file = |name| File::create(output.path().join(name)).unwrap();
        let mut command = Command::new(env!("CARGO_BIN_EXE_cellbridge"));
        let child = command
            .args(args)
            .env_clear()
            .stdin(stdin)
            .stdout(file("out"))
            .stderr(file("err"))
            .spawn()
            .unwrap();
        Self { child, output }
    }

    pub fn stdout(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join("out")).unwrap()).into_owned()
    }

    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.output.path().join("err")).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str) {
        until(&format!("{text:?} in the log"), || {
            self.stderr().contains(text)
        });
    }

    pub fn wait(&mut self) -> Option<i32> {
        eventually("the process to end", || self.child.try_wait().unwrap()).code()
    }

    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.child.id().cast_signed()), signal).unwrap();
    }

    pub fn end(&mut self, signal: Signal) -> Option<i32> {
        self.signal(signal);
        self.wait()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
        if std::thread::panicking() {
            eprintln!("--- stdout\n{}--- stderr\n{}", self.stdout(), self.stderr());
        }
    }
}

/// Runs a command to its end, and returns its exit status, stdout and stderr.
pub fn cellbridge(args: &[&str]) -> (Option<i32>, String, String) {
    let mut process = Process::start(args, b"");
    (process.wait(), process.stdout(), process.stderr())
}

/// A running gateway named `site`, with both listeners on free ports.
pub struct Gateway {
    pub process: Process,
    pub modbus_tcp: String,
    pub http: String,
    pub directory: TempDir,
}

impl Gateway {
    pub fn start(tables: &str) -> Self {
        Self::with(["", ""], tables)
    }

    /// With more keys for `[modbus_tcp]` and `[http]`.
    pub fn with([modbus_tcp, http]: [&str; 2], tables: &str) -> Self {
        let directory = TempDir::new().unwrap();
        let listen = "listen = '127.0.0.1:0'";
        let config = format!(
            "[gateway]\nname = 'site'\n[modbus_tcp]\n{listen}\n{modbus_tcp}\n[http]\n{listen}\n{http}\n{tables}"
        );
        fs::write(directory.path().join("site.toml"), config).unwrap();
        let (process, modbus_tcp, http) = launch(directory.path());
        Self {
            process,
            modbus_tcp,
            http,
            directory,
        }
    }

    /// Starts it again once it has ended.
    pub fn restart(&mut self) {
        (self.process, self.modbus_tcp, self.http) = launch(self.directory.path());
    }

    pub fn scada(&self) -> Scada {
        Scada::connect(&self.modbus_tcp)
    }

    pub fn metrics(&self) -> String {
        http(&self.http, "GET /metrics", "").1
    }

    #[track_caller]
    pub fn metric(&self, series: &str) -> f64 {
        metric(&self.metrics(), series).unwrap()
    }

    pub fn errors(&self, kind: &str) -> f64 {
        self.metric(&format!("port_errors_total{{kind=\"{kind}\""))
    }

    pub fn api(&self, route: &str) -> Value {
        serde_json::from_str(&http(&self.http, &format!("GET /api/v1/{route}"), "").1).unwrap()
    }

    pub fn battery(&self, name: &str) -> Value {
        self.api(&format!("batteries/{name}"))
    }

    /// Waits until `slot` is as wanted.
    #[track_caller]
    pub fn slot(&self, wanted: impl Fn(&Value) -> bool) -> Value {
        eventually("the battery", || Some(self.battery("slot")).filter(&wanted))
    }

    #[track_caller]
    pub fn online(&self) -> Value {
        self.slot(|slot| slot["online"] == true)
    }

    pub fn await_open(&self) {
        until("the port to open", || self.metric("port_up") == 1.0);
    }
}

fn launch(directory: &Path) -> (Process, String, String) {
    let process = Process::start(
        &[
            "run",
            "--config",
            directory.join("site.toml").to_str().unwrap(),
        ],
        b"",
    );
    let started = eventually("the start", || {
        Some(
            process
                .stderr()
                .split_once("INFO started")?
                .1
                .split_once('\n')?
                .0
                .to_owned(),
        )
    });
    let field = |name| {
        started
            .split(' ')
            .find_map(|word| word.strip_prefix(name))
            .unwrap()
            .to_owned()
    };
    let addresses = (field("modbus_tcp="), field("http="));
    (process, addresses.0, addresses.1)
}
