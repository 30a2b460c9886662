//! A copy of the kernel's main table, kept by the kernel's own rules.
//!
//! Routes through interfaces other than twins are kept too, since an event about one of them can
//! replace a route that the router uses.

use std::collections::{BTreeMap, btree_map};

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_APPEND, NLM_F_REPLACE};

use super::entry::Entry;

pub(super) struct Table {
    prefixes: BTreeMap<IpNet, Alternatives>,
    limit: usize,
    /// The number of the latest dump.
    dump: u64,
    /// The routes since the start of that dump for which there was no room.
    pub refused: u64,
}

/// The kernel's routes for one prefix.
struct Alternatives {
    /// In the kernel's order of preference.
    entries: Vec<Entry>,
    /// The latest dump that had the prefix.
    dump: u64,
}

/// Whether an event left no doubt about what the kernel has now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Certainty {
    Certain,
    Ambiguous,
}

impl Table {
    pub fn new(limit: usize) -> Self {
        Self { prefixes: BTreeMap::new(), limit, dump: 0, refused: 0 }
    }

    pub fn iter(&self) -> impl Iterator<Item = (IpNet, &[Entry])> {
        self.prefixes.iter().map(|(&prefix, known)| (prefix, &known.entries[..]))
    }

    pub fn get(&self, prefix: IpNet) -> &[Entry] {
        self.prefixes.get(&prefix).map_or(&[], |known| &known.entries)
    }

    /// Whether a dump would bring back enough refused routes to be worth its cost: all of them,
    /// or more than a tenth of the limit.
    pub fn has_room_again(&self) -> bool {
        let room = (self.limit - self.prefixes.len()) as u64;
        self.refused > 0 && room >= self.refused.min(self.limit as u64 / 10 + 1)
    }

    pub fn start_dump(&mut self) {
        self.dump += 1;
        self.refused = 0;
    }

    pub fn add_dumped(&mut self, prefix: IpNet, entry: Entry) {
        let dump = self.dump;
        if let Some(known) = self.prefixes.get_mut(&prefix).filter(|known| known.dump != dump) {
            known.entries.clear();
            known.dump = dump;
        }
        self.add(prefix, entry, NLM_F_APPEND);
    }

    /// Forgets the prefixes that the dump did not have. While routes come and go, the kernel can
    /// lose its place and skip some that stay. So a dump that `was_disturbed` only removes what
    /// the one before lacked too.
    pub fn end_dump(&mut self, was_disturbed: bool) {
        self.prefixes.retain(|_, known| known.dump + u64::from(was_disturbed) >= self.dump);
    }

    /// `flags` are those of the event.
    pub fn add(&mut self, prefix: IpNet, mut entry: Entry, flags: u16) -> Certainty {
        let is_full = self.prefixes.len() >= self.limit;
        let entries = match self.prefixes.entry(prefix) {
            btree_map::Entry::Vacant(_) if is_full => {
                self.refused += 1;
                return Certainty::Certain;
            }
            btree_map::Entry::Vacant(place) => {
                place.insert(Alternatives { entries: vec![entry], dump: self.dump });
                return Certainty::Certain;
            }
            btree_map::Entry::Occupied(known) => &mut known.into_mut().entries,
        };
        let first = entries.partition_point(|other| other.metric < entry.metric);
        let end = entries.partition_point(|other| other.metric <= entry.metric);
        if flags & NLM_F_REPLACE != 0 && first < end {
            entries[first] = entry;
            // If several routes have this metric, the event does not say which was replaced.
            return if end - first == 1 { Certainty::Certain } else { Certainty::Ambiguous };
        }
        if let Some(same) = entries[first..end].iter_mut().find(|other| other.is_same_route(&entry))
        {
            same.subtract(&entry);
            same.paths.append(&mut entry.paths);
        } else {
            let is_last = flags & NLM_F_APPEND != 0 || prefix.addr().is_ipv6();
            entries.insert(if is_last { end } else { first }, entry);
        }
        Certainty::Certain
    }

    pub fn remove(&mut self, prefix: IpNet, entry: &Entry) -> Certainty {
        let Some(Alternatives { entries, .. }) = self.prefixes.get_mut(&prefix) else {
            return Certainty::Certain;
        };
        let Some(at) = entries.iter().position(|other| other.is_same_route(entry)) else {
            return Certainty::Ambiguous;
        };
        entries[at].subtract(entry);
        if entries[at].paths.is_empty() {
            entries.remove(at);
        }
        if entries.is_empty() {
            self.prefixes.remove(&prefix);
        }
        Certainty::Certain
    }
}

#[cfg(test)]
mod tests {
    use netlink_packet_route::{
        AddressFamily,
        route::{RouteHeader, RouteMessage},
    };

    use super::*;

    #[test]
    fn a_route_goes_after_one_quiet_dump_without_it_or_two_disturbed_ones() {
        let mut message = RouteMessage::default();
        message.header.address_family = AddressFamily::Inet6;
        message.header.table = RouteHeader::RT_TABLE_MAIN;
        let mut table = Table::new(10);
        for (has_route, was_disturbed, expected) in
            [(1, false, 1), (0, false, 0), (1, true, 1), (0, true, 1), (0, true, 0)]
        {
            table.start_dump();
            for (prefix, entry) in Entry::of(&message).into_iter().take(has_route) {
                table.add_dumped(prefix, entry);
            }
            table.end_dump(was_disturbed);
            assert_eq!(table.iter().count(), expected);
        }
    }
}
