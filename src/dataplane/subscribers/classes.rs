//! A circuit's three classes, which are those of the `edge` pipeline. They share the circuit by
//! start-time fair queueing, so a class takes no more than its weight allows while others wait.

use prefetch_index::prefetch_index;

use super::flows::{FlowPool, FlowQueue, Taken};
use crate::dataplane::queue::QueueItem;

/// In the order in which they are served on a tie.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Class {
    Urgent,
    Usual,
    Background,
}

const CLASSES: [Class; 3] = [Class::Urgent, Class::Usual, Class::Background];

impl Class {
    /// Urgent are EF, VOICE-ADMIT, CS6, CS7 and the old "low delay". Background are LE and CS1.
    #[inline(always)]
    pub fn of_dscp(dscp: u8) -> Self {
        match dscp {
            46 | 44 | 48 | 56 | 4 => Self::Urgent,
            1 | 8 => Self::Background,
            _ => Self::Usual,
        }
    }

    #[inline(always)]
    fn weight(self) -> u32 {
        [5, 15, 1][self as usize]
    }
}

/// Nearly all traffic is of the usual class, and then only the last two fields are used.
#[derive(Clone)]
#[repr(C)]
pub(super) struct Classes {
    urgent: FlowQueue,
    background: FlowQueue,
    /// By class, how far its next packet starts after the last one that was served, in bytes at
    /// the usual class's weight.
    starts: [u32; 3],
    /// The packets of those two classes.
    marked_packets: u32,
    usual: FlowQueue,
}

impl Classes {
    pub const EMPTY: Self = Self {
        usual: FlowQueue::EMPTY,
        marked_packets: 0,
        urgent: FlowQueue::EMPTY,
        background: FlowQueue::EMPTY,
        starts: [0; 3],
    };

    /// Hints that the usual class will be used soon.
    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch_index(std::slice::from_ref(&self.usual), 0);
    }

    #[inline(always)]
    pub fn packets(&self) -> u32 {
        self.usual.packets + self.marked_packets
    }

    #[inline(always)]
    pub fn queue(&self, class: Class) -> &FlowQueue {
        match class {
            Class::Urgent => &self.urgent,
            Class::Usual => &self.usual,
            Class::Background => &self.background,
        }
    }

    /// Lets `change` work on the queue of `class`.
    #[inline(always)]
    pub fn with<R>(&mut self, class: Class, change: impl FnOnce(&mut FlowQueue) -> R) -> R {
        let result = change(match class {
            Class::Urgent => &mut self.urgent,
            Class::Usual => &mut self.usual,
            Class::Background => &mut self.background,
        });
        if class != Class::Usual {
            self.marked_packets = self.urgent.packets + self.background.packets;
        }
        result
    }

    fn backlogged(&self) -> impl Iterator<Item = Class> {
        CLASSES.into_iter().filter(|&class| self.queue(class).packets > 0)
    }

    /// Takes the circuit's next item, unless that has more bytes than `credit`.
    #[inline(always)]
    pub fn pop<T: QueueItem>(&mut self, pool: &mut FlowPool<T>, credit: u32) -> Option<Taken<T>> {
        match self.marked_packets {
            0 => pool.pop(&mut self.usual, credit),
            _ => self.pop_by_weight(pool, credit),
        }
    }

    #[inline(never)]
    fn pop_by_weight<T: QueueItem>(
        &mut self,
        pool: &mut FlowPool<T>,
        credit: u32,
    ) -> Option<Taken<T>> {
        let class = self.backlogged().min_by_key(|&class| self.starts[class as usize])?;
        let taken = self.with(class, |queue| pool.pop(queue, credit))?;
        let start = self.starts[class as usize];
        self.starts = self.starts.map(|own| own.saturating_sub(start));
        self.starts[class as usize] = taken.item.bytes() * Class::Usual.weight() / class.weight();
        Some(taken)
    }

    /// Takes the oldest item of the circuit's longest queue, to make room after a push.
    #[cold]
    pub fn pop_longest<T: QueueItem>(&mut self, pool: &mut FlowPool<T>) -> Option<T> {
        let class = self.backlogged().max_by_key(|&class| pool.longest_bytes(self.queue(class)))?;
        self.with(class, |queue| pool.pop_longest(queue))
    }

    /// The part of the circuit that `class` gets against those that have packets now.
    #[inline(always)]
    pub fn share(&self, class: Class) -> f32 {
        if class == Class::Usual && self.marked_packets == 0 {
            return 1.0;
        }
        let others: u32 = self.backlogged().filter(|&own| own != class).map(Class::weight).sum();
        class.weight() as f32 / (class.weight() + others) as f32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_classes_are_those_of_the_edge_pipeline() {
        let edge: toml::Table = include_str!("../../../pipelines/edge.toml").parse().unwrap();
        for dscp in 0..64_u8 {
            let takes = |class: &&toml::Value| {
                let listed = class.get("match").map(|rule| rule["dscp"].as_array().unwrap());
                listed.is_none_or(|listed| listed.contains(&dscp.into()))
            };
            let class = edge["class"].as_array().unwrap().iter().find(takes).unwrap();
            assert_eq!(class["weight"], Class::of_dscp(dscp).weight().into(), "DSCP {dscp}");
        }
    }
}
