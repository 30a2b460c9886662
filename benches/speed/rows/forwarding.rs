//! Plain routing and bridging, beside l3fwd and bare I/O.

use anyhow::{Result, ensure};

use super::{Row, Subject};
use crate::{
    bench::{Bench, Sample},
    capture::Capture,
    frames::{
        PORT_MACS,
        Version::{self, V4, V6},
        neighbor_mac,
    },
    l3fwd::{L3fwd, Pool},
    output, peer,
    router::{Setup, forwarded},
};

pub const IPV4: Subject = Subject::lotka("ipv4", |bench| lotka(bench, V4));
pub const L3FWD: Subject = Subject::peer("l3fwd", |bench| l3fwd(bench, V4, Pool::Usual));
const IPV6: Subject = Subject::lotka("ipv6", |bench| lotka(bench, V6));

pub const ROWS: &[Row] = &[
    Row::pair("ipv6", IPV6, Subject::peer("l3fwd ipv6", |bench| l3fwd(bench, V6, Pool::Usual)))
        .at_least(1.0),
    Row::pair(
        "ipv6-packed",
        IPV6,
        Subject::peer("l3fwd ipv6 packed", |bench| l3fwd(bench, V6, Pool::Packed)),
    ),
    Row::pair("ipv4-io", IPV4, Subject::peer("testpmd io", bare_io)),
    Row::pair(
        "ipv4-packed",
        IPV4,
        Subject::peer("l3fwd packed", |bench| l3fwd(bench, V4, Pool::Packed)),
    ),
    Row::pair("ipv4", IPV4, L3FWD).at_least(1.0),
    Row::pair("bridge", Subject::lotka("bridge", bridge), L3FWD).at_least(1.0),
];

fn bridge(bench: &Bench) -> Result<Sample> {
    let ports = Capture::plain(bench, V4)?.replayed(1);
    let setup = Setup { is_bridge: true, ..Setup::new(bench, &ports) };
    bench.check_once(|| {
        let frames =
            output::record(bench, &setup, |_| Ok(()))?.frames_from(neighbor_mac(0, 0), 0)?;
        ensure!(
            frames.iter().all(|frame| frame.to == PORT_MACS[0] && !frame.is_marked),
            "a frame has changed"
        );
        Ok(())
    })?;
    Ok(forwarded(&setup.start(bench)?.window()?)?.into())
}

fn lotka(bench: &Bench, version: Version) -> Result<Sample> {
    let setup = Setup::new(bench, &Capture::plain(bench, version)?.replayed(1));
    bench.check_once(|| check_unmarked(bench, &setup))?;
    Ok(forwarded(&setup.start(bench)?.window()?)?.into())
}

/// Checks that `setup` routes its frames to the gateway, and marks none.
pub fn check_unmarked(bench: &Bench, setup: &Setup) -> Result<()> {
    let frames = output::record(bench, setup, |_| Ok(()))?.frames_to_gateway(1)?;
    ensure!(!frames.iter().any(|frame| frame.is_marked), "a frame is marked");
    Ok(())
}

fn l3fwd(bench: &Bench, version: Version, pool: Pool) -> Result<Sample> {
    let ports = Capture::plain(bench, version)?.replayed(1);
    L3fwd::best(bench, version, pool)?.measure(bench, &ports)
}

fn bare_io(bench: &Bench) -> Result<Sample> {
    let ports = Capture::plain(bench, V4)?.replayed(1);
    Ok(peer::testpmd(bench, &ports)?.forwarded(&bench.windows())?.into())
}
