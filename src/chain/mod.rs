//! The two ends of an LGCC loop between routers. Uses `control`, `pipeline`, `queue` and `wire`.
//!
//! A loop's rates count inner Ethernet frames: what its packets weigh once they are unwrapped.

mod exit;
mod flow_count;
mod loss;
mod receiver;
mod rtt;
mod sender;
mod tunnel;

pub(crate) use exit::Exit;
pub(crate) use receiver::Receiver;
pub(crate) use sender::{Sender, Settings};
pub(crate) use tunnel::{Datagram, Tunnel};

/// A full-size frame, the unit of windows and floors.
const FULL_FRAME: u64 = 1514;
/// The sender asks for this many reports in each interval (LGCC, Section IX-C).
const REPORTS_PER_INTERVAL: u64 = 4;
