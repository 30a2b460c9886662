//! ICMP errors about packets that could not be delivered.

use super::Pass;
use crate::{
    io::{Buffer, Io},
    stats::DropReason,
    units::{Duration, Instant},
    wire::{
        View, ethernet,
        icmp::{self, Problem},
        ip::{self, Envelope, Packet},
    },
};

/// Each worker sends at most 1,000 errors a second, after a burst of 50 (RFC 4443, section 2.4f).
const ERROR_SPACING: Duration = Duration::from_millis(1);
const ERROR_BURST: u64 = 50;

#[derive(Default)]
pub(super) struct ErrorBudget {
    /// When the errors sent so far will have been paid for.
    paid_at: Instant,
}

impl ErrorBudget {
    fn spend(&mut self, now: Instant) -> Option<()> {
        (self.paid_at - now < ERROR_SPACING * ERROR_BURST)
            .then(|| self.paid_at = self.paid_at.max(now) + ERROR_SPACING)
    }
}

impl<I: Io> Pass<'_, I> {
    /// Drops `frame`, counts it on `port`, and tells its sender where that is allowed.
    #[cold]
    pub(super) fn reject(
        &mut self,
        frame: I::Buffer,
        port: u16,
        problem: Problem,
        reason: DropReason,
    ) {
        self.report(ethernet::payload(frame.frame()), port, problem);
        self.discard(frame, port, reason);
    }

    fn report(&mut self, offender: &[u8], port: u16, problem: Problem) -> Option<()> {
        let Envelope { source, destination, .. } =
            Packet::parse(offender).filter(icmp::may_report)?.envelope;
        // A martian, multicast or own source has no way out, and so gets no error.
        let hop = self.hop_back(source, port);
        let (port, mtu) = self.way_out(hop)?;
        let routing = &self.shared.routing;
        let own_address = match problem {
            Problem::PortUnreachable => destination,
            _ => std::iter::once(routing.interface(port))
                .chain(&routing.interfaces)
                .find_map(|interface| interface.address_for(source))?,
        };
        self.own.error_budget.spend(self.now)?;

        let version = icmp::Version::of(source);
        let room =
            version.max_error_len.min(mtu.into()) - ip::header_len(source) - icmp::Header::LEN;
        let envelope = Envelope::new(own_address, source, version.protocol);
        let quote = &offender[..room.min(offender.len())];
        self.send_icmp(icmp::Header::reporting(problem, source), &envelope, quote, hop, port);
        Some(())
    }
}
