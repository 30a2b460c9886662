//! What only version 1 of the loop protocol has.

use zerocopy::network_endian::{F32, U16};

use super::Progress;
use crate::wire::header;

header! {
    /// The header of a data message or a probe.
    pub(crate) struct Data {
        pub progress: Progress,
        /// An estimate of how many flows the loop carries.
        pub flows: U16,
        /// The time that the sender wants between two reports.
        pub report_gap: U16,
        /// The sum of the prices of the ports so far, in seconds per gigabit.
        pub cost: F32,
    }
}
