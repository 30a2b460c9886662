//! Host steering: holding an unmodified TCP sender to its share of a link, by lowering the
//! receive window in the ACKs that return to it. Uses `base`, `wire` and `auto`.
//!
//! The window is the flow's share times its round trip without queues. That is LGCC's rate in
//! the window field, in a form that every TCP obeys.

mod connection;
mod fair_share;
mod partial_rtt;
mod single;
mod table;

pub(crate) use connection::Restraint;
pub(crate) use fair_share::FairShare;

use arrayvec::ArrayVec;
use serde::Deserialize;

use self::{
    connection::{Connection, End, Limit},
    partial_rtt::RttFilter,
    table::Table,
};
use crate::{
    base::{
        io::{BURST, Buffer},
        stats::SteeringStats,
        units::{Bounded, Duration, Instant, Rate},
    },
    dataplane::auto::{BULK_FRAME, Guidance},
    wire::{
        ahead,
        flow::{Digest, Hasher},
        ip,
        tcp::{self, Place, Segment},
    },
};

/// The window of a SYN is lowered too, since its 64 kB would be a long queue on a slow or busy
/// link. It still leaves room for TCP's initial window of ten segments (RFC 6928).
const MIN_SYN_WINDOW: u64 = 16_384;
/// The round trip for which that window is sized while none is known, as in CoDel (RFC 8289).
const ASSUMED_RTT: Duration = Duration::from_millis(100);

/// The `[steering]` table of a pipeline.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// The most connections that are tracked.
    connections: Bounded<8, { 1 << 22 }>,
    /// The queue that a steered flow keeps, so that the link stays busy when a host is late.
    target: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self { connections: Bounded(65_536), target: Duration::from_micros(500) }
    }
}

/// Whether a packet is TCP, and 15 bits of its flow's hash. The pipeline keeps this beside each
/// queued packet, so that steering reads only the frames of TCP when they leave.
#[derive(Clone, Copy)]
pub(crate) struct FlowTag(pub u16);

impl FlowTag {
    const TCP: u16 = 1 << 15;

    #[inline(always)]
    pub fn new(Digest { hash, protocol, .. }: Digest) -> Self {
        Self(hash as u16 & !Self::TCP | if protocol == ip::TCP { Self::TCP } else { 0 })
    }

    #[inline(always)]
    pub fn is_tcp(self) -> bool {
        self.0 & Self::TCP != 0
    }
}

/// A frame that leaves the pipeline, which it entered at `arrived`.
pub(crate) struct SentPacket<'a, B> {
    pub buffer: &'a B,
    pub len: u32,
    pub arrived: Instant,
    /// What its flow is due, against the others.
    pub weight: f32,
    pub flow_tag: FlowTag,
}

/// What a marker should do with the frames of a burst. Bit n of each mask is for the nth frame.
#[derive(Clone, Copy, Default)]
pub(crate) struct Advice {
    /// Their senders are held by their windows, so no marker needs to act on them.
    pub exempt: u64,
    /// They were exempt so far, but their queue has stood for too long.
    pub overdue: u64,
}

/// A TCP segment that leaves.
struct SentSegment<'a> {
    key: u64,
    segment: &'a Segment,
    len: u32,
    arrived: Instant,
    /// The part of the capacity that its flow is due.
    share: f32,
    /// Whether there is a capacity to hold it to.
    is_limited: bool,
}

/// How far the data that a `segment` acknowledges selectively reach beyond its ACK.
#[cold]
fn sacked_beyond_ack(segment: &Segment, frame: &[u8]) -> u32 {
    let ack = segment.header.acknowledgment.get();
    segment.sack_blocks(frame).filter_map(|block| ahead(block.end, ack)).max().unwrap_or(0)
}

/// Steers the connections whose data leave through one pipeline.
pub(crate) struct Steering {
    target: Duration,
    /// Set where the queue is beyond the router. It then replaces the pipeline's own capacity.
    pub guidance: Option<Guidance>,
    /// See [`Limit::repair_rtt`].
    pub repair_rtt: Duration,
    /// Whether the pipeline is a loop's.
    pub feeds_loop: bool,
    /// The bytes of the bulk frames whose senders were held by their windows.
    pub steered_bytes: u64,
    hasher: Hasher,
    table: Table,
    fair_share: FairShare,
    stats: SteeringStats,
}

