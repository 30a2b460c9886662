//! Replaces a pipeline that holds packets with a new one, when the configuration is reloaded.

use std::mem::swap;

use super::{Origin, Pipeline, class::Queued};
use crate::base::{io::Buffer, units::Instant};

impl<B: Buffer> Pipeline<B> {
    /// Swaps in the new pipeline `other`, and leaves the old one there, empty, for the caller to
    /// free. The queued packets move over and keep their order within each flow. Counters continue,
    /// and so do the markers and the steering if their settings allow it.
    pub fn replace_with(&mut self, other: &mut Self) {
        swap(self, other);
        self.set_capacity(other.capacity);
        self.sent_bytes = other.sent_bytes;
        swap(&mut self.drops, &mut other.drops);
        swap(&mut self.delay, &mut other.delay);
        if let (Some(new), Some(old)) = (&mut self.steering, &mut other.steering) {
            new.take_connections(old);
        }
        for (class, marker) in self.classes.iter_mut().zip(&mut self.markers) {
            let mut olds = other.classes.iter_mut().zip(&mut other.markers);
            if let Some((old, old_marker)) =
                olds.find(|(old, _)| old.stats.name == class.stats.name)
            {
                swap(&mut class.stats, &mut old.stats);
                class.dropped_bytes = old.dropped_bytes;
                if class.marker_settings == old.marker_settings {
                    swap(marker, old_marker);
                }
            }
        }
        other.drain_queued(|queued| self.requeue(queued));
    }

    /// Removes every packet and passes it to `take`, without running the markers.
    pub fn drain(&mut self, mut take: impl FnMut(B, Origin)) {
        self.drain_queued(|queued| take(queued.buffer, queued.meta.origin()));
    }

    fn drain_queued(&mut self, mut take: impl FnMut(Queued<B>)) {
        while let Some(scheduled) = self.scheduler.next() {
            let class = &mut self.classes[usize::from(self.class_of_lane[scheduled])];
            class.queues.serve(scheduled - class.first_lane, Instant::START, |queued, _| {
                self.loop_backlogs.subtract(queued.meta.origin(), queued.meta.len());
                take(queued);
                true
            });
            self.scheduler.deactivate(scheduled);
        }
    }
}
