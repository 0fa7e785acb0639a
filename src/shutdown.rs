//! Telling tasks to stop.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

/// Dropping it asks every [`Shutdown`] to stop.
pub struct Trigger(watch::Sender<()>);

#[derive(Clone)]
pub struct Shutdown(watch::Receiver<()>);

pub fn channel() -> (Trigger, Shutdown) {
    let (sender, receiver) = watch::channel(());
    (Trigger(sender), Shutdown(receiver))
}

impl Trigger {
    /// Asks at once for the stop. The future ends when each [`Shutdown`] has been dropped.
    pub fn stop(self) -> impl Future<Output = ()> {
        self.0.send_replace(());
        async move { self.0.closed().await }
    }
}

impl Shutdown {
    pub fn is_requested(&self) -> bool {
        self.0.has_changed().unwrap_or(true)
    }

    pub async fn requested(&mut self) {
        // A copy waits, so that this one goes on showing the request.
        let _ = self.0.clone().changed().await;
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
    let (mut terminate, mut interrupt) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::interrupt())?,
    );
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}
