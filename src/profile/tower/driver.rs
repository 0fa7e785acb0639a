//! Polls a Tower slot: id, analog values, coils. The id is read every time, so that one pack's
//! readings are never filed under another's serial.

use tokio::time::Instant;

use super::decode::{self, CELL_COUNT, Options, Revision};
use super::identify::{Identify, Step};
use super::pack::{Pack, Part, Support, is_refusal};
use super::reads::ANALOG_V1;
use crate::model::{Fault, MAX_CELLS};
use crate::profile::{Driver, NextRequest, Poll, Progress, Purpose, Registers, Report};
use crate::rtu::{Outcome, Request, pdu};

/// A read that the pack ignores costs a timeout, so it is only tried again in one poll of this
/// many.
const RETRY_IGNORED_EVERY: usize = 10;

pub struct TowerDriver {
    options: Options,
    identify: Identify,
    known: Option<IdentifiedPack>,
}

/// The pack in the slot, and the poll of it that is under way.
struct IdentifiedPack {
    pack: Pack,
    revision: Option<Revision>,
    cell_count: Option<u16>,
    polls: usize,
    timeouts: u8,
    part: Part,
    registers: Registers,
}

impl TowerDriver {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            identify: Identify::new(options),
            known: None,
        }
    }

    fn forget(&mut self, progress: Progress) -> Progress {
        *self = Self::new(self.options);
        progress
    }
}

impl Driver for TowerDriver {
    fn ask(&mut self, _now: Instant) -> NextRequest {
        match &self.known {
            Some(known) => known.ask(self.options),
            None => self.identify.ask(),
        }
    }

    fn accept(&mut self, outcome: Outcome, now: Instant) -> Progress {
        let Some(known) = &mut self.known else {
            match self.identify.accept(outcome) {
                Step::More => {}
                Step::Found(pack) => self.known = Some(IdentifiedPack::new(pack, self.options)),
                Step::Failed(fault) => return Progress::Failed(fault),
            }
            return Progress::More;
        };
        let NextRequest { request, purpose } = known.ask(self.options);
        match (purpose, outcome) {
            (Purpose::Probe, Err(_)) => {}
            // The pack now accepts other reads than before, or has another id, so it was swapped.
            (Purpose::Probe, Ok(_)) => return self.forget(Progress::Swapped),
            (_, Err(fault)) if is_refusal(fault) => return self.forget(Progress::Failed(fault)),
            (_, Ok(id))
                if known.part == Part::Id && pdu::words(&id).as_ref() != Some(&known.pack.id) =>
            {
                return self.forget(Progress::Swapped);
            }
            (_, Ok(response)) => known.registers.record(&request, &response, now),
            (_, Err(fault)) if known.may_be_gone(fault, self.options) => {
                return self.forget(Progress::Failed(fault));
            }
            (_, Err(fault)) => {
                known.begin_poll();
                return Progress::Failed(fault);
            }
        }
        if known.advance() {
            return Progress::More;
        }
        match known.finish(self.options) {
            Some(poll) => Progress::Done(poll),
            None => self.forget(Progress::Swapped),
        }
    }

    fn plan(&self) -> Vec<Request> {
        let parts = Part::ALL.into_iter();
        let support = self.known.iter().flat_map(|known| known.pack.support);
        let read = |(part, support): (Part, Support)| match support {
            Support::Answers(count) => Some(part.read(count)),
            Support::Refuses | Support::Ignores => None,
        };
        parts.zip(support).filter_map(read).collect()
    }
}

impl IdentifiedPack {
    fn new(pack: Pack, options: Options) -> Self {
        let is_v1 = pack.support[Part::Analog as usize] == Support::Answers(ANALOG_V1);
        let mut known = Self {
            pack,
            revision: options.revision.or(is_v1.then_some(Revision::V1)),
            cell_count: None,
            polls: 0,
            timeouts: 0,
            part: Part::Id,
            registers: Registers::default(),
        };
        known.begin_poll();
        known
    }

    fn ask(&self, options: Options) -> NextRequest {
        match self.pack.support[self.part as usize] {
            Support::Answers(count) => NextRequest {
                request: self.part.read(count),
                purpose: if self.part == self.first_part() {
                    Purpose::First
                } else {
                    Purpose::Next
                },
            },
            Support::Refuses | Support::Ignores => {
                let lengths = self.part.lengths(options);
                NextRequest {
                    request: self.part.read(lengths[self.polls % lengths.len()]),
                    purpose: Purpose::Probe,
                }
            }
        }
    }

    fn is_skipped(&self, part: Part) -> bool {
        self.pack.support[part as usize] == Support::Ignores
            && !self.polls.is_multiple_of(RETRY_IGNORED_EVERY)
    }

    fn first_part(&self) -> Part {
        if self.is_skipped(Part::Id) {
            Part::Analog
        } else {
            Part::Id
        }
    }

    fn begin_poll(&mut self) -> Registers {
        self.polls = self.polls.wrapping_add(1);
        self.part = self.first_part();
        std::mem::take(&mut self.registers)
    }

    /// Moves to the next read, if there is one.
    fn advance(&mut self) -> bool {
        let next = self.part.next().filter(|&part| !self.is_skipped(part));
        next.map(|part| self.part = part).is_some()
    }

    /// One timeout is taken for noise. But if a short id could hide a swap and identifying is
    /// quick, the pack is identified again.
    fn may_be_gone(&mut self, fault: Fault, options: Options) -> bool {
        if !fault.is_silence() {
            return false;
        }
        self.timeouts += 1;
        let id_may_be_cut = self.pack.id.len() < Part::Id.lengths(options)[0].into();
        self.timeouts > 1 || (id_may_be_cut && !self.pack.slow_to_identify)
    }

    /// `None` if the cell count shows that this is another pack.
    fn finish(&mut self, options: Options) -> Option<Poll> {
        let registers = self.begin_poll();
        let cell_count = registers.word(CELL_COUNT)?;
        // The registers of another make change all the time, and that is no swap.
        if usize::from(cell_count) <= MAX_CELLS
            && *self.cell_count.get_or_insert(cell_count) != cell_count
        {
            return None;
        }
        self.timeouts = 0;
        // Only a V2.0 pack can show a highest temperature, so that overrules a 0 from a pack that
        // was still starting.
        if options.revision.is_none() && self.revision != Some(Revision::V2) {
            self.revision = decode::revision_shown(&registers, options).or(self.revision);
        }
        let reading = decode::reading(&registers, options, self.revision);
        let read_at = registers.oldest(|_| true)?;
        Some(Poll {
            reports: vec![Report::new(1, read_at, reading)],
            registers,
        })
    }
}
