//! Many first-in, first-out lists that share one fixed allocation.

use std::hint::select_unpredictable;

use prefetch_index::prefetch_index;

/// Ends a list.
pub(super) const NONE: u32 = u32::MAX;

/// One list in a [`Store`].
#[derive(Clone, Copy)]
pub(crate) struct Fifo {
    head: u32,
    tail: u32,
}

impl Fifo {
    pub const EMPTY: Self = Self { head: NONE, tail: NONE };

    #[inline]
    pub fn is_empty(self) -> bool {
        self.head == NONE
    }
}

/// Aligned so that the node of a DPDK packet never spans two cache lines.
#[repr(align(32))]
struct Node<T> {
    item: Option<T>,
    next: u32,
}

pub(crate) struct Store<T> {
    nodes: Vec<Node<T>>,
    /// The node that was freed last is reused first, since it is still in the cache. In a linked
    /// list, each push would have to wait for the node that the one before has taken.
    free: Vec<u32>,
}

impl<T> Store<T> {
    /// A store that does not allocate while it holds at most `capacity` items.
    pub fn new(capacity: usize) -> Self {
        Self { nodes: Vec::with_capacity(capacity), free: Vec::with_capacity(capacity) }
    }

    /// Every item, in no particular order.
    pub fn items(&self) -> impl Iterator<Item = &T> {
        self.nodes.iter().filter_map(|node| node.item.as_ref())
    }

    #[inline(always)]
    pub fn push(&mut self, list: &mut Fifo, item: T) {
        let index = self.free.pop().unwrap_or_else(|| self.extend());
        let node = &mut self.nodes[index as usize];
        node.next = NONE;
        // A free node holds `None`. Forgetting that spares the check for whether it must be
        // dropped.
        std::mem::forget(node.item.replace(item));
        // Whether a flow's queue is empty is hard to predict, so this has no branch. The only node of
        // a list is linked to nothing a second time.
        let is_first = list.is_empty();
        let (last, link) = select_unpredictable(is_first, (index, NONE), (list.tail, index));
        self.nodes[last as usize].next = link;
        list.head = select_unpredictable(is_first, index, list.head);
        list.tail = index;
    }

    #[cold]
    fn extend(&mut self) -> u32 {
        self.nodes.push(Node { item: None, next: NONE });
        self.nodes.len() as u32 - 1
    }

    /// Hints that the first item of `list` will be taken soon.
    #[inline(always)]
    pub fn prefetch(&self, list: Fifo) {
        prefetch_index(&self.nodes, if list.is_empty() { 0 } else { list.head as usize });
    }

    /// Returns `list` without its first item, and hints at the next. Nothing is taken.
    #[inline(always)]
    pub fn prefetch_rest(&self, list: Fifo) -> Fifo {
        let rest = self.rest(list);
        self.prefetch(rest);
        rest
    }

    /// Hints at the item that has `place` others before it in `list`. Those must be in the cache.
    #[inline(always)]
    pub fn prefetch_later(&self, list: Fifo, place: usize) {
        self.prefetch((0..place).fold(list, |list, _| self.rest(list)));
    }

    #[inline(always)]
    fn rest(&self, list: Fifo) -> Fifo {
        Fifo { head: self.nodes.get(list.head as usize).map_or(NONE, |node| node.next), ..list }
    }

    /// Hints that an item will be appended to `list` soon.
    #[inline(always)]
    pub fn prefetch_last(&self, list: Fifo) {
        prefetch_index(&self.nodes, if list.is_empty() { 0 } else { list.tail as usize });
    }

    #[inline(always)]
    pub fn first(&self, list: Fifo) -> Option<&T> {
        self.nodes.get(list.head as usize)?.item.as_ref()
    }

    #[inline(always)]
    pub fn pop(&mut self, list: &mut Fifo) -> Option<T> {
        let node = self.nodes.get_mut(list.head as usize)?;
        self.free.push(std::mem::replace(&mut list.head, node.next));
        node.item.take()
    }
}
