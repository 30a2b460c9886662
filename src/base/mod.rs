//! What every layer needs: quantities with units, the traits for buffers and devices, counters, and
//! a few small data structures. Uses no other folder.

pub(crate) mod heap;
pub(crate) mod io;
pub(crate) mod memory;
pub(crate) mod recurrence;
pub mod stats;
pub(crate) mod token_bucket;
pub(crate) mod units;
