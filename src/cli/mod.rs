//! The commands. Results go to stdout, and logs to stderr.

mod analyze;
mod check;
mod decode;
#[cfg(feature = "demo")]
mod demo;
mod failure;
mod health;
mod line;
mod logging;
mod options;
mod profiles;
mod progress;
mod read;
mod run;
mod scan;
mod settings;
mod simulate;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use tracing::Level;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::analyze::parse_stored;
use self::failure::{Done, Failure, print};
use crate::config::WordOrder;
use crate::scada::{MapFormat, MapTable, render_map};

const EXAMPLES: &str = "\
Examples:
  cellbridge demo                            try it with simulated batteries
  cellbridge scan /dev/ttyUSB0 > site.toml   find what is attached, and write a config
  cellbridge read /dev/ttyUSB0               show one reading
  cellbridge run --config site.toml          run the gateway

Exit status: 0 done, 1 failed at run time, 2 bad usage or config.";

/// A battery gateway: RS-485 Modbus RTU in; MQTT, Modbus TCP and Prometheus out
#[derive(Parser)]
#[command(version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten, next_help_heading = "Logging")]
    logging: logging::Args,
}

#[derive(Subcommand)]
enum Command {
    /// Run the gateway
    Run(run::Args),
    /// Run simulated devices, a broker and the gateway, with no set-up
    #[cfg(feature = "demo")]
    Demo(demo::Args),
    /// Validate a config without opening any port, and say what would run
    Check(check::Args),
    /// Find what is attached to ports, and print a config for it
    Scan(scan::Args),
    /// Take a reading from a port that no gateway is using
    Read(read::Args),
    /// Explain a hex log of bus traffic
    Decode(decode::Args),
    /// List the profiles, or print a built-in file to start from
    Profiles(profiles::Args),
    /// Find charges, discharges and weak cells in stored readings
    Analyze(analyze::Args),
    /// Read an OMARA module's settings, on a port that no gateway is using
    Get(settings::GetArgs),
    /// Change one of an OMARA module's settings, on a port that no gateway is using
    Set(settings::SetArgs),
    /// Print the Modbus TCP register map
    #[command(after_help = "Example:\n  cellbridge map --format csv > tags.csv")]
    Map {
        #[arg(long, default_value = "table")]
        format: MapFormat,
        #[arg(long, default_value = "battery")]
        table: MapTable,
        /// As in the config
        #[arg(long, default_value = "high_first")]
        word_order: WordOrder,
    },
    /// Run simulated devices on a pty, a serial device or a TCP port
    Simulate(Box<simulate::Args>),
    /// Exit 0 if a running gateway is healthy, and 1 if not
    Health(health::Args),
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  cellbridge completions bash > ~/.local/share/bash-completion/completions/cellbridge"
    )]
    Completions { shell: clap_complete::Shell },
}

/// Runs the `cellbridge` program with this process's arguments.
pub fn main() -> ExitCode {
    let Cli { command, logging } = Cli::parse();
    failure::exit_on_panic();
    let default_level = match command {
        Command::Run(_) | Command::Simulate(_) | Command::Set(_) => Level::INFO,
        _ => Level::ERROR,
    };
    let logs = logging.start(default_level, matches!(command, Command::Run(_)));
    logs.and_then(|_flushed_at_the_end| execute(command))
        .map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

fn execute(command: Command) -> Done {
    match command {
        Command::Run(args) => block_on(args.run()),
        #[cfg(feature = "demo")]
        Command::Demo(args) => block_on(args.run()),
        Command::Check(args) => args.run(),
        Command::Scan(args) => block_on(args.run()),
        Command::Read(args) => block_on(args.run()),
        Command::Decode(args) => args.run(),
        Command::Profiles(args) => args.run(),
        Command::Analyze(args) => args.run(),
        Command::Get(args) => block_on(args.run()),
        Command::Set(args) => block_on(args.run()),
        Command::Map {
            format,
            table,
            word_order,
        } => print(render_map(table, format, word_order)),
        Command::Simulate(args) => block_on(args.run()),
        Command::Health(args) => args.run(),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(
                shell,
                &mut Cli::command(),
                env!("CARGO_PKG_NAME"),
                &mut script,
            );
            print(String::from_utf8_lossy(&script))
        }
    }
}

fn block_on(command: impl Future<Output = Done>) -> Done {
    let runtime = crate::gateway::runtime()?;
    let done = runtime.block_on(tokio::task::LocalSet::new().run_until(Box::pin(command)));
    // A host name that is still being looked up must not hold up the exit.
    runtime.shutdown_background();
    done
}
