//! What a master has learned about each device on its line: the pause that it needs, and whether it
//! answers somebody else.

use std::collections::BTreeMap;

use tokio::time::Instant;

use crate::model::Fault;
use crate::port::Line;
use crate::profile::Purpose;
use crate::rtu::Pause;

/// After this many silences in a row, the next device to answer may be another one.
const SILENCES_UNTIL_GONE: u8 = 4;

#[derive(Default)]
struct Peer {
    pause: Pause,
    answered_at: Option<Instant>,
    silences: u8,
    /// When it last sent something that is no answer to a request of ours, until the port has dealt
    /// with that.
    unasked_at: Option<Instant>,
    /// When it last sent anything outside a transaction of its own, even a late answer.
    strayed_at: Option<Instant>,
    /// Whether its last answer had the wrong length. If the right one still follows, the first was
    /// somebody else's.
    has_mismatched: bool,
}

/// The key is a device's address.
#[derive(Default)]
pub struct Peers(BTreeMap<u8, Peer>);

impl Peers {
    /// When a device can hear the next request.
    pub fn ready_at(&self, address: u8, purpose: Purpose) -> Option<Instant> {
        let peer = self.0.get(&address)?;
        Some(
            peer.answered_at?
                + if purpose == Purpose::SlowProbe {
                    Pause::MAX
                } else {
                    peer.pause.duration()
                },
        )
    }

    /// Another device has taken this address, and it may need no pause.
    pub fn forget_pause(&mut self, address: u8) {
        self.0.entry(address).or_default().pause = Pause::default();
    }

    /// When a device last sent an answer that we had not asked for. Each such answer is returned
    /// once.
    pub fn take_unasked(&mut self, address: u8) -> Option<Instant> {
        self.0.get_mut(&address)?.unasked_at.take()
    }

    pub fn strayed_at(&self, address: u8) -> Option<Instant> {
        self.0.get(&address)?.strayed_at
    }

    /// A request has just ended, with this fault if it got no answer that fits.
    pub(super) fn note_request(
        &mut self,
        line: &Line,
        address: u8,
        purpose: Purpose,
        fault: Option<Fault>,
    ) {
        let peer = self.0.entry(address).or_default();
        peer.has_mismatched = fault == Some(Fault::Mismatch);
        // Only a request that came as soon as the pause allows says something about that pause.
        let since_answer = peer
            .answered_at
            .map(|at| line.sent_at.saturating_duration_since(at));
        let short_gap =
            since_answer.filter(|&since| since < Pause::MAX.max(peer.pause.duration() * 2));
        if !fault.is_some_and(Fault::is_silence) {
            if short_gap.is_some() && purpose != Purpose::SlowProbe {
                peer.pause.answered();
            }
            (peer.answered_at, peer.silences) = (Some(line.heard_at), 0);
            return;
        }
        if let Some(gap) = short_gap.filter(|_| purpose.expects_answer()) {
            peer.pause.missed(gap);
        }
        (peer.answered_at, peer.silences) = (None, peer.silences.saturating_add(1));
        if peer.silences == SILENCES_UNTIL_GONE {
            peer.pause = Pause::default();
        }
    }

    /// A frame came that is not the answer to the open request. `sender` is `None` if it may be
    /// about another device.
    pub(super) fn note_stray(&mut self, line: &Line, sender: Option<u8>, fault: Fault) {
        line.health.count(fault);
        if let Some(peer) = sender.map(|address| self.0.entry(address).or_default()) {
            peer.strayed_at = Some(line.heard_at);
            if fault == Fault::Foreign || peer.has_mismatched {
                peer.unasked_at = peer.strayed_at;
            }
        }
    }
}