impl Steering {
    pub fn new(settings: &Settings, hasher: Hasher) -> Self {
        Self {
            target: settings.target,
            guidance: None,
            repair_rtt: Duration::ZERO,
            feeds_loop: false,
            steered_bytes: 0,
            hasher,
            table: Table::new(settings.connections.0 as usize),
            fair_share: FairShare::new(),
            stats: SteeringStats::default(),
        }
    }

    /// Goes on with the connections of `old`, if its table is of the same size.
    pub fn take_connections(&mut self, old: &mut Self) {
        if self.table.capacity() == old.table.capacity() {
            std::mem::swap(self, old);
            self.target = old.target;
        } else {
            (self.stats, self.guidance) = (old.stats, old.guidance);
            self.steered_bytes = old.steered_bytes;
        }
    }

    /// Notes that the flows' weights have just grown by this `factor`, on average over their bytes.
    pub fn note_weights_grew(&mut self, factor: f32) {
        self.fair_share.rescale(factor);
    }

    /// Sees a burst leave the pipeline.
    #[inline(never)]
    pub fn on_departures<'a, B: Buffer + 'a>(
        &mut self,
        burst: impl Iterator<Item = SentPacket<'a, B>>,
        capacity: Rate,
        now: Instant,
    ) -> Advice {
        let is_limited = self.guidance.is_some() || capacity.limit().is_some();
        let round_trip = self.guidance.map(|link| link.base_rtt + link.slack);
        self.fair_share.set_link(self.guidance.map_or(capacity, |link| link.rate), round_trip);
        self.fair_share.advance(now);
        let mut segments = ArrayVec::<_, BURST>::new();
        for (position, SentPacket { buffer, len, arrived, weight, flow_tag }) in burst.enumerate() {
            self.fair_share.record(flow_tag.0.into(), len, weight);
            if flow_tag.is_tcp()
                && let Some((place, key)) =
                    Place::find(buffer.frame(), |flow| self.hasher.flow(flow))
            {
                self.table.prefetch_set(key);
                segments.push((key, buffer, place, position, len, weight, arrived));
            }
        }
        segments.iter().for_each(|&(key, ..)| self.table.prefetch_state(key));

        let (mut advice, level) = (Advice::default(), self.fair_share.get(now) as f32);
        let segment = &mut Segment::empty();
        for &(key, buffer, place, position, len, weight, arrived) in &segments {
            segment.read(buffer.frame(), place);
            let share = (level * weight).min(1.0);
            let sent = SentSegment { key, segment, len, arrived, share, is_limited };
            let restraint = self.note_departure(sent, now, |_| ());
            advice.exempt |= u64::from(is_limited && restraint == Restraint::Window) << position;
            advice.overdue |= u64::from(restraint == Restraint::Both) << position;
        }
        advice
    }

    /// Calls `then` with the segment's connection, if it has one.
    #[inline(always)]
    fn note_departure(
        &mut self,
        sent: SentSegment,
        now: Instant,
        then: impl FnOnce(&mut Connection),
    ) -> Restraint {
        let (SentSegment { key, segment, len, arrived, share, is_limited }, filter) =
            (sent, self.filter());
        let base_since = self.guidance.map_or(Instant::START, |guidance| guidance.base_since);
        let mut restraint = Restraint::Marker;
        if let Some(connection) = self.connection(key, segment, End::Sender, now) {
            connection.forget_before(base_since);
            restraint = connection.on_data(segment, len as usize, arrived, share, filter, now);
            then(connection);
            if segment.header.has(tcp::FIN) && connection.ends_with(segment) {
                self.table.remove(key);
            }
        }
        let is_steered = is_limited && restraint != Restraint::Marker;
        self.steered_bytes += if is_steered && len as usize >= BULK_FRAME { len.into() } else { 0 };
        self.stats.steered_packets += u64::from(is_steered);
        self.stats.unsteered_packets += u64::from(!is_steered && segment.data_len > 0);
        restraint
    }

