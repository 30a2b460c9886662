//! The two ends of an LGCC loop between routers. Uses `base`, `wire`, `congestion`,
//! `auto`, `pipeline` and `queue`.
//!
//! The `sender` queues packets, wraps them in UDP (`encapsulation`), and paces them. The
//! `receiver` works out its `share` of the `exit` by which they go on, and reports that rate.
//! `rate_control` turns those reports into the sender's rate. `security` gives the two ends their
//! sessions and keys, `repair` mends loss between them, and `path_mtu` finds what fits.
//!
//! A loop's rates count inner Ethernet frames, which is what packets are once they are unwrapped.

mod arrivals;
mod datagram;
mod encapsulation;
mod exit;
mod flow_count;
mod keepalive;
mod outbox;
mod path_mtu;
mod rate_control;
mod receiver;
mod repair;
mod replay;
mod security;
mod sender;
mod settings;
mod share;
#[cfg(test)]
mod tests;

pub(crate) use datagram::{Datagram, Opened};
pub(crate) use encapsulation::Encapsulation;
pub(crate) use exit::Exit;
pub(crate) use outbox::{Outbox, Pool};
pub(crate) use receiver::{Arrival, Receiver};
pub(crate) use repair::{HELD_LIMIT, MAX_PARITIES, Order, RepairMemory};
pub(crate) use security::{Key, KeyExchange, KeyExchangeReply, KeyExchangeServer, Side, Versions};
pub(crate) use sender::{Attachment, Sender};
pub(crate) use settings::{Settings, Sharing, Weighting};

/// The sender asks for this many reports in each interval (LGCC, Section IX-C).
const REPORTS_PER_INTERVAL: u64 = 4;
