//! Where a packet goes next: prefixes, next hops and neighbours. Uses `wire`.

mod interface;
mod neighbors;
mod resolver;
mod table;
mod trie;

pub(crate) use interface::{Interface, address_for};
pub(crate) use neighbors::{Neighbor, Neighbors};
pub(crate) use resolver::{Event, HOLD_LIMIT, Resolver};
pub(crate) use table::{HopId, NextHop, Route, RoutingTable, Target, is_reserved};
