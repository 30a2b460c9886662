//! A Linux host as a subscriber.

use std::fs;

use anyhow::Result;
use serde_json::Value;

use crate::{
    network::{Network, RIGHT},
    support::bounds::{self, Limit},
};

const DEVICES: &str =
    "Circuit ID,Circuit Name,Parent Node,IPv4,IPv6,Download Max Mbps,Upload Max Mbps
    7,Mill Lane,North sector,198.18.0.2,2001:db8::/64,80,20\n";
const NETWORK: &str =
    r#"{"North sector": {"downloadBandwidthMbps": 100, "uploadBandwidthMbps": 100}}"#;

#[test]
fn a_subscriber_gets_its_plan_and_its_sectors_rate_through_a_reload() -> Result<()> {
    supervised!(needs_root, alone);
    let folder = tempfile::tempdir()?;
    let [devices, nodes] = ["devices.csv", "network.json"].map(|name| folder.path().join(name));
    fs::write(&nodes, NETWORK)?;
    bounds::check(|figures| {
        let baseline = Network::with_router("af_packet", "rate = '20mbit'\npipeline = 'edge'")?;
        let of_port = baseline.transfer(RIGHT[0], "--time 2")?.goodput()?;
        baseline.stop()?;

        fs::write(&devices, DEVICES)?;
        let table =
            format!("[subscribers]\ndevices = {devices:?}\nnetwork = {nodes:?}\nlimit = 8192");
        let network = Network::with_router("af_packet", &table)?;
        let router = &network.routers[0];
        router.control(&["set", "North sector", "download", "20mbit"])?;
        for (address, options) in [(RIGHT[0], "--time 2"), (RIGHT[1], "--time 2 --reverse")] {
            let mut transfer = network.transfer(address, options)?;
            fs::write(&devices, format!("{DEVICES}{address},,,198.18.0.9,,5,5"))?;
            assert!(router.control(&["reload"])?.starts_with("circuits: 1 added, 0 changed"));
            let (name, ratio) =
                (format!("{options}: over a port's"), transfer.goodput()? / of_port);
            figures.at_least(&name, ratio, Limit { quiet: 0.93, busy: 0.7 });
            figures.at_most(&name, ratio, Limit { quiet: 1.05, busy: 1.4 });
        }

        let shown = router.control(&["show", "subscribers", "2001:db8::2", "--json"])?;
        let circuits = serde_json::from_str::<Value>(&shown)?["circuits"].take();
        assert_eq!(circuits.as_object().map(|circuits| circuits.len()), Some(1));
        assert!(circuits["7"]["subscriber_rtt_ms"].as_f64() > Some(0.0), "{shown}");
        for direction in ["download", "upload"] {
            assert!(circuits["7"][direction]["bytes"].as_u64() > Some(3_000_000), "{shown}");
        }
        for direction in ["download", "upload"] {
            let steering = &router.stats()?["subscribers"][direction]["steering"];
            let [steered, others] =
                ["steered_packets", "unsteered_packets"].map(|key| steering[key].as_f64());
            let name = format!("{direction}: the part that is steered");
            figures.at_least(
                &name,
                steered.unwrap() / (steered.unwrap() + others.unwrap()),
                Limit { quiet: 0.9, busy: 0.5 },
            );
        }
        assert!(router.control(&["show", "nodes"])?.contains("20 Mbit/s"));
        let error = router.control(&["set", "North sektor", "upload", "1mbit"]).unwrap_err();
        assert!(error.to_string().contains("did you mean `North sector`?"), "{error}");
        network.stop()
    })
}
