//! The BIRD routing daemon, alone or with a Lotka that forwards for it.

use std::{
    fs,
    process::Command,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use lotka_lab::{Namespace, Process, Router, run, wait_for};
use serde_json::Value;
use tempfile::TempDir;

use crate::{network::port, support::binary};

/// Announces the addresses of `lo`, and gives the kernel every equal path that it learns.
/// `OWN` stands for the last part of those addresses.
const COMMON: &str = "
    log stderr { warning, error, fatal, bug };
    router id 192.0.2.OWN;
    protocol device {}
    protocol direct { interface \"lo\"; ipv4; ipv6; }
    protocol kernel {
        merge paths;
        ipv4 { export filter { if source ~ [RTS_DEVICE, RTS_STATIC] then reject; krt_prefsrc = 192.0.2.OWN; accept; }; };
    }
    protocol kernel {
        merge paths;
        ipv6 { export filter { if source = RTS_DEVICE then reject; krt_prefsrc = 2001:db8:f::OWN; accept; }; };
    }
    template bgp peer {
        local as (64512 + OWN);
        connect delay time 1; connect retry time 1; error wait time 1, 1;
    }
";

pub struct Bird {
    process: Process,
    folder: TempDir,
}

impl Bird {
    /// Gives `namespace` the addresses 192.0.2.`own` and 2001:db8:f::`own`, and runs `protocols`.
    pub fn start(namespace: &Namespace, own: u8, protocols: &str) -> Result<Self> {
        namespace.shell(&format!(
            "ip address add 192.0.2.{own} dev lo; ip address add 2001:db8:f::{own} dev lo"
        ))?;
        Self::with_config(namespace, &(COMMON.replace("OWN", &own.to_string()) + protocols))
    }

    pub fn with_config(namespace: &Namespace, config: &str) -> Result<Self> {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("bird.conf"), config)?;
        let mut command = namespace.command("bird");
        command.args(["-f", "-c", "bird.conf", "-s", "bird.sock"]).current_dir(&folder);
        let mut bird = Self { process: Process::start(&mut command)?, folder };
        wait_for("BIRD", || {
            ensure!(bird.process.status()?.is_none(), "{}", bird.process.output());
            Ok(bird.control("show status").ok().filter(|status| status.contains("up and running")))
        })?;
        Ok(bird)
    }

    pub fn control(&self, command: &str) -> Result<String> {
        run(Command::new("birdc").args(["-s", "bird.sock", command]).current_dir(&self.folder))
    }
}

/// A session for IPv4 with host `host` on link number `link`.
pub fn session(link: u8, host: u8, keys: &str) -> String {
    format!(
        "protocol bgp from peer {{
            neighbor 198.18.{link}.{host} external; {keys}
            ipv4 {{ import all; export all; }};
        }}\n"
    )
}

/// A machine whose ports all have twins. Dropping it kills both programs with SIGKILL.
pub struct Appliance {
    pub router: Router,
    pub bird: Bird,
    pub namespace: Namespace,
}

impl Appliance {
    /// On each of `links`, it is host 1 with port `pN` and twin `twinN`. The namespace beside the
    /// number is host 2, on `ethN`.
    pub fn start(own: u8, links: &[(u8, &Namespace)], protocols: &str) -> Result<Self> {
        let (namespace, mut config) = (Namespace::silent()?, String::new());
        for &(link, other) in links {
            let name = format!("p{link}");
            namespace.link(&name, other, &format!("eth{link}"))?;
            other.shell(&format!(
                "ip address add 198.18.{link}.2/24 dev eth{link}
                ip address add 2001:db8:{link}::2/64 dev eth{link} nodad"
            ))?;
            config += &port(
                &name,
                &format!("af_packet:{name}"),
                link,
                1,
                &format!("twin = 'twin{link}'"),
            );
        }
        Self::with_config(namespace, own, &config, protocols)
    }

    pub fn with_config(
        namespace: Namespace,
        own: u8,
        config: &str,
        protocols: &str,
    ) -> Result<Self> {
        let router = Router::start(binary(), Some(&namespace), config)?;
        Ok(Self { router, bird: Bird::start(&namespace, own, protocols)?, namespace })
    }

    /// Waits until the router's route to `address` is the kernel's, and has `count` paths.
    pub fn wait_for_paths(&self, address: &str, count: usize) -> Result<Duration> {
        time_until(&format!("{count} paths to {address}"), || {
            let output = self.router.control(&["show", "routes", address, "--json"])?;
            let routes: Value = serde_json::from_str(&output)?;
            let mut routes = routes["routes"].as_array().into_iter().flatten();
            let route = routes.find(|route| route["source"] == "kernel");
            Ok(route.and_then(|route| route["paths"].as_array()).map_or(0, Vec::len) == count)
        })
    }

    pub fn counter(&self, pointer: &str) -> Result<u64> {
        let stats = self.router.stats()?;
        stats
            .pointer(pointer)
            .and_then(Value::as_u64)
            .with_context(|| format!("no {pointer} in {stats}"))
    }
}

/// Waits until `has_happened`, and returns how long that took.
pub fn time_until(what: &str, mut has_happened: impl FnMut() -> Result<bool>) -> Result<Duration> {
    let start = Instant::now();
    wait_for(what, || Ok(has_happened()?.then(|| start.elapsed())))
}

/// Waits until the kernel of `host` has `count` paths to `address`.
pub fn wait_for_kernel_paths(host: &Namespace, address: &str, count: usize) -> Result<Duration> {
    let version = if address.contains(':') { 6 } else { 4 };
    time_until(&format!("{count} paths to {address} in the kernel"), || {
        let routes = host.shell(&format!("ip -{version} route show {address}"))?;
        Ok(routes.matches("via").count() == count)
    })
}
