//! Which resets, FINs and SYNs count. A host ignores those that do not fit its connection (RFC 5961),
//! and the connection goes on. So must its steering.

use super::{Connection, Phase, SynOptions};
use crate::{
    base::units::Instant,
    wire::{
        ahead,
        tcp::{ACK, Segment},
    },
};

/// The end of a connection that a segment comes from.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::dataplane::steer) enum End {
    Sender,
    Receiver,
}

/// A SYN that came after the handshake. It is a stray, unless the other end answers it.
#[derive(Clone, Copy)]
pub(super) struct LateSyn {
    from: End,
    sequence: u32,
    options: SynOptions,
}

impl Connection {
    /// Whether the other end will obey this `reset` (RFC 5961, section 3.2).
    pub fn is_ended_by(&self, reset: &Segment, from: End) -> bool {
        let (sequence, ack) = (reset.header.sequence.get(), reset.header.acknowledgment.get());
        // The receiver expects some number in this range. It has not yet said which.
        let is_in_flight =
            |number: u32| number.wrapping_sub(self.acked) <= self.sent.wrapping_sub(self.acked);
        match from {
            End::Sender if self.sender.is_some() => is_in_flight(sequence),
            End::Receiver if self.receiver.is_some() => sequence == self.receiver_sent,
            // An end that has sent no SYN refuses the other's.
            End::Sender => reset.header.has(ACK) && answers(ack, self.opened_with),
            End::Receiver => reset.header.has(ACK) && is_in_flight(ack),
        }
    }

    /// Whether the receiver will accept this `fin`, which has just been noted as the sender's last
    /// segment (RFC 9293, section 3.10.7.4). A FIN needs no room in the window.
    pub fn ends_with(&self, fin: &Segment) -> bool {
        let knows_window = matches!(self.phase, Phase::Established { .. });
        let is_in_window = ahead(self.right_edge.wrapping_add(1), fin.end()).is_some();
        fin.header.has(ACK) && self.sent == fin.end() && (is_in_window || !knows_window)
    }

    /// Whether `syn` is new to a connection whose handshake is over (RFC 5961, section 4.2). It
    /// is then remembered, in case the ports are being used again after an end that was missed.
    pub fn sets_aside(&mut self, syn: &Segment, from: End) -> bool {
        let sequence = syn.header.sequence.get();
        let is_late = self.sender.and(self.receiver).is_some() && sequence != self.opened_with;
        if is_late {
            self.late_syn = Some(LateSyn { from, sequence, options: SynOptions::of(syn) });
        }
        is_late
    }

    /// Starts anew if `syn_ack` answers the SYN that was set aside. The round trips stay, since
    /// the hosts are the same.
    pub fn reopen_for(&mut self, syn_ack: &Segment, from: End, now: Instant) {
        let ack = syn_ack.header.acknowledgment.get();
        let is_answered = |syn: &LateSyn| syn.from != from && answers(ack, syn.sequence);
        let Some(LateSyn { sequence, options, .. }) = self.late_syn.filter(is_answered) else {
            return;
        };
        let (to_sender, to_receiver) = (self.to_sender, self.to_receiver);
        *self = Self { to_sender, to_receiver, ..Self::new(sequence, now) };
        self.to_sender.cancel();
        self.to_receiver.cancel();
        match from {
            End::Sender => (self.receiver, self.receiver_sent) = (Some(options), ack),
            End::Receiver => {
                self.sender = Some(options);
                (self.acked, self.sent, self.round.end) = (sequence, ack, sequence);
            }
        }
    }
}

/// Whether `ack` is for a SYN with this `sequence` number, and for any data that it carried.
fn answers(ack: u32, sequence: u32) -> bool {
    ahead(ack, sequence).is_some_and(|bytes| (1..=u16::MAX.into()).contains(&bytes))
}
