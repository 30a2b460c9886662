//! Which host is behind each flow that Linux has translated on this machine. Without this, all
//! that pass its NAT would be one host. One thread writes the table, and the workers read it.

use std::{
    collections::HashSet,
    net::IpAddr,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use crate::wire::flow::{Flow, Hasher};

/// The table is set-associative, and takes 2 MiB. It has room for as many connections as Linux
/// tracks by default on a machine with over 4 GiB.
const WAYS: usize = 8;
const SETS: usize = 32_768;

/// A connection whose local end has another address outside.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Translation {
    /// The flow from that end, as the outside sees it.
    pub outside: Flow,
    pub host: IpAddr,
}

/// It takes no memory until the first translation comes.
#[derive(Default)]
pub(crate) struct NatTable(OnceLock<Slots>);

/// A slot is zero, or has a flow's tag in its high half and the hash of its host in the low.
struct Slots {
    hasher: Hasher,
    sets: Box<[[AtomicU64; WAYS]]>,
}

impl Slots {
    fn new() -> Self {
        let hasher = Hasher::new([fastrand::u64(..), fastrand::u64(..)]);
        Self { hasher, sets: (0..SETS).map(|_| Default::default()).collect() }
    }

    fn set_and_tag(&self, flow: &Flow) -> (&[AtomicU64; WAYS], u64) {
        let hash = self.hasher.flow(flow);
        (&self.sets[hash as usize % SETS], hash >> 32 | 1)
    }

    /// The slot of `flow`, and what it holds.
    fn find(&self, flow: &Flow) -> Option<(&AtomicU64, u64)> {
        let (set, tag) = self.set_and_tag(flow);
        set.iter().map(|slot| (slot, slot.load(Relaxed))).find(|(_, value)| value >> 32 == tag)
    }

    fn value(&self, Translation { outside, host }: &Translation) -> u64 {
        self.set_and_tag(outside).1 << 32 | self.hasher.address(*host, 0) >> 32
    }
}

impl NatTable {
    /// A number that stands for the true source of `flow`, if that was translated.
    #[inline]
    pub(super) fn source_of(&self, flow: &Flow) -> Option<u32> {
        Some(self.0.get()?.find(flow)?.1 as u32)
    }

    /// If its set is full, the translation is left out.
    pub fn insert(&self, translation: &Translation) {
        let slots = self.0.get_or_init(Slots::new);
        let own = slots.find(&translation.outside).map(|(slot, _)| slot);
        let (set, _) = slots.set_and_tag(&translation.outside);
        if let Some(slot) = own.or_else(|| set.iter().find(|slot| slot.load(Relaxed) == 0)) {
            slot.store(slots.value(translation), Relaxed);
        }
    }

    pub fn remove(&self, translation: &Translation) {
        if let Some((slot, _)) = self.0.get().and_then(|slots| slots.find(&translation.outside)) {
            slot.store(0, Relaxed);
        }
    }

    /// Leaves just these `translations`. Those that it has already are never missing meanwhile.
    pub fn replace_all(&self, translations: &[Translation]) {
        if let Some(slots) = self.0.get() {
            let kept: HashSet<_> = translations.iter().map(|it| slots.value(it)).collect();
            let stale = slots.sets.iter().flatten().filter(|it| !kept.contains(&it.load(Relaxed)));
            stale.for_each(|slot| slot.store(0, Relaxed));
        }
        translations.iter().for_each(|translation| self.insert(translation));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Datagram;

    #[test]
    fn flows_are_found_by_their_hosts_until_they_end() {
        let translation = |port: u16| Translation {
            outside: Flow::of_frame(
                &Datagram::new("198.18.8.2", "203.0.113.9").port(port).frame(),
                None,
            ),
            host: [192, 168, 0, port as u8 % 2].into(),
        };
        let (table, all) = (NatTable::default(), [0, 1, 2, 3].map(translation));
        let hosts = || all.map(|it| table.source_of(&it.outside));
        table.replace_all(&all[..3]);
        let [even, odd, ..] = hosts();
        assert!(even.is_some() && odd.is_some() && even != odd);
        assert_eq!(hosts(), [even, odd, even, None]);
        assert_eq!(table.source_of(&all[0].outside.reversed()), None);

        table.remove(&all[0]);
        assert_eq!(hosts(), [None, odd, even, None]);
        table.replace_all(&all[2..]);
        assert_eq!(hosts(), [None, None, even, odd]);
    }
}
