//! Limits what arrives over a hidden link by holding back its delivery, for senders such as QUIC
//! whose window the router cannot lower.
//!
//! Each packet that the router passes on makes its receiver acknowledge it, and its sender then
//! sends another. So what is on its way to the router is what the router has passed on in the last
//! round trip, and the rest of the sender's window waits in the router.

use super::{Guidance, estimator::LOWEST_RATE};
use crate::{
    base::units::{Duration, Rate},
    wire::ethernet::FULL_FRAME,
};

/// The distance from the allowance is removed in this part of a round trip.
const CORRECTION_RTTS: f64 = 0.3;
/// Delivery goes on at no less than this part of the rate of arrivals, so that it cannot stall
/// when the senders have finished.
const MIN_GAIN: f64 = 0.1;
/// A sender that paces itself may leave the part of its window unused that should wait in the router,
/// and later send it all into the modem. So markers keep that part to half a round trip's worth, which
/// covers the sender's own cut after a loss, plus some bytes for a slow link to recover with.
const MAX_WAIT_OF_RTT: f64 = 0.5;
const MAX_WAITING_BYTES: u64 = 128 * FULL_FRAME;

/// The `link`'s guidance for senders that can only be held back.
pub(super) fn with_bounded_tolerance(link: Guidance) -> Guidance {
    let limit = link.base_rtt.scaled(MAX_WAIT_OF_RTT) + link.rate.time_for(MAX_WAITING_BYTES);
    Guidance { tolerance: link.tolerance.min(limit), ..link }
}

#[derive(Default)]
pub(super) struct HoldBack {
    /// All bytes that the router has passed on.
    released: u64,
    /// What the senders have sent or will send for those, and has not arrived yet.
    in_flight: u64,
}

impl HoldBack {
    pub fn released(&self) -> u64 {
        self.released
    }

    pub fn on_released(&mut self, bytes: u64) {
        self.released += bytes;
        self.in_flight += bytes;
    }

    pub fn on_arrived(&mut self, bytes: u64) {
        self.in_flight = self.in_flight.saturating_sub(bytes);
    }

    /// Corrects the count, which misses what senders do of their own accord. `released_before` had
    /// been passed on when a packet left that has now been answered after `round_trip`. Over the
    /// link's usual path, it would have taken `link_round_trip`.
    pub fn on_answer(
        &mut self,
        released_before: u64,
        round_trip: Duration,
        link_round_trip: Duration,
    ) {
        self.in_flight =
            Rate::of(self.released - released_before, round_trip).bytes_in(link_round_trip);
    }

    /// The rate of delivery at which what is in flight tends to what `link` allows, while the link
    /// delivers at the rate `arriving`.
    pub fn rate(&self, link: &Guidance, arriving: Rate) -> Rate {
        let rtt = link.base_rtt + link.slack;
        let room = link.rate.bytes_in(rtt) as f64 - self.in_flight as f64;
        let correction = 8.0 * room / (CORRECTION_RTTS * rtt.as_secs_f64());
        let rate = Rate::from_bps((arriving.as_bps() as f64 + correction) as u64);
        rate.max(arriving.scaled(MIN_GAIN)).max(LOWEST_RATE)
    }
}
