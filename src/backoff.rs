//! A wait that doubles with each failure in a row.

use std::time::Duration;

#[derive(Debug, Clone, Copy)]
pub struct Backoff {
    first: Duration,
    max: Duration,
    next: Duration,
}

impl Backoff {
    pub const fn new(first: Duration, max: Duration) -> Self {
        Self {
            first,
            max,
            next: first,
        }
    }

    /// Counts a failure, and returns how long to wait before the next try.
    pub fn next_wait(&mut self) -> Duration {
        let wait = self.next;
        self.next = (2 * wait).min(self.max);
        wait
    }

    pub fn reset(&mut self) {
        self.next = self.first;
    }
}

#[test]
fn the_wait_doubles_up_to_its_limit_and_starts_again_after_a_reset() {
    let mut backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5));
    assert_eq!(
        [(); 5].map(|()| backoff.next_wait().as_secs()),
        [1, 2, 4, 5, 5]
    );
    backoff.reset();
    assert_eq!(backoff.next_wait().as_secs(), 1);
}
