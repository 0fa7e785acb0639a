//! Writes each event to the log.

use tracing::{debug, info, warn};

use crate::model::{Event, EventKind};

pub fn log(event: &Event) {
    let (battery, serial) = (
        tracing::field::display(&event.battery),
        event.serial.as_deref(),
    );
    match &event.kind {
        EventKind::Online => info!(battery, serial, "online"),
        EventKind::Offline { reason } => warn!(battery, "offline: {reason}"),
        EventKind::Swapped { previous_serial } => {
            info!(battery, serial, previous_serial, "swapped")
        }
        EventKind::AlarmRaised(alarm) => warn!(battery, "alarm raised: {alarm}"),
        EventKind::AlarmCleared(alarm) => info!(battery, "alarm cleared: {alarm}"),
        EventKind::FindingRaised(finding) => warn!(battery, serial, "found: {finding}"),
        EventKind::FindingCleared(finding) => info!(battery, serial, "cleared: {finding}"),
        EventKind::DischargeStarted { .. } => debug!(battery, serial, "a discharge has started"),
        EventKind::Record(record) => {
            debug!(battery, serial, ah = %record.ah, "{:?} ended", record.direction)
        }
        EventKind::FeedLost { target, reason } => {
            warn!(battery, port = %target.port, "the PCS does not acknowledge its feed: {reason}");
        }
        EventKind::FeedRestored(target) => {
            info!(battery, port = %target.port, "the PCS acknowledges its feed again")
        }
    }
}