    /// Sees a burst arrive from the link that the pipeline sends on, and lowers the windows of the
    /// ACKs in it where they exceed their flows' shares.
    #[inline(never)]
    pub fn on_returns(&mut self, burst: &mut [impl Buffer], capacity: Rate, now: Instant) {
        let mut segments = ArrayVec::<_, BURST>::new();
        for frame in burst.iter_mut().map(Buffer::frame_mut) {
            if let Some((place, key)) =
                Place::find(frame, |flow| self.hasher.flow(&flow.reversed()))
            {
                self.table.prefetch_set(key);
                segments.push((key, place, frame));
            }
        }
        segments.iter().for_each(|&(key, ..)| self.table.prefetch_state(key));

        let limit = Limit {
            capacity: self.guidance.map_or(capacity, |link| link.rate),
            first_share: self.fair_share.get(now).min(1.0) as f32,
            target: self.target,
            link_slack: self.guidance.map(|link| link.slack),
            filter: self.filter(),
            repair_rtt: self.repair_rtt,
        };
        let segment = &mut Segment::empty();
        for (key, place, frame) in &mut segments {
            segment.read(frame, *place);
            self.lower_window(*key, segment, frame, &limit, now, |_| ());
        }
    }

    /// Calls `then` with the segment's connection, if it has one.
    #[inline(always)]
    fn lower_window(
        &mut self,
        key: u64,
        segment: &mut Segment,
        frame: &mut [u8],
        limit: &Limit,
        now: Instant,
        then: impl FnOnce(&mut Connection),
    ) {
        let rtt = self.guidance.map_or(ASSUMED_RTT, |link| link.base_rtt);
        let Some(connection) = self.connection(key, segment, End::Receiver, now) else {
            return;
        };
        if segment.header.has(tcp::SYN) && !segment.options.is_multipath {
            let share = limit.capacity.scaled(limit.first_share.into());
            let fitting = share.bytes_in(rtt).clamp(MIN_SYN_WINDOW, u16::MAX.into());
            // A repeated SYN must promise what the first did.
            let window = connection.syn_window().unwrap_or(fitting as u16);
            if window < segment.header.window.get() {
                segment.set_window(frame, window);
                segment.header.window.set(window);
            }
        }
        let sacked = if segment.options.has_sack() { sacked_beyond_ack(segment, frame) } else { 0 };
        let lowered = connection.on_ack(segment, sacked, limit, now);
        then(connection);
        if let Some(window) = lowered {
            self.stats.windows_lowered += 1;
            segment.set_window(frame, window);
        }
    }

    fn filter(&self) -> RttFilter {
        let period = self.guidance.map_or(partial_rtt::PERIOD, |_| partial_rtt::HIDDEN_LINK_PERIOD);
        RttFilter { period, cuts_spikes: self.feeds_loop }
    }

    /// The state of the connection that `segment` belongs to.
    #[inline(always)]
    fn connection(
        &mut self,
        key: u64,
        segment: &Segment,
        from: End,
        now: Instant,
    ) -> Option<&mut Connection> {
        if segment.options.is_signed {
            None
        } else if segment.header.has(tcp::SYN | tcp::RST) {
            self.open_or_reset(key, segment, from, now)
        } else {
            self.table.find(key, now)
        }
    }

    /// A connection's state starts with the first SYN, whichever way that travels.
    #[inline(never)]
    fn open_or_reset(
        &mut self,
        key: u64,
        segment: &Segment,
        from: End,
        now: Instant,
    ) -> Option<&mut Connection> {
        let (header, known) = (&segment.header, self.table.find(key, now));
        if !header.has(tcp::ACK | tcp::RST) {
            if known.is_some_and(|connection| connection.sets_aside(segment, from)) {
                return None;
            }
            let connection = self.table.open(key, header.sequence.get(), now);
            self.stats.table_full += u64::from(connection.is_none());
            return connection;
        }
        let connection = known?;
        let is_over = if header.has(tcp::RST) {
            connection.is_ended_by(segment, from)
        } else {
            connection.reopen_for(segment, from, now);
            // Multipath TCP has one window for all its paths (RFC 8684, section 3.3.4), so
            // lowering it on one would hold them all to that link's rate.
            segment.options.is_multipath && !connection.is_established()
        };
        if is_over {
            self.table.remove(key);
        }
        self.table.find(key, now).filter(|_| !header.has(tcp::RST))
    }

    pub fn stats(&self) -> SteeringStats {
        SteeringStats { connections: self.table.len() as u64, ..self.stats }
    }
}
