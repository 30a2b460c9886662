//! Tests that run one at a time, since each measures on real time.

use std::sync::{Mutex, MutexGuard, PoisonError};

pub fn without_root() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn take() -> Option<(Vec<lotka_lab::Process>, MutexGuard<'static, ()>)> {
    let turn = without_root();
    if !lotka_lab::has_privileges() {
        crate::support::skip("root");
        return None;
    }
    Some((lotka_lab::keep_cores_awake().unwrap(), turn))
}

/// Waits for the turn of a test that needs root, or skips it.
macro_rules! live_test {
    () => {
        let Some(_turn) = crate::turn::take() else { return Ok(()) };
    };
}
