//! The files of Unix sockets, which a killed process leaves behind.

use std::{fs, io, os::unix::fs::FileTypeExt, path::Path};

use anyhow::{Context, Result, ensure};
use rustix::{
    io::Errno,
    net::{self, AddressFamily, SocketAddrUnix, SocketType},
};

/// Whether a process has a socket at `path`. If none has, the path is made free to listen on.
/// Only a dead socket is ever removed.
pub(crate) fn is_in_use(path: &Path) -> Result<bool> {
    let name = path.display();
    match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(false),
        file => ensure!(
            file.context(name.to_string())?.file_type().is_socket(),
            "{name} exists and is not a socket"
        ),
    }
    let is_in_use = probe(path).with_context(|| format!("cannot use {name}"))?;
    if !is_in_use {
        fs::remove_file(path).with_context(|| format!("cannot remove {name}"))?;
    }
    Ok(is_in_use)
}

/// Whether a process has a socket at `path`. Nothing is removed.
pub(crate) fn has_listener(path: &Path) -> bool {
    probe(path).unwrap_or(false)
}

/// A listener refuses a datagram socket for its type. So it is found without getting a
/// connection, which a vhost or memif port would take for its peer.
fn probe(path: &Path) -> rustix::io::Result<bool> {
    let socket = net::socket(AddressFamily::UNIX, SocketType::DGRAM, None)?;
    match net::connect(socket, &SocketAddrUnix::new(path)?) {
        Ok(()) | Err(Errno::PROTOTYPE) => Ok(true),
        Err(Errno::CONNREFUSED) => Ok(false),
        Err(error) => Err(error),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_dead_socket_is_removed() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("socket");
        let listener = std::os::unix::net::UnixListener::bind(&path).unwrap();
        assert!(is_in_use(&path).unwrap());
        drop(listener);
        assert!(!is_in_use(&path).unwrap() && !path.exists());

        fs::write(&path, "data").unwrap();
        assert!(is_in_use(&path).is_err() && path.exists());
    }
}
