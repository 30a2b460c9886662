//! Thinning: an ACK that has had to wait gives its turn to a newer one that makes it redundant.
//!
//! It happens as the ACK leaves. So ACKs that find room on the link all pass, and their frames are
//! not even read.

use super::{Pipeline, class::Queued, dequeue::Picked};
use crate::{
    base::{
        io::Buffer,
        stats::DropReason,
        units::{Duration, Instant},
    },
    wire::tcp_acks::{self, MAX_PLAIN_ACK},
};

/// A shorter wait is only a burst, or another flow's frame on a fast link. The value is well below
/// CoDel's target, since CoDel would drop without a look at what an ACK says.
pub(crate) const THIN_AFTER: Duration = Duration::from_millis(2);

impl Picked {
    /// Whether it is as short as an ACK, and has waited `long`.
    #[inline(always)]
    pub(super) fn may_be_late_ack(&self, long: Duration, now: Instant) -> bool {
        now - self.since >= long
            && self.meta.len() <= MAX_PLAIN_ACK
            && self.meta.flow_tag().is_tcp()
    }
}

impl<B: Buffer> Pipeline<B> {
    /// Replaces `frame` and its `pick` by the next of their queue, for as long as that makes it
    /// redundant. The two have the same length, so all that was charged for the pick stays right.
    #[inline(never)]
    pub(super) fn thin_acks(&mut self, frame: &mut B, pick: &mut Picked) {
        let (class, len) = (&mut self.classes[pick.meta.class()], pick.meta.len());
        let dropped_before = class.stats.dropped;
        while let Some((newer, queue)) = class.queues.pop_if(pick.queue as usize, |newer| {
            newer.meta.len() == len && tcp_acks::is_redundant(frame.frame(), newer.buffer.frame())
        }) {
            queue.dropped = queue.dropped.wrapping_add(1);
            self.loop_backlogs.subtract(pick.meta.origin(), len);
            Queued { buffer: *frame, since: pick.since, meta: pick.meta } = newer;
            pick.flow_backlog -= len;
            pick.class_backlog -= u64::from(len);
            class.stats.dropped += 1;
            class.dropped_bytes += u64::from(len);
            self.drops.count(DropReason::RedundantAck);
        }
        if class.stats.dropped > dropped_before {
            class.queues.yield_turn(pick.queue as usize);
        }
    }
}
