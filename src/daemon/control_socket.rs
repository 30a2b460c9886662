//! The control socket. A client sends one line of JSON, and gets one line back.

use std::{
    fs,
    io::{self, BufRead, BufReader, Read, Write},
    net::IpAddr,
    os::unix::net::{UnixListener, UnixStream},
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::Duration,
};

use anyhow::{Context, Error, Result, ensure};
use rustix::{fs::Mode, process::umask};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{dataplane::subscribers::Direction, platform::socket_file};

/// The most bytes in a request, and the most clients at once. They bound what clients can cost.
const REQUEST_LIMIT: u64 = 4096;
const CLIENT_LIMIT: usize = 256;
/// The most routes or flows in one answer.
pub(crate) const PAGE_ROWS: usize = 16_384;
/// How long the router waits for a client, or for a worker on a client's behalf.
pub(super) const TIMEOUT: Duration = Duration::from_secs(5);
/// How long a client waits for its answer. This is longer than [`TIMEOUT`], so that the router
/// has time to report a worker that does not answer.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(10);
/// The same for a reload, which may have millions of routes to read.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(120);
/// The pause after `accept` has failed. The process is most likely out of file descriptors, and
/// gets some back as clients time out.
pub(super) const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// The umask that leaves a file readable and writable by its owner alone.
const OWNER_ONLY: Mode = Mode::from_raw_mode(0o177);

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Request {
    Stats,
    /// The same without each subscriber's circuit, of which there can be many.
    Totals,
    SetRate {
        port: String,
        bps: u64,
    },
    SetNodeRate {
        node: String,
        direction: Direction,
        bps: u64,
    },
    Reload,
    Flows,
    Neighbors,
    /// A page of the routes, or of those that cover `address`.
    Routes {
        address: Option<IpAddr>,
        skip: usize,
    },
    /// After its answer come [`Record`](crate::platform::capture::Record)s, until the client leaves.
    Capture {
        port: String,
        snap_len: u16,
    },
}

type Streamer = Box<dyn FnOnce(&mut dyn Write) -> io::Result<()>>;

pub(super) enum Reply {
    Line(String),
    /// An empty answer, and then whatever this writes.
    Stream(Streamer),
}

impl Reply {
    pub fn of(value: &impl Serialize) -> Result<Self> {
        Ok(Self::Line(serde_json::to_string(&Response::Ok(value))?))
    }
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Response<T> {
    Ok(T),
    Error(String),
}

/// Asks the router that listens at `path`.
pub(crate) fn ask<T: DeserializeOwned>(path: &Path, request: &Request) -> Result<T> {
    open(path, request).map(|(answer, _)| answer)
}

/// Like [`ask`], but also returns the connection, for a stream that follows the answer.
pub(crate) fn open<T: DeserializeOwned>(
    path: &Path,
    request: &Request,
) -> Result<(T, impl Read + use<T>)> {
    let mut stream = UnixStream::connect(path).with_context(|| {
        format!("no router answers at {}; name its control_socket with --socket", path.display())
    })?;
    let timeout = if matches!(request, Request::Reload) { RELOAD_TIMEOUT } else { ANSWER_TIMEOUT };
    stream.set_read_timeout(Some(timeout))?;
    stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
    let (mut stream, mut answer) = (BufReader::new(stream), String::new());
    stream.read_line(&mut answer).context("the router did not answer")?;
    match serde_json::from_str(&answer).context("the router's answer is not understood")? {
        Response::Ok(value) => Ok((value, stream)),
        Response::Error(cause) => Err(Error::msg(cause)),
    }
}

/// The listening end. Dropping it removes the socket's file.
pub(super) struct Server {
    listener: UnixListener,
    path: PathBuf,
}

impl Server {
    /// Creates a socket that only its owner can use. Call it before any thread starts, since it
    /// briefly changes the umask of the whole process.
    pub fn bind(path: &Path) -> Result<Self> {
        let name = path.display();
        ensure!(
            !socket_file::is_in_use(path)?,
            "another router listens at {name}; choose another control_socket"
        );
        let usual = umask(OWNER_ONLY);
        let listener = UnixListener::bind(path);
        umask(usual);
        let listener =
            listener.with_context(|| format!("cannot create the control socket {name}"))?;
        Ok(Self { listener, path: path.into() })
    }

    /// Answers requests from now on. Each client has a thread, so a slow one holds up nobody.
    pub fn serve(
        &self,
        answer: impl Fn(Request) -> Result<Reply> + Send + Sync + 'static,
    ) -> Result<()> {
        let (listener, answer) = (self.listener.try_clone()?, Arc::new(answer));
        thread::Builder::new().name("control".into()).spawn(move || {
            for client in listener.incoming() {
                let Ok(client) = client else {
                    thread::sleep(ACCEPT_RETRY);
                    continue;
                };
                // Each client's thread holds one reference, so their count is that of the clients.
                if Arc::strong_count(&answer) > CLIENT_LIMIT {
                    respond(
                        &client,
                        Err(Error::msg(format!("{CLIENT_LIMIT} clients are connected already"))),
                    );
                    continue;
                }
                let answer = Arc::clone(&answer);
                let serve = move || respond(&client, read_request(&client).and_then(&*answer));
                if let Err(error) = thread::Builder::new().spawn(serve) {
                    log::warn!("cannot serve a control client: {error}");
                }
            }
        })?;
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if let Err(error) = fs::remove_file(&self.path) {
            log::warn!("cannot remove {}: {error}", self.path.display());
        }
    }
}

fn read_request(client: &UnixStream) -> Result<Request> {
    client.set_read_timeout(Some(TIMEOUT))?;
    parse_request(client)
}

pub(crate) fn parse_request(client: impl Read) -> Result<Request> {
    let mut line = String::new();
    BufReader::new(client.take(REQUEST_LIMIT))
        .read_line(&mut line)
        .context("cannot read the request")?;
    ensure!(
        (line.len() as u64) < REQUEST_LIMIT,
        "a request must be shorter than {REQUEST_LIMIT} bytes"
    );
    serde_json::from_str(&line).context("the request is not understood")
}

fn respond(mut client: &UnixStream, result: Result<Reply>) {
    let send = || -> Result<()> {
        let (line, stream) = match result {
            Ok(Reply::Line(line)) => (line, None),
            Ok(Reply::Stream(stream)) => (serde_json::to_string(&Response::Ok(()))?, Some(stream)),
            Err(error) => {
                (serde_json::to_string(&Response::<()>::Error(format!("{error:#}")))?, None)
            }
        };
        client.set_write_timeout(Some(TIMEOUT))?;
        client.write_all((line + "\n").as_bytes())?;
        // A reader of a stream may pause, as a pager does.
        client.set_write_timeout(None)?;
        Ok(stream.map_or(Ok(()), |stream| stream(&mut client))?)
    };
    if let Err(error) = send() {
        log::debug!("a control client left: {error}");
    }
}
