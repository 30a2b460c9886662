//! Tests that need root, and run one at a time since each measures on real time.

use std::sync::{Mutex, MutexGuard, PoisonError};

pub fn take() -> Option<(Vec<lotka_lab::Process>, MutexGuard<'static, ()>)> {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    if !lotka_lab::has_privileges() {
        crate::support::skip("root");
        return None;
    }
    Some((lotka_lab::keep_cores_awake().unwrap(), turn))
}

/// Waits for the test's turn, or skips it.
macro_rules! live_test {
    () => {
        let Some(_turn) = crate::turn::take() else { return Ok(()) };
    };
}
