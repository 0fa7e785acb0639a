//! Finds out which reads a newly inserted pack answers.
//!
//! A pack may meet a read that is too long with silence. So do an empty slot, a noisy line, and a
//! pack that needs a pause after each answer. A pack that is starting may refuse anything.
//! Mistaking one of these for another would cut the serial. So a silence only counts as a refusal
//! if the pack then answers another read, and every refusal is confirmed at the end.

use super::decode::Options;
use super::pack::{Pack, Part, Support, is_refusal};
use crate::model::Fault;
use crate::profile::{NextRequest, Purpose};
use crate::rtu::{Outcome, Request, pdu};

/// Damaged or doubtful answers in a row, after which identification starts again.
const MAX_GARBLED: u8 = 4;
/// Enough for the port to find the longest pause, with a few answers lost.
const MAX_PAUSE_MISSES: u8 = 8;
/// The coils come first. Once they are answered, they are a short read that shows whether the pack
/// is still there.
const ORDER: [Part; 3] = [Part::Coils, Part::Id, Part::Analog];

pub enum Step {
    More,
    Found(Pack),
    Failed(Fault),
}

#[derive(Debug)]
enum Phase {
    /// The slot may be empty. Each length of the analog read, which every pack has, is tried in
    /// turn. A read that meets silence straight after an exception is repeated, since the pack may
    /// have needed a pause.
    Search {
        index: usize,
        follows_exception: bool,
    },
    /// The analog read is repeated straight after its answer, until the port has found the pause
    /// that the pack needs.
    FindPause { misses: u8 },
    /// Each length of one part is tried, the longest first. `part` is a position in [`ORDER`].
    Measure { part: usize, index: usize },
    /// The reads that were refused are tried again, from the end of the list. An answer starts
    /// identification again.
    Confirm { reads: Vec<NextRequest> },
}

/// What came of a request.
enum Response {
    Answer(Vec<u16>),
    Refusal(Fault),
    Silence(Fault),
}

pub struct Identify {
    options: Options,
    phase: Phase,
    pack: Pack,
    /// A read that the pack has answered with data. An exception would not do: it could be an
    /// earlier request's.
    answered: Option<Request>,
    /// Whether the last request met silence, so that `answered` is repeated to see if the pack is
    /// still there.
    is_checking_presence: bool,
    /// The reads that met silence.
    ignored: Vec<Request>,
    garbled: u8,
}

impl Identify {
    pub fn new(options: Options) -> Self {
        Self {
            options,
            phase: Phase::Search {
                index: 0,
                follows_exception: false,
            },
            pack: Pack::default(),
            answered: None,
            is_checking_presence: false,
            ignored: Vec::new(),
            garbled: 0,
        }
    }

    pub fn ask(&self) -> NextRequest {
        let probe = |part: Part, index| NextRequest {
            request: part.read(self.length(part, index)),
            purpose: Purpose::Probe,
        };
        match (&self.phase, self.answered.clone()) {
            (Phase::FindPause { .. }, Some(request)) => NextRequest {
                request,
                purpose: Purpose::Check,
            },
            (_, Some(request)) if self.is_checking_presence => NextRequest {
                request,
                purpose: Purpose::Check,
            },
            (&Phase::Measure { part, index }, _) => probe(ORDER[part], index),
            (Phase::Confirm { reads }, _) => {
                reads.last().cloned().unwrap_or(probe(Part::Analog, 0))
            }
            (&Phase::Search { index, .. }, _) => probe(Part::Analog, index),
            (Phase::FindPause { .. }, None) => probe(Part::Analog, 0),
        }
    }

    pub fn accept(&mut self, outcome: Outcome) -> Step {
        let response = match outcome {
            Ok(response) => Response::Answer(pdu::words(&response).unwrap_or_default()),
            Err(fault) if is_refusal(fault) => Response::Refusal(fault),
            Err(fault) if fault.is_silence() => Response::Silence(fault),
            Err(fault) => return self.repeat(fault),
        };
        self.garbled = 0;
        if std::mem::take(&mut self.is_checking_presence) {
            return match response {
                Response::Answer(_) => self.go_on_after_silence(),
                Response::Refusal(fault) | Response::Silence(fault) => self.start_over(fault),
            };
        }
        match (&self.phase, response) {
            (&Phase::Search { index, .. }, response) => self.search(index, &response),
            (Phase::FindPause { .. }, Response::Answer(_)) => self.measure_from(0),
            (Phase::FindPause { .. }, Response::Refusal(fault)) => self.start_over(fault),
            (_, Response::Silence(_)) => {
                (self.is_checking_presence, self.pack.slow_to_identify) = (true, true);
                Step::More
            }
            (_, Response::Refusal(fault)) => self.rule_out(Support::Refuses, fault),
            (&Phase::Measure { part, index }, Response::Answer(words)) => {
                // Analog reads to the empty slot may still be answered late. Repeating one would
                // prolong that doubt, and delay the first poll.
                if ORDER[part] != Part::Analog {
                    self.answered = Some(self.ask().request);
                }
                if ORDER[part] == Part::Id {
                    self.pack.id = words;
                }
                self.conclude(part, Support::Answers(self.length(ORDER[part], index)))
            }
            (Phase::Confirm { .. }, Response::Answer(_)) => {
                *self = Self::new(self.options);
                Step::More
            }
        }
    }

