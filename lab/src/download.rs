//! One download and one ping over a link that follows a trace.

use std::{
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;

use crate::{
    Conditions, Percentiles, Pings, Setup, Transfer, percentile,
    setup::{CLIENT, Network},
};

/// The pings that measure the idle round trip.
const IDLE_PINGS: usize = 8;

/// What to measure.
pub struct Download<'a> {
    /// How the routers run.
    pub setup: Setup,
    /// The link, and the routers' binary and core.
    pub conditions: Conditions<'a>,
    /// How long the download lasts.
    pub seconds: u64,
    /// The server's congestion control.
    pub congestion: &'a str,
}

/// What a download measured.
pub struct Measured {
    /// At the client.
    pub goodput_mbit: f64,
    /// The wait of packets, from the routers' histograms. The queues' percentiles are added up.
    pub queue: Percentiles,
    /// TCP's smoothed round trip over time, less the idle one.
    pub tcp: Percentiles,
    /// The pings' round trips, less the idle one.
    pub ping: Percentiles,
}

impl Download<'_> {
    /// Runs it. `progress` is called with the fraction that is done, and can stop it with an error.
    pub fn measure(&self, mut progress: impl FnMut(f64) -> Result<()>) -> Result<Measured> {
        let network = Network::start(self.setup, &self.conditions)?;
        let Network { server, client, .. } = &network;
        progress(0.0)?;

        let idle = percentile(&Pings::start(server, CLIENT, IDLE_PINGS)?.round_trips()?, 0.0);
        let options = format!("--time {} --congestion {}", self.seconds, self.congestion);
        let mut download = Transfer::start(server, client, CLIENT, &options)?;
        let (pings, start) = (
            Pings::start(server, CLIENT, Pings::PER_SECOND * self.seconds as usize)?,
            Instant::now(),
        );
        while !download.is_done()? {
            progress(start.elapsed().as_secs_f64() / self.seconds as f64)?;
            thread::sleep(Duration::from_millis(100));
        }

        let queue = network.waits()?;
        Ok(Measured {
            goodput_mbit: download.goodput()?,
            queue,
            tcp: Percentiles::above(idle, &download.round_trips()?),
            ping: Percentiles::above(idle, &pings.round_trips()?),
        })
    }
}
