//! A router between two vhost-user sockets, for `lotka-pktgen` to send through.
//!
//! ```text
//! 198.18.0.2, 2001:db8::2 --- in.sock --- router --- out.sock --- 198.18.1.2, 2001:db8:1::2
//! ```

use std::{path::Path, process::Command};

use anyhow::Result;

use crate::{Router, guarded};

/// The router, which runs on the last core.
pub struct Bed(pub Router);

impl Bed {
    /// Starts `lotka` with these keys on its two ports.
    pub fn start(lotka: &Path, in_keys: &str, out_keys: &str) -> Result<Self> {
        let port = |name, subnet, keys| {
            format!(
                "[[port]]\nname = '{name}'\ndevice = 'vhost:{name}.sock'
                addresses = ['198.18.{subnet}.1/24', '2001:db8:{subnet}::1/64']\n{keys}\n"
            )
        };
        Router::start(lotka, None, &(port("in", 0, in_keys) + &port("out", 1, out_keys))).map(Self)
    }

    /// A command for `pktgen` on core 0, with `arguments` and the path through the router.
    pub fn pktgen(&self, pktgen: &Path, arguments: &str, is_v6: bool) -> Command {
        let addresses = match is_v6 {
            false => "--source 198.18.0.2 --gateway 198.18.0.1 --destination 198.18.1.2",
            true => "--source 2001:db8::2 --gateway 2001:db8::1 --destination 2001:db8:1::2",
        };
        Self::pktgen_in(self.0.folder(), pktgen, &format!("{arguments} {addresses} --core 0"))
    }

    /// A command for `pktgen` between the sockets in `folder`, whatever listens on them.
    pub fn pktgen_in(folder: &Path, pktgen: &Path, arguments: &str) -> Command {
        let mut command = guarded(pktgen);
        let line = format!("{arguments} --tx virtio:in.sock --rx virtio:out.sock --json");
        command.args(line.split_whitespace()).current_dir(folder);
        command
    }
}
