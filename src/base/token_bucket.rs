//! A limit on how often something is done.

use super::units::{Duration, Instant};

/// A token bucket. It is full at first.
#[derive(Default)]
pub(crate) struct TokenBucket {
    /// When it will be full again.
    full_at: Instant,
}

impl TokenBucket {
    /// Takes a token, from a bucket that holds `burst` and gains one in each `spacing`. Returns
    /// false if there is none.
    pub fn take(&mut self, spacing: Duration, burst: u64, now: Instant) -> bool {
        let has_token = self.full_at - now < spacing * burst;
        if has_token {
            self.full_at = self.full_at.max(now) + spacing;
        }
        has_token
    }
}
