//! Host steering: holding an unmodified TCP sender to its share of a link, by lowering the
//! receive window in the ACKs that return to it. Uses `wire`.
//!
//! The window is the flow's share times its round trip without queues. That is LGCC's rate in
//! the window field, in a form that every TCP obeys.

mod connection;
mod fair_share;
mod half_trip;
mod table;

use serde::Deserialize;

use self::{connection::Connection, fair_share::FairShare, table::Table};
use crate::{
    stats::SteeringStats,
    units::{Bounded, Duration, Instant, Rate},
    wire::{
        flow::{Flow, Hasher},
        tcp::{self, Segment},
    },
};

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

/// Steers the connections whose data leave through one pipeline.
pub(crate) struct Steering {
    target: Duration,
    hasher: Hasher,
    table: Table,
    fair_share: FairShare,
    stats: SteeringStats,
}

impl Steering {
    pub fn new(settings: &Settings, hasher: Hasher) -> Self {
        Self {
            target: settings.target,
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
            self.stats = old.stats;
        }
    }

    /// Sees a frame leave the pipeline, which it entered at `arrived`. Returns whether its
    /// sender is under control, so that no marker needs to act on it.
    #[inline]
    pub fn on_departure(
        &mut self,
        frame: &[u8],
        arrived: Instant,
        capacity: Rate,
        now: Instant,
    ) -> bool {
        let segment = Segment::of_frame(frame);
        let key =
            self.hasher.flow(&segment.as_ref().map_or_else(|| Flow::of_frame(frame), data_flow));
        self.fair_share.record(key, frame.len() as u32, now);
        let Some(segment) = segment else { return false };

        let is_steered = self.connection(key, &segment, now).is_some_and(|connection| {
            connection.on_data(&segment, frame.len(), arrived, now) && capacity.limit().is_some()
        });
        if segment.header.has(tcp::FIN | tcp::RST) {
            self.table.remove(key);
        }
        self.stats.steered_packets += u64::from(is_steered);
        self.stats.unsteered_packets += u64::from(!is_steered && segment.data_len > 0);
        is_steered
    }

    /// Sees a frame come from where the pipeline leads, and lowers its window if need be.
    #[inline]
    pub fn on_return(&mut self, frame: &mut [u8], capacity: Rate, now: Instant) -> Option<()> {
        let segment = Segment::of_frame(frame)?;
        let key = self.hasher.flow(&data_flow(&segment).reversed());
        if segment.header.has(tcp::RST) {
            self.table.remove(key);
        }
        let (share, target) = (capacity.scaled(self.fair_share.get(now)), self.target);
        let window = self.connection(key, &segment, now)?.on_ack(&segment, share, target, now)?;
        self.stats.windows_lowered += 1;
        segment.set_window(frame, window)
    }

    /// A connection's state starts with the first SYN, whichever way that travels.
    #[inline]
    fn connection(&mut self, key: u64, segment: &Segment, now: Instant) -> Option<&mut Connection> {
        if segment.options.is_signed {
            None
        } else if segment.header.flags & (tcp::SYN | tcp::ACK | tcp::RST) == tcp::SYN {
            let connection = self.table.open(key, segment.header.sequence.get(), now);
            self.stats.table_full += u64::from(connection.is_none());
            connection
        } else {
            self.table.find(key, now)
        }
    }

    pub fn stats(&self) -> SteeringStats {
        SteeringStats { connections: self.table.len() as u64, ..self.stats }
    }
}

#[inline]
fn data_flow(Segment { envelope, header, .. }: &Segment) -> Flow {
    Flow {
        field: None,
        source: envelope.source,
        destination: envelope.destination,
        protocol: envelope.protocol,
        ports: Some([header.source_port.get(), header.destination_port.get()]),
        traffic_class: envelope.traffic_class,
    }
}
