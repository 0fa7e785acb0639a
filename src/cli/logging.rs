//! Logs on stderr.

use std::io::stderr;

use tracing::Level;
use tracing_appender::non_blocking::{NonBlockingBuilder, WorkerGuard};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::layer::SubscriberExt;

use super::Failure;

const LINES_QUEUED: usize = 2048;

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// error, warn, info, or debug for every frame in hex [env: CELLBRIDGE_LOG or RUST_LOG]
    #[arg(long, global = true, value_name = "LEVEL")]
    log_level: Option<Level>,
    /// The same as --log-level debug
    #[arg(short, long, global = true)]
    verbose: bool,
}

impl Args {
    /// Only our own lines are shown: a dependency's could hold a password. Dropping the guard
    /// flushes them.
    pub fn start(&self, default: Level, is_service: bool) -> Result<Option<WorkerGuard>, Failure> {
        const CRATE: &str = env!("CARGO_CRATE_NAME");
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let own = variable("CELLBRIDGE_LOG")
            .map(|level| level.parse::<Level>())
            .transpose();
        let own = own.map_err(|_| {
            Failure::Usage("CELLBRIDGE_LOG: write error, warn, info or debug".to_owned())
        })?;
        let usual = variable("RUST_LOG")
            .and_then(|filter| filter.parse::<Targets>().ok())
            .and_then(|filter| {
                [Level::DEBUG, Level::INFO, Level::WARN, Level::ERROR]
                    .into_iter()
                    .find(|level| filter.would_enable(CRATE, level))
            });
        let level = self
            .verbose
            .then_some(Level::DEBUG)
            .or(self.log_level)
            .or(own)
            .or(usual)
            .unwrap_or(default);
        // If stderr is blocked, log lines are dropped. Polls and feeds continue.
        let (writer, guard) = if is_service {
            let (writer, guard) = NonBlockingBuilder::default()
                .buffered_lines_limit(LINES_QUEUED)
                .finish(stderr());
            (BoxMakeWriter::new(writer), Some(guard))
        } else {
            (BoxMakeWriter::new(stderr), None)
        };
        let lines = tracing_subscriber::fmt::layer()
            .with_writer(writer)
            .with_target(false)
            .with_ansi(false)
            .log_internal_errors(false);
        let subscriber = tracing_subscriber::registry()
            .with(Targets::new().with_target(CRATE, level))
            .with(lines);
        tracing::subscriber::set_global_default(subscriber)
            .map_err(|error| Failure::Runtime(error.to_string()))?;
        Ok(guard)
    }
}
