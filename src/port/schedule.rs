//! Decides what a master does next.
//!
//! Each feed, poll and command says when it is ready. Among those that are ready now, the most
//! urgent goes first, and then the one that has waited longest. If none is ready, the master waits
//! for the earliest.
//!
//! A command and a poll of the same device take turns, so that a flood of commands leaves polling
//! half of the requests. A command that the device ignores costs a whole timeout, so after such a
//! command a whole poll goes first.

use tokio::time::Instant;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    /// A feed must tell the PCS of a lower limit or a new status.
    FeedChange,
    /// The parts of one poll must be read close together.
    RestOfPoll,
    Routine,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Next<T> {
    Run(T),
    /// `None` if no task will become ready by itself.
    WaitUntil(Option<Instant>),
}

pub struct Schedule<T> {
    now: Instant,
    best: Option<((Instant, Urgency, Instant), T)>,
}

impl<T> Schedule<T> {
    pub fn new(now: Instant) -> Self {
        Self { now, best: None }
    }

    pub fn offer(&mut self, ready_at: Instant, urgency: Urgency, task: T) {
        let rank = (ready_at.max(self.now), urgency, ready_at);
        if self.best.as_ref().is_none_or(|(best, _)| rank < *best) {
            self.best = Some((rank, task));
        }
    }

    pub fn choose(self) -> Next<T> {
        match self.best {
            Some(((at, ..), task)) if at <= self.now => Next::Run(task),
            best => Next::WaitUntil(best.map(|((at, ..), _)| at)),
        }
    }
}

/// What goes first when both a command and a poll of one device are ready.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Precedence {
    #[default]
    Command,
    OnePollRequest,
    WholePoll,
}

impl Precedence {
    pub fn after_command(was_ignored: bool) -> Self {
        if was_ignored {
            Self::WholePoll
        } else {
            Self::OnePollRequest
        }
    }

    pub fn after_poll_request(self, has_poll_ended: bool) -> Self {
        if self == Self::WholePoll && !has_poll_ended {
            self
        } else {
            Self::Command
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::Urgency::*;
    use super::*;

    /// The choice at second 10 among tasks that are ready at these seconds. A task is its position.
    fn choice(start: Instant, tasks: &[(u64, Urgency)]) -> Next<usize> {
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut schedule = Schedule::new(at(10));
        tasks
            .iter()
            .enumerate()
            .for_each(|(task, &(seconds, urgency))| schedule.offer(at(seconds), urgency, task));
        schedule.choose()
    }

    #[test]
    fn the_most_urgent_ready_task_goes_first_and_then_the_oldest() {
        let start = Instant::now();
        assert_eq!(
            choice(start, &[(1, Routine), (9, RestOfPoll), (10, FeedChange)]),
            Next::Run(2)
        );
        assert_eq!(
            choice(start, &[(9, Routine), (1, Routine), (11, FeedChange)]),
            Next::Run(1)
        );
        let wait = Next::WaitUntil(Some(start + Duration::from_secs(11)));
        assert_eq!(choice(start, &[(12, FeedChange), (11, Routine)]), wait);
    }

    #[test]
    fn only_an_ignored_command_lets_a_whole_poll_go_first() {
        assert_eq!(
            Precedence::after_command(false).after_poll_request(false),
            Precedence::Command
        );
        let mid_poll = Precedence::after_command(true).after_poll_request(false);
        assert_eq!(
            [mid_poll, mid_poll.after_poll_request(true)],
            [Precedence::WholePoll, Precedence::Command]
        );
    }
}
