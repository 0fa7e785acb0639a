//! Starts, replaces and stops the Sparkplug node.

use std::io;
use std::path::Path;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tracing::{Instrument, error_span};

use crate::config;
use crate::hub::{Change, Hub, MqttHealth};
use crate::mqtt::sparkplug::{BdSeq, Node};

struct Running {
    config: config::Sparkplug,
    stop: oneshot::Sender<()>,
    task: JoinHandle<mpsc::Receiver<Change>>,
}

/// Its counters outlast each node.
#[derive(Default)]
pub struct Sparkplug {
    running: Option<Running>,
    health: Arc<MqttHealth>,
    bd_seq: BdSeq,
}

impl Sparkplug {
    /// A changed table gives a new node. It takes over the old one's queue, so no reading is lost.
    pub async fn apply(
        &mut self,
        config: Option<&config::Sparkplug>,
        hub: &Hub,
        data_dir: &Path,
    ) -> io::Result<()> {
        if self.running.as_ref().map(|it| &it.config) == config {
            return Ok(());
        }
        let changes = self.stop().await;
        if let Some(config) = config.cloned() {
            self.health.start_over();
            let changes = changes
                .unwrap_or_else(|| hub.subscribe(Arc::clone(&self.health.dropped_from_queue)));
            let node = Node::new(
                config.clone(),
                hub,
                data_dir,
                (Arc::clone(&self.health), self.bd_seq.clone()),
            )?;
            let (stop, stopped) = oneshot::channel();
            // The span tells its log lines from those of the other connection, at every log level.
            let task = tokio::spawn(
                node.run(changes, stopped)
                    .instrument(error_span!("sparkplug")),
            );
            self.running = Some(Running { config, stop, task });
        }
        hub.change_site(|site| site.sparkplug = config.map(|_| Arc::clone(&self.health)));
        Ok(())
    }

    /// Returns when the NDEATH is sent, and the backlog is on the disk.
    pub async fn stop(&mut self) -> Option<mpsc::Receiver<Change>> {
        let Running { stop, task, .. } = self.running.take()?;
        stop.send(()).ok()?;
        task.await.ok()
    }
}
