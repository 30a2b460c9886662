//! Unmodified Linux hosts, with their default offloads, through `lotka run`. These tests need
//! root. They run one at a time, since each measures on real time.

#![cfg(feature = "dpdk")]

/// Waits for the test's turn, or skips it.
macro_rules! live_test {
    () => {
        let Some(_turn) = crate::turn() else { return Ok(()) };
    };
}

mod copy;
mod daemon;
mod devices;
mod loops;
mod network;
mod routing;
mod steering;
#[path = "../support/mod.rs"]
mod support;

use std::sync::{Mutex, MutexGuard, PoisonError};

fn turn() -> Option<MutexGuard<'static, ()>> {
    static TURN: Mutex<()> = Mutex::new(());
    let turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    if !lotka_lab::has_privileges() {
        support::skip("root");
        return None;
    }
    Some(turn)
}
