//! Steering for an owner of many queues, such as subscribers' circuits. Each has a capacity of its
//! own, so the owner tells with every segment what its flow is due.
//!
//! A burst still takes three steps, so that its cache misses overlap: each segment is read, then
//! each is prefetched, and then each is shown.

use super::{Restraint, SentSegment, Settings, Steering, connection::Limit};
use crate::{
    base::units::{Bounded, Duration, Instant, Rate},
    wire::{
        flow::{Flow, Hasher},
        tcp::Segment,
    },
};

/// A flow's share is a moving average over about this many of its packets. Flows with short queues
/// come and go, and a window that followed each moment would stay at its peaks, since its edge
/// cannot move back.
const SHARE_SAMPLES: f32 = 8.0;

/// A segment, and the key of its connection.
pub(crate) struct KeyedSegment {
    key: u64,
    segment: Segment,
}

/// What the steering says of a segment that leaves.
pub(crate) struct Departed {
    pub restraint: Restraint,
    /// The round trip to its sender, if the segment has ended a measurement of that.
    pub round_trip: Option<Duration>,
}

impl Steering {
    pub fn for_many_queues(connections: usize, hasher: Hasher) -> Self {
        Self::new(&Settings { connections: Bounded(connections as u32), ..<_>::default() }, hasher)
    }

    #[inline]
    pub fn read_departure(&self, frame: &[u8]) -> Option<KeyedSegment> {
        self.read(frame, |flow| *flow)
    }

    #[inline]
    pub fn read_return(&self, frame: &[u8]) -> Option<KeyedSegment> {
        self.read(frame, |flow| flow.reversed())
    }

    #[inline(always)]
    fn read(&self, frame: &[u8], of_data: impl Fn(&Flow) -> Flow) -> Option<KeyedSegment> {
        let (segment, key) = Segment::of_frame(frame, |flow| self.hasher.flow(&of_data(flow)))?;
        self.table.prefetch_set(key);
        Some(KeyedSegment { key, segment })
    }

    #[inline]
    pub fn prefetch(&self, segment: &KeyedSegment) {
        self.table.prefetch_state(segment.key);
    }

    /// Sees a frame of `len` bytes leave a queue, of whose capacity its flow is due this `share`.
    #[inline]
    pub fn on_departure(
        &mut self,
        &KeyedSegment { key, ref segment }: &KeyedSegment,
        len: u32,
        arrived: Instant,
        share: f32,
        now: Instant,
    ) -> Departed {
        // A harmonic mean, since it is the number of competing flows that varies.
        let before = self.table.find(key, now).map_or(share, |connection| connection.share());
        let share = SHARE_SAMPLES * before * share / ((SHARE_SAMPLES - 1.0) * share + before);
        let mut round_trip = None;
        let sent = SentSegment { key, segment, len, arrived, share, is_limited: true };
        let restraint = self.note_departure(sent, now, |it| round_trip = it.take_sender_sample());
        Departed { restraint, round_trip }
    }

    /// Sees `frame` return towards a sender whose queue has this `capacity`, of which a flow that
    /// starts is due `first_share`. Lowers its window if need be. Returns the round trip to the
    /// receiver, if the segment has ended a measurement of that.
    #[inline]
    pub fn on_return(
        &mut self,
        KeyedSegment { key, segment }: &mut KeyedSegment,
        frame: &mut [u8],
        capacity: Rate,
        first_share: f32,
        now: Instant,
    ) -> Option<Duration> {
        let (target, filter, mut round_trip) = (self.target, self.filter(), None);
        let limit = Limit {
            capacity,
            first_share,
            target,
            link_slack: None,
            filter,
            repair_rtt: Duration::ZERO,
        };
        self.lower_window(*key, segment, frame, &limit, now, |it| {
            round_trip = it.take_receiver_sample();
        });
        round_trip
    }
}