    fn length(&self, part: Part, index: usize) -> u16 {
        part.lengths(self.options)[index]
    }

    fn search(&mut self, index: usize, response: &Response) -> Step {
        let next = (index + 1) % Part::Analog.lengths(self.options).len();
        if let Response::Answer(_) = response {
            self.answered = Some(self.ask().request);
            self.pack.support[Part::Analog as usize] =
                Support::Answers(self.length(Part::Analog, index));
            self.phase = Phase::FindPause { misses: 0 };
            return Step::More;
        }
        let follows_exception = matches!(response, Response::Refusal(_));
        let is_repeated = !follows_exception
            && matches!(
                self.phase,
                Phase::Search {
                    follows_exception: true,
                    ..
                }
            );
        self.phase = Phase::Search {
            index: if is_repeated { index } else { next },
            follows_exception,
        };
        match *response {
            Response::Refusal(_) if next > 0 => Step::More,
            Response::Refusal(fault) | Response::Silence(fault) => Step::Failed(fault),
            Response::Answer(_) => Step::More,
        }
    }

    /// The pack is still there, so it has missed or ignored the request before.
    fn go_on_after_silence(&mut self) -> Step {
        match &mut self.phase {
            Phase::FindPause { misses } if *misses == MAX_PAUSE_MISSES => {
                self.start_over(Fault::Timeout)
            }
            Phase::FindPause { misses } => {
                *misses += 1;
                Step::More
            }
            _ => {
                self.ignored.push(self.ask().request);
                self.rule_out(Support::Ignores, Fault::Timeout)
            }
        }
    }

    fn rule_out(&mut self, how: Support, fault: Fault) -> Step {
        match &mut self.phase {
            Phase::Confirm { reads } => {
                reads.pop();
                if reads.is_empty() {
                    Step::Found(self.pack.clone())
                } else {
                    Step::More
                }
            }
            Phase::Measure { part, index }
                if *index + 1 < ORDER[*part].lengths(self.options).len() =>
            {
                *index += 1;
                Step::More
            }
            &mut Phase::Measure { part, .. } if ORDER[part] != Part::Analog => {
                self.conclude(part, how)
            }
            _ => self.start_over(fault),
        }
    }

    fn conclude(&mut self, part: usize, support: Support) -> Step {
        self.pack.support[ORDER[part] as usize] = support;
        self.measure_from(part + 1)
    }

    fn measure_from(&mut self, part: usize) -> Step {
        let has_longest_analog = self.pack.support[Part::Analog as usize]
            == Support::Answers(self.length(Part::Analog, 0));
        match ORDER.get(part) {
            Some(Part::Analog) if has_longest_analog => self.confirm(),
            Some(_) => {
                self.phase = Phase::Measure { part, index: 0 };
                Step::More
            }
            None => self.confirm(),
        }
    }

    fn confirm(&mut self) -> Step {
        let mut reads: Vec<NextRequest> = Vec::new();
        for request in self.pack.ruled_out(self.options) {
            let is_slow =
                self.ignored.contains(&request) && reads.iter().all(|read| read.request != request);
            reads.push(NextRequest {
                request,
                purpose: if is_slow {
                    Purpose::SlowProbe
                } else {
                    Purpose::Probe
                },
            });
        }
        // Exceptions are confirmed first. After a silence, the port would have to wait before it
        // could believe one.
        reads.sort_by_key(|read| !self.ignored.contains(&read.request));
        if reads.is_empty() {
            return Step::Found(self.pack.clone());
        }
        self.phase = Phase::Confirm { reads };
        Step::More
    }

    /// A damaged answer says nothing, so the same request is sent again.
    fn repeat(&mut self, fault: Fault) -> Step {
        self.garbled += 1;
        match self.phase {
            Phase::Search { index, .. } if fault != Fault::Late => {
                self.garbled = 0;
                self.search(index, &Response::Silence(fault));
                Step::Failed(fault)
            }
            _ if self.garbled < MAX_GARBLED => Step::More,
            _ => self.start_over(fault),
        }
    }

    fn start_over(&mut self, fault: Fault) -> Step {
        *self = Self::new(self.options);
        Step::Failed(fault)
    }
}
