//! The answers that timed out and may still come.

use tokio::time::Instant;

use super::{Frame, Shape};

/// While an answer is owed, no request of the same shape may be trusted. Entries lapse, which
/// bounds the list.
#[derive(Debug, Default)]
pub struct Overdue {
    owed: Vec<(Shape, Instant)>,
}

impl Overdue {
    const MAX_LEN: usize = 256;

    pub fn is_empty(&self) -> bool {
        self.owed.is_empty()
    }

    pub fn owe(&mut self, shape: Shape, until: Instant) {
        if self.owed.len() == Self::MAX_LEN {
            self.owed.remove(0);
        }
        self.owed.push((shape, until));
    }

    pub fn lapse(&mut self, now: Instant) {
        self.owed.retain(|&(_, until)| until > now);
    }

    /// When an answer of this shape can be trusted again, if that is not now.
    pub fn clear_at(&self, shape: Shape) -> Option<Instant> {
        self.owed
            .iter()
            .filter(|(owed, _)| *owed == shape)
            .map(|&(_, until)| until)
            .max()
    }

    /// Whether `frame` may be one of the owed answers.
    pub fn may_be(&self, frame: &Frame) -> bool {
        self.owed.iter().any(|(shape, _)| shape.fits(frame))
    }

    /// Whether `frame` may be the owed answer to a request of another shape. An exception fits all
    /// of its function's.
    pub fn may_be_anothers(&self, frame: &Frame, own: Shape) -> bool {
        self.owed
            .iter()
            .any(|(shape, _)| *shape != own && shape.fits(frame))
    }

    /// When nothing is owed any more, if that is not now.
    pub fn all_clear_at(&self) -> Option<Instant> {
        self.owed.iter().map(|&(_, until)| until).max()
    }

    /// Whether `frame` is late. If it can only be one owed answer, that one is no longer owed.
    pub fn settle(&mut self, frame: &Frame) -> bool {
        if frame.may_be_misdirected() {
            return false;
        }
        let mut fitting = self
            .owed
            .iter()
            .enumerate()
            .filter(|(_, (shape, _))| shape.fits(frame));
        let Some((index, &(shape, _))) = fitting.next() else {
            return false;
        };
        if fitting.all(|(_, (other, _))| *other == shape) {
            self.owed.remove(index);
        }
        true
    }
}
