use std::{
    fs,
    io::{Read, Write},
    os::unix::{fs::PermissionsExt, net::UnixStream},
};

use anyhow::Result;
use lotka_lab::Router;

use crate::{
    network::{Network, port},
    support::binary,
};

fn null_ports() -> String {
    port("plain", "vdev:net_null0,no-rx=1", 0, 1, "")
        + &port("shaped", "vdev:net_null1,no-rx=1", 2, 1, "rate = '5mbit'")
}

#[test]
fn the_control_socket_is_private_patient_and_removed() -> Result<()> {
    supervised!();
    let mut router = Router::start(binary(), None, &null_ports())?;
    let socket = router.folder().join("lotka.sock");
    assert_eq!(fs::metadata(&socket)?.permissions().mode() & 0o777, 0o600);

    let _idle = UnixStream::connect(&socket)?;
    let (mut rude, mut answer) = (UnixStream::connect(&socket)?, String::new());
    rude.write_all(b"nonsense\n")?;
    rude.read_to_string(&mut answer)?;
    assert!(answer.contains("not understood"), "{answer}");

    router.control(&["set", "shaped", "rate", "1.5mbit"])?;
    assert_eq!(router.stats()?["ports"]["shaped"]["rate_bps"], 1_500_000);
    for (arguments, cause) in [
        (&["set", "plain", "rate", "1mbit"][..], "has no shaper"),
        (&["set", "other", "rate", "1mbit"], "the ports are plain, shaped"),
        (&["set", "shaped", "rate", "1mbps"], "bytes per second"),
        (&["run", "lotka.toml"], "another router listens"),
    ] {
        let error = router.control(arguments).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }

    router.stop()?;
    assert!(!socket.exists());
    Ok(())
}

#[test]
fn a_device_that_cannot_be_opened_is_named_with_a_remedy() -> Result<()> {
    supervised!(needs_root, alone);
    let mut network = Network::new()?;
    network.middle.shell("ip link set dev wan down")?;
    for (device, keys, cause) in [
        ("af_packet:absent", "", "x (af_packet:absent): there is no interface `absent`"),
        ("af_xdp:wan", "", "run `ip link set wan up`"),
        ("af_packet:lan", "mtu = 9000", "has an MTU of 1500"),
        ("pci:ffff:ff:1f.7", "", "no such PCI device"),
        ("virtio:absent.sock", "", "start the vhost end first"),
        ("af_packet:lo", "", "neither an Ethernet nor a raw-IP interface"),
        ("vdev:net_null0,size=70000", "", "`size` must be"),
        ("vdev:net_absent0", "", "no such driver"),
        ("af_packet:lan", "[runtime]\nworkers = [1000]", "core 1000"),
    ] {
        let error = format!("{:#}", network.start(&port("x", device, 0, 1, keys)).unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
    Ok(())
}

#[test]
fn the_null_drivers_long_frames_fit_their_buffers() -> Result<()> {
    supervised!();
    // With `copy`, the driver writes each frame in full, which would overrun the next buffers.
    let config = port("in", "vdev:net_null0,size=9000,copy=1", 0, 1, "");
    let mut router = Router::start(binary(), None, &config)?;
    let port = lotka_lab::wait_for("frames", || {
        let port = router.stats()?["ports"]["in"].take();
        Ok((port["rx_packets"].as_u64() > Some(50_000)).then_some(port))
    })?;
    assert_eq!(port["rx_bytes"].as_u64(), port["rx_packets"].as_u64().map(|count| 9000 * count));
    router.stop()
}

#[test]
fn a_worker_that_is_stuck_ends_the_process_with_an_error() -> Result<()> {
    supervised!();
    // Nobody reads the pipe that the port writes to, so the worker blocks once that is full.
    let folder = tempfile::tempdir()?;
    let pipe = folder.path().join("pipe");
    lotka_lab::run(std::process::Command::new("mkfifo").arg(&pipe))?;
    let mut ends = fs::OpenOptions::new().read(true).write(true).open(&pipe)?;
    let device = format!("vdev:net_pcap0,tx_pcap={}", pipe.display());
    let config = port("out", &device, 0, 1, "[[loop]]\nname = 'hellos'\npeer = '198.18.0.2'");
    let mut router = Router::start(binary(), None, &config)?;
    router.stats()?;
    std::thread::spawn(move || ends.write_all(&[0; 1 << 20]));

    let status = lotka_lab::wait_for("the router to end", || router.process.status())?;
    let output = router.process.output();
    assert!(status.code() == Some(1) && output.contains("does not answer"), "{output}");
    Ok(())
}
