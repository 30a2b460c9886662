//! First-in, first-out lists of indices, linked through one array. An index is in at most one list.
//! The links are kept apart from what they stand for, so that a walk stays in the cache.

const NONE: u32 = u32::MAX;

#[derive(Clone, Copy)]
pub(super) struct List {
    head: u32,
    tail: u32,
}

impl List {
    pub const EMPTY: Self = Self { head: NONE, tail: NONE };

    #[inline(always)]
    pub fn first(self) -> Option<u32> {
        (self.head != NONE).then_some(self.head)
    }

    #[inline(always)]
    pub fn last(self) -> Option<u32> {
        self.first().map(|_| self.tail)
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.head == NONE
    }
}

/// For each index, the one after it. That of a list's last index means nothing.
pub(super) struct Links(Box<[u32]>);

impl Links {
    /// For the indices below `len`. The memory is not touched until they are used.
    pub fn new(len: usize) -> Self {
        Self(vec![0; len].into())
    }

    #[inline(always)]
    pub fn push(&mut self, list: &mut List, index: u32) {
        match list.head {
            NONE => list.head = index,
            _ => self.0[list.tail as usize] = index,
        }
        list.tail = index;
    }

    pub fn push_front(&mut self, list: &mut List, index: u32) {
        list.tail = list.last().unwrap_or(index);
        self.0[index as usize] = std::mem::replace(&mut list.head, index);
    }

    #[inline(always)]
    pub fn pop(&self, list: &mut List) -> Option<u32> {
        let index = list.first()?;
        list.head = if index == list.tail { NONE } else { self.0[index as usize] };
        Some(index)
    }
}

/// Lists of values that share one allocation.
pub(super) struct Lists<T> {
    values: Vec<T>,
    links: Links,
    free: Vec<u32>,
}

impl<T: Copy> Lists<T> {
    pub fn new(capacity: usize) -> Self {
        let (values, free) = (Vec::with_capacity(capacity), Vec::with_capacity(capacity));
        Self { values, links: Links::new(capacity), free }
    }

    /// How many more values fit.
    #[inline(always)]
    pub fn room(&self) -> usize {
        self.links.0.len() - self.values.len() + self.free.len()
    }

    /// There must be [room](Self::room).
    #[inline(always)]
    pub fn push(&mut self, list: &mut List, value: T) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.values.push(value);
            self.values.len() as u32 - 1
        });
        self.values[index as usize] = value;
        self.links.push(list, index);
    }

    #[inline(always)]
    pub fn first(&self, list: List) -> Option<T> {
        Some(self.values[list.first()? as usize])
    }

    #[inline(always)]
    pub fn pop(&mut self, list: &mut List) {
        self.free.extend(self.links.pop(list));
    }
}
