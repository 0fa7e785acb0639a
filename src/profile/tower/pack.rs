//! Which reads one pack answers.

use super::decode::{Options, Revision};
use super::reads::{ANALOG_V1, ANALOG_V2, COILS, ID_LENGTHS, read_analog, read_coils, read_id};
use crate::model::Fault;
use crate::rtu::Request;

const BUSY: u8 = 0x06;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Support {
    /// It answers a read of this many.
    Answers(u16),
    #[default]
    Refuses,
    Ignores,
}

pub fn is_refusal(fault: Fault) -> bool {
    matches!(fault, Fault::Mismatch | Fault::Exception(_)) && fault != Fault::Exception(BUSY)
}

/// The three reads of a poll, in order.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Id,
    Analog,
    Coils,
}

impl Part {
    pub const ALL: [Self; 3] = [Self::Id, Self::Analog, Self::Coils];

    pub fn read(self, count: u16) -> Request {
        match self {
            Self::Id => read_id(count),
            Self::Analog => read_analog(count),
            Self::Coils => read_coils(count),
        }
    }

    pub fn next(self) -> Option<Self> {
        Self::ALL.get(self as usize + 1).copied()
    }

    /// The lengths to try, the longest first.
    pub fn lengths(self, options: Options) -> &'static [u16] {
        match (self, options.revision) {
            // That document's id ends at 13 registers.
            (Self::Id, Some(Revision::V1)) => &ID_LENGTHS[1..],
            (Self::Id, _) => &ID_LENGTHS,
            (Self::Analog, None) => &[ANALOG_V2, ANALOG_V1],
            (Self::Analog, Some(Revision::V2)) => &[ANALOG_V2],
            (Self::Analog, Some(Revision::V1)) => &[ANALOG_V1],
            (Self::Coils, _) => &[COILS],
        }
    }
}

#[derive(Debug, Clone, Default)]
pub struct Pack {
    /// By [`Part`].
    pub support: [Support; 3],
    pub id: Vec<u16>,
    /// Whether identifying it took several timeouts.
    pub slow_to_identify: bool,
}

impl Pack {
    /// Each read that is longer than what it answers, as often as that must fail again to be
    /// believed.
    ///
    /// A lost answer can give a mix of lengths that no document has. Such a mix is checked more
    /// often than the others.
    pub fn ruled_out(&self, options: Options) -> Vec<Request> {
        use Support::Answers;
        let tries = match self.support {
            [Answers(13), Answers(ANALOG_V1), _] | [Answers(12 | 14), Answers(ANALOG_V2), _] => 1,
            [Answers(_), ..] => 3,
            _ => 1,
        };
        let mut reads = Vec::new();
        for (part, support) in Part::ALL.into_iter().zip(self.support) {
            let longer = part
                .lengths(options)
                .iter()
                .take_while(|&&length| support != Answers(length));
            let longer: Vec<_> = longer.map(|&length| part.read(length)).collect();
            // For the coils there is no shorter read that could show a lost answer, so they get one
            // more try.
            let extra = if part == Part::Coils { 1 } else { tries - 1 };
            reads.extend(
                longer
                    .last()
                    .into_iter()
                    .flat_map(|nearest| std::iter::repeat_n(nearest, extra))
                    .cloned(),
            );
            reads.extend(longer);
        }
        reads
    }
}
