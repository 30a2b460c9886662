//! Linux's interfaces and routes, over netlink. `link` changes an interface. A `twin` is a tap that
//! stands for a port, so that a routing daemon can use it, and the rest follows the routes that
//! such a daemon gives the kernel. Uses `base`, `wire` and `dataplane`.
//!
//! A route arrives on a `socket`, is parsed into an `entry`, and is kept in the `table` of the
//! `cache`. `selection` chooses what the router uses of it. `follower` drives all of these.
//! Apart from them, `conntrack` follows the kernel's NAT.

mod cache;
mod conntrack;
mod entry;
mod follower;
mod link;
mod selection;
mod socket;
mod table;
#[cfg(test)]
mod tests;
mod twin;

pub(crate) use cache::{Limits, News, Snapshot};
pub(crate) use conntrack::follow_nat;
pub(crate) use follower::Follower;
pub(crate) use link::Link;
pub(crate) use twin::{Twin, ensure_name_is_free};
