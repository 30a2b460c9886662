//! Unmodified Linux hosts, with their default offloads, through `lotka run`. These tests need
//! root. They run one at a time, since each measures on real time.

#![cfg(feature = "dpdk")]

#[macro_use]
#[path = "../support/mod.rs"]
mod support;

mod bgp;
mod bird;
mod bridge;
mod copy;
mod daemon;
mod devices;
mod frames;
mod hidden_link;
mod hotplug;
mod loops;
mod nat;
mod network;
mod raw_ip;
mod recipes;
mod reload;
mod restart;
mod routing;
mod soak;
mod steering;
mod subscribers;
mod twins;
#[allow(dead_code, reason = "shared with tests that use more of it")]
#[path = "../support/wire.rs"]
mod wire;
