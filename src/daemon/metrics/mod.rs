//! The statistics over HTTP, for Prometheus and its like. `docs/monitoring.md` lists the metrics.

mod families;
mod http;
mod subscribers;
mod text;

use std::{
    collections::VecDeque,
    io,
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Weak},
    thread,
};

use anyhow::{Context, Result};

use self::{
    http::{BadRequest, Connection, Request},
    text::Dialect,
};
use super::control_socket::ACCEPT_RETRY;
use crate::{base::stats::Stats, config::Metrics};

/// The most clients that are served at once.
const CLIENT_LIMIT: usize = 16;
/// The most threads for clients. It is higher than [`CLIENT_LIMIT`] because the thread of a client
/// that was cut off may still be waiting for the workers.
const THREAD_LIMIT: usize = 4 * CLIENT_LIMIT;

pub(super) struct MetricsServer(TcpListener);

impl MetricsServer {
    /// Several routers may share a machine, so only an address that was asked for must be free.
    pub fn bind(setting: Metrics) -> Result<Option<Self>> {
        let Some(address) = setting.address() else { return Ok(None) };
        match TcpListener::bind(address) {
            Err(error) if setting == Metrics::Default => {
                log::warn!(address:%, error:%; "serving no metrics; set runtime.metrics to another address, or to false");
                Ok(None)
            }
            bound => bound.map(|listener| Some(Self(listener))).with_context(|| {
                format!("cannot serve metrics on {address}; change runtime.metrics")
            }),
        }
    }

    /// Answers from now on, and returns the address. Each client has a thread, and when there are too
    /// many the oldest is cut off, so slow ones hold up nobody.
    pub fn serve(
        self,
        stats: impl Fn() -> Result<Stats> + Send + Sync + 'static,
    ) -> Result<SocketAddr> {
        let (address, stats) = (self.0.local_addr()?, Arc::new(stats));
        let mut clients = VecDeque::<Weak<TcpStream>>::new();
        thread::Builder::new().name("metrics".into()).spawn(move || {
            for client in self.0.incoming() {
                let Ok(client) = client.map(Arc::new) else {
                    thread::sleep(ACCEPT_RETRY);
                    continue;
                };
                clients.retain(|client| client.strong_count() > 0);
                let surplus = (clients.len() + 1).saturating_sub(CLIENT_LIMIT);
                for oldest in clients.iter().take(surplus).filter_map(Weak::upgrade) {
                    _ = oldest.shutdown(Shutdown::Both);
                }
                if clients.len() >= THREAD_LIMIT {
                    continue;
                }
                clients.push_back(Arc::downgrade(&client));
                let stats = Arc::clone(&stats);
                let serve = move || {
                    if let Err(error) = answer(&client, &*stats) {
                        log::debug!(error:%; "a metrics client got no answer");
                    }
                };
                if let Err(error) = thread::Builder::new().spawn(serve) {
                    log::warn!(error:%; "cannot serve a metrics client");
                }
            }
        })?;
        Ok(address)
    }
}

fn answer(client: &TcpStream, stats: impl Fn() -> Result<Stats>) -> io::Result<()> {
    let request = Connection::new(client).read_request()?;
    let response = match &request {
        Ok(request) => respond(request, stats),
        Err(BadRequest::TooLong) => {
            Response::error("431 Request Header Fields Too Large", "the request is too long")
        }
        Err(BadRequest::Malformed) => Response::error("400 Bad Request", "this is not HTTP/1"),
    };
    let Response { status, content_type, body } = &response;
    let is_head = request.is_ok_and(|request| request.method == "HEAD");
    let (len, body) = (body.len(), if is_head { "" } else { body });
    let text = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {content_type}\r\nContent-Length: {len}\r\n\
         Allow: GET, HEAD\r\nConnection: close\r\n\r\n{body}"
    );
    Connection::new(client).write_all(text.as_bytes())
}

fn respond(request: &Request, stats: impl Fn() -> Result<Stats>) -> Response {
    match (request.method.as_str(), request.path.as_str()) {
        ("GET" | "HEAD", "/metrics") => match stats() {
            Ok(stats) => {
                let dialect = Dialect::asked_for(&request.accept);
                let body = families::render(&stats, dialect);
                Response { status: "200 OK", content_type: dialect.content_type(), body }
            }
            Err(error) => Response::error("503 Service Unavailable", &format!("{error:#}")),
        },
        ("GET" | "HEAD", _) => Response::error("404 Not Found", "the metrics are at /metrics"),
        _ => Response::error("405 Method Not Allowed", "only GET and HEAD are served"),
    }
}

struct Response {
    status: &'static str,
    content_type: &'static str,
    body: String,
}

impl Response {
    fn error(status: &'static str, text: &str) -> Self {
        Self { status, content_type: "text/plain; charset=utf-8", body: format!("{text}\n") }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::{http::REQUEST_LIMIT, *};

    fn start(stats: fn() -> Result<Stats>) -> SocketAddr {
        let any_port = Metrics::At(([127, 0, 0, 1], 0).into());
        MetricsServer::bind(any_port).unwrap().unwrap().serve(stats).unwrap()
    }

    fn ask(address: SocketAddr, request: &str) -> String {
        let (mut client, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
        client.write_all(request.as_bytes()).unwrap();
        client.read_to_string(&mut answer).unwrap();
        answer
    }

    #[test]
    fn each_kind_of_request_gets_its_status() {
        let address = start(|| Ok(Stats::default()));
        for (request, status, end) in [
            ("GET /metrics?a=b HTTP/1.0\n\n", "200", " gauge\n"),
            (
                "GET /metrics HTTP/1.1\r\nACCEPT: application/openmetrics-text\r\n\r\n",
                "200",
                "EOF\n",
            ),
            ("HEAD /metrics HTTP/1.1\r\n\r\n", "200", "close\r\n\r\n"),
            ("GET / HTTP/1.1\r\n\r\n", "404", "at /metrics\n"),
            ("POST /metrics HTTP/1.1\r\n\r\n", "405", "served\n"),
            ("GET\0/metrics\r\n\r\n", "400", "not HTTP/1\n"),
            (&"a".repeat(REQUEST_LIMIT), "431", "too long\n"),
        ] {
            let answer = ask(address, request);
            assert!(answer[9..].starts_with(status) && answer.ends_with(end), "{answer}");
        }
        let stuck = start(|| anyhow::bail!("a worker does not answer"));
        assert!(ask(stuck, "GET /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 503"));
    }

    #[test]
    fn silent_clients_make_way_for_one_that_asks() {
        let address = start(|| Ok(Stats::default()));
        let mut silent: Vec<_> =
            (0..2 * CLIENT_LIMIT).map(|_| TcpStream::connect(address).unwrap()).collect();
        assert!(ask(address, "GET /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 200"));
        silent[0].set_nonblocking(true).unwrap();
        assert_eq!(silent[0].read(&mut [0]).unwrap(), 0, "the oldest is cut off");
    }
}
