//! A file of random bytes, sent over one TCP connection and compared.

use std::{fs, process::Command};

use anyhow::{Result, ensure};
use lotka_lab::{Namespace, Process};
use tempfile::TempDir;

pub struct Copy {
    folder: TempDir,
    receiver: Process,
    send: Command,
    sender: Option<Process>,
}

impl Copy {
    /// Makes the file, and listens for it at `address` on `to`.
    pub fn new(from: &Namespace, to: &Namespace, address: &str, len: usize) -> Result<Self> {
        let (folder, mut bytes) = (tempfile::tempdir()?, vec![0; len]);
        fastrand::fill(&mut bytes);
        fs::write(folder.path().join("sent"), bytes)?;
        let (version, host) =
            if address.contains(':') { (6, format!("[{address}]")) } else { (4, address.into()) };
        let listen = format!("TCP{version}-LISTEN:7000,reuseaddr,accept-timeout=30");
        let mut receiver = Process::start(
            to.command("socat")
                .args(["-d", "-d", "-T", "30", "-u", &listen, "CREATE:received"])
                .current_dir(&folder),
        )?;
        receiver.wait_for_output("listening")?;
        let mut send = from.command("socat");
        send.args(["-u", "OPEN:sent", &format!("TCP{version}:{host}:7000")]).current_dir(&folder);
        Ok(Self { folder, receiver, send, sender: None })
    }

    pub fn start(&mut self) -> Result<&mut Self> {
        self.sender = Some(Process::start(&mut self.send)?);
        Ok(self)
    }

    /// The bytes that have arrived.
    pub fn received(&self) -> u64 {
        fs::metadata(self.folder.path().join("received")).map_or(0, |file| file.len())
    }

    pub fn finish(&mut self) -> Result<()> {
        self.receiver.wait()?;
        let [sent, received] =
            ["sent", "received"].map(|name| fs::read(self.folder.path().join(name)));
        ensure!(sent? == received?, "the file arrived changed");
        Ok(())
    }
}
