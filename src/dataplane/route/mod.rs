//! Where a packet goes next: the routing table, its next hops, and the neighbours' MAC addresses.
//! Uses `base` and `wire`.

mod hop;
mod interface;
mod neighbors;
mod resolver;
mod rib;
mod runs;
mod table;
pub(super) mod trie;

pub(crate) use hop::{
    Discard, GATEWAY_LIMIT, NextHop, PATH_LIMIT, ROUTE_LIMIT, Route, Target, is_reserved,
};
pub(crate) use interface::{Interface, address_for};
pub(crate) use neighbors::{Neighbor, Neighbors, STATIC_LIMIT};
pub(crate) use resolver::{Admission, Event, HOLD_LIMIT, Resolver};
pub(crate) use rib::{NeedsRebuild, Rib};
pub(crate) use table::{HopId, RoutingTable, TABLE_MEBIBYTES, fits_in_memory};
