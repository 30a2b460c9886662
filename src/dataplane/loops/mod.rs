//! The two ends of an LGCC loop between routers. Uses `base`, `wire`, `congestion`,
//! `pipeline` and `queue`.
//!
//! The `sender` queues packets, wraps them in UDP (`encapsulation`), and paces them. The
//! `receiver` works out its `share` of the `exit` by which they go on, and reports that rate.
//! `rate_control` turns those reports into the sender's rate.
//!
//! A loop's rates count inner Ethernet frames, which is what packets are once they are unwrapped.

mod encapsulation;
mod exit;
mod flow_count;
mod handshake;
mod hidden_link;
mod key;
mod loss;
mod min_rtt;
mod rate_control;
mod receiver;
mod sender;
mod session;
mod settings;
mod share;
#[cfg(test)]
mod tests;

pub(crate) use encapsulation::{Datagram, Encapsulation, Wrapping};
pub(crate) use exit::Exit;
pub(crate) use key::Key;
pub(crate) use receiver::Receiver;
pub(crate) use sender::{Sender, SenderExits};
pub(crate) use settings::{Settings, Sharing, Weighting};

/// The sender asks for this many reports in each interval (LGCC, Section IX-C).
const REPORTS_PER_INTERVAL: u64 = 4;
