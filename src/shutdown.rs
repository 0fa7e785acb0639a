//! Telling tasks to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// Dropping it asks every [`Shutdown`] to stop.
pub struct Trigger(#[expect(dead_code, reason = "it acts by being dropped")] watch::Sender<()>);

#[derive(Clone)]
pub struct Shutdown(watch::Receiver<()>);

pub fn channel() -> (Trigger, Shutdown) {
    let (sender, receiver) = watch::channel(());
    (Trigger(sender), Shutdown(receiver))
}

impl Shutdown {
    pub fn is_requested(&self) -> bool {
        self.0.has_changed().is_err()
    }

    pub async fn requested(&mut self) {
        while self.0.changed().await.is_ok() {}
    }

    /// The result of `work`, unless shutdown comes first.
    pub async fn unless<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        tokio::select! {
            biased;
            () = self.requested() => None,
            result = work => Some(result),
        }
    }
}

/// Catches SIGTERM and Ctrl-C from now on. The future ends at the first.
pub fn on_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
