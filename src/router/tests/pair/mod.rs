//! Two routers with one loop between them, and a path that each test makes its own.

mod allocation;
mod cut_through;
mod encryption;
mod idle;
mod path_mtu;
mod paths;
mod protocol_1;
mod repair;
mod sources;
mod upgrade;

use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

use super::*;
use crate::{
    base::{stats::LoopStats, units::Duration},
    testing::{Datagram, port_and_number},
    wire::{View, checksum, ipv4, lgcc},
};

const NEAR: usize = 0;
const FAR: usize = 1;
const SECRET: &str = "correct horse battery staple";
const KEY: &str = "key = 'correct horse battery staple'";
const ONE_WAY: Duration = Duration::from_millis(10);
/// The far router's egress.
const MBIT: f64 = 50.0;
/// Where a message starts in its frame.
const MESSAGE: usize = 42;
/// The length and the UDP source port of the datagrams that load the loop.
const LOAD_LEN: usize = 1250;
const LOAD_PORT: u16 = 1000;

/// What the path does with a frame from one end: the copies that arrive, each with its delay.
type Path = Box<dyn FnMut(usize, Vec<u8>) -> Vec<(Duration, Vec<u8>)>>;

fn clean() -> Path {
    dropping(ONE_WAY, |_, _| false)
}

fn dropping(delay: Duration, mut drops: impl FnMut(usize, &[u8]) -> bool + 'static) -> Path {
    Box::new(move |end, frame| if drops(end, &frame) { vec![] } else { vec![(delay, frame)] })
}

/// A path that loses this `fraction` of the frames each way, in runs of `run`.
fn lossy(delay: Duration, fraction: f64, run: u32) -> Path {
    let (mut rng, mut left) = (fastrand::Rng::with_seed(7), [0; 2]);
    dropping(delay, move |end, _| {
        if left[end] == 0 && rng.f64() < fraction / f64::from(run) {
            left[end] = run;
        }
        left[end].checked_sub(1).map(|rest| left[end] = rest).is_some()
    })
}

fn version(frame: &[u8]) -> u8 {
    frame[MESSAGE]
}

fn kind(frame: &[u8]) -> u8 {
    frame[MESSAGE + 1] & !lgcc::TAGGED
}

/// Changes the 16-bit word at `at` in a loop's message, and keeps its checksums right.
fn rewrite(frame: &mut [u8], at: usize, word: [u8; 2]) {
    let old = std::mem::replace(frame[at..].first_chunk_mut().unwrap(), word);
    let field = frame[40..].first_chunk_mut().unwrap();
    if *field != [0, 0] {
        checksum::update(field, old, word);
    }
    ipv4::Header::split_mut(&mut frame[14..]).unwrap().0.fill_checksum(&[]);
}

/// A frame with `message`, as it arrives at `end` from the other.
fn frame_for(end: usize, message: &[u8]) -> Vec<u8> {
    let [from, to] = [2 - end, end + 1].map(|host| format!("198.18.1.{host}"));
    let headers = Datagram { to_mac: port_mac(WAN), ..Datagram::new(&from, &to) }.headers();
    let (mut frame, port) = (Vec::new(), lgcc::DEFAULT_UDP_PORT);
    headers.udp(port, port).write(&mut frame, message).unwrap();
    frame
}

/// The first half of HMAC-SHA-256 under [`SECRET`], by another library than the router's.
fn tag(bytes: &[u8]) -> Vec<u8> {
    hmac(bytes)[..16].to_vec()
}

fn hmac(bytes: &[u8]) -> Vec<u8> {
    let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, SECRET.as_bytes());
    ring::hmac::sign(&key, bytes).as_ref().to_vec()
}

/// The config of the router at `end`. Its hosts are behind its first port, and it has host
/// `end + 1` of the path.
fn config(end: usize, loop_keys: &str) -> String {
    let (own, other) = (2 * end, 2 - 2 * end);
    format!(
        "neighbor = [{{ address = '198.18.{own}.2', mac = '02:00:00:00:01:01' }},
                    {{ address = '2001:db8:{own}::2', mac = '02:00:00:00:01:01' }},
                    {{ address = '198.18.1.{peer}', mac = '02:00:00:00:00:02' }},
                    {{ address = '2001:db8:1::{peer}', mac = '02:00:00:00:00:02' }},
                    {{ address = '198.18.1.77', mac = '02:00:00:00:00:02' }}]
        [[port]]\nname = 'lan'\ndevice = 'tap:lan'\nrate = '{MBIT}mbit'
        addresses = ['198.18.{own}.1/24', '2001:db8:{own}::1/64']
        [[port]]\nname = 'wan'\ndevice = 'tap:wan'
        addresses = ['198.18.1.{host}/24', '2001:db8:1::{host}/64']
        [[route]]\nprefix = '198.18.{other}.0/24'\nloop = 'peer'
        [[route]]\nprefix = '2001:db8:{other}::/64'\nloop = 'peer'
        [[loop]]\nname = 'peer'\npipeline = 'fifo'\n{loop_keys}",
        peer = 2 - end,
        host = end + 1,
    )
}

fn router(end: usize, loop_keys: &str, seed: u64, now: Instant) -> Rig {
    Rig { now, ..Rig::seeded(&config(end, loop_keys), 1, seed) }
}

fn peered(end: usize, keys: &str) -> String {
    format!("peer = '198.18.1.{}'\n{keys}", 2 - end)
}

/// A datagram from the near router's host to the far one's.
fn outbound() -> Datagram {
    Datagram::new("198.18.0.2", "198.18.2.2")
}

/// A frame that one end has sent on its port towards the other.
struct Sent {
    end: usize,
    at: Instant,
    frame: Vec<u8>,
}

struct Pair {
    ends: [Rig; 2],
    path: Path,
    on_the_way: BTreeMap<(Instant, u64), (usize, Vec<u8>)>,
    frames: u64,
    /// The step of time. At first the near router gets a datagram in each, which is twice what the
    /// far one can pass on.
    tick: Duration,
    is_loaded: bool,
    offered: u32,
    /// The numbers of those that left the far router.
    delivered: Vec<u32>,
    /// All else that left either router for its hosts.
    to_hosts: Vec<Sent>,
}

impl Pair {
    fn new(keys: &str) -> Self {
        Self::of([NEAR, FAR].map(|end| peered(end, keys)), clean())
    }

    fn of(loop_keys: [String; 2], path: Path) -> Self {
        Self {
            ends: [NEAR, FAR].map(|end| router(end, &loop_keys[end], end as u64, Instant::START)),
            path,
            on_the_way: BTreeMap::new(),
            frames: 0,
            tick: Duration::from_micros(100),
            is_loaded: true,
            offered: 0,
            delivered: Vec::new(),
            to_hosts: Vec::new(),
        }
    }

    /// A pair whose loop is up, and is from now on offered `mbit`.
    fn offering(mbit: u64, keys: &str, path: Path) -> Self {
        let mut pair = Self { path, is_loaded: false, ..Self::new(keys) };
        pair.tick = Rate::from_bps(mbit * 1_000_000).time_for(LOAD_LEN as u64);
        while pair.stats(NEAR).sender.reports == 0 {
            pair.run(100);
        }
        Self { is_loaded: true, ..pair }
    }

    fn now(&self) -> Instant {
        self.ends[NEAR].now
    }

    /// Runs on, and returns the Mbit/s that left the far router meanwhile.
    fn run(&mut self, millis: u64) -> f64 {
        let (before, end) = (self.delivered.len(), self.now() + Duration::from_millis(millis));
        while self.now() < end {
            self.step();
        }
        ((self.delivered.len() - before) * LOAD_LEN * 8) as f64 / 1000.0 / millis as f64
    }

    fn step(&mut self) {
        let now = self.now() + self.tick;
        if self.is_loaded {
            self.offered += 1;
            let datagram = Datagram { number: self.offered, len: LOAD_LEN, ..outbound() };
            self.ends[NEAR].receive(0, LAN, &datagram.port(LOAD_PORT).frame());
        }
        for end in [NEAR, FAR] {
            for (port, frame) in self.ends[end].run_until(now) {
                match (port, port_and_number(&frame)) {
                    (LAN, Some((LOAD_PORT, number))) => self.delivered.push(number),
                    (LAN, _) => self.to_hosts.push(Sent { end, at: now, frame }),
                    _ => {
                        for (delay, copy) in (self.path)(end, frame) {
                            self.frames += 1;
                            self.on_the_way.insert((now + delay, self.frames), (1 - end, copy));
                        }
                    }
                }
            }
        }
        while let Some(entry) = self.on_the_way.first_entry().filter(|entry| entry.key().0 <= now) {
            let (end, frame) = entry.remove();
            self.ends[end].receive(0, WAN, &frame);
        }
    }

    #[track_caller]
    fn assert_full(&mut self, millis: u64, tolerance: f64) {
        let mbit = self.run(millis);
        assert!(mbit >= MBIT * (1.0 - tolerance), "{mbit} Mbit/s");
    }

    /// Ends the load, and checks that every datagram has come, once and in order.
    #[track_caller]
    fn assert_complete(&mut self) {
        self.is_loaded = false;
        self.run(5000);
        let wrong = self.delivered.iter().zip(1..).find(|&(&number, expected)| number != expected);
        assert_eq!((wrong, self.delivered.len()), (None, self.offered as usize));
    }

    fn stats(&self, end: usize) -> LoopStats {
        self.ends[end].stats().loops["peer"].clone()
    }

    fn dropped(&self, end: usize, reason: DropReason) -> u64 {
        let drops = self.ends[end].drops("wan");
        drops.iter().find(|(own, _)| *own == reason).map_or(0, |&(_, count)| count)
    }

    /// What the loop at `end` has had to tell since the last call.
    fn events(&self, end: usize) -> Vec<LoopEvent> {
        let next = || self.ends[end].planner.next_loop_event().map(|(_, event)| event);
        std::iter::from_fn(next).collect()
    }

    /// Runs on, and returns every frame that was put on the path meanwhile.
    fn capture(&mut self, millis: u64) -> Vec<Sent> {
        let path = Rc::new(RefCell::new(std::mem::replace(&mut self.path, clean())));
        let (tap, frames) = std::sync::mpsc::channel();
        let tapped = Rc::clone(&path);
        self.path = Box::new(move |end, frame| {
            tap.send((end, frame.clone())).unwrap();
            tapped.borrow_mut()(end, frame)
        });
        let (mut all, end) = (Vec::new(), self.now() + Duration::from_millis(millis));
        while self.now() < end {
            self.step();
            all.extend(frames.try_iter().map(|(end, frame)| Sent { end, at: self.now(), frame }));
        }
        self.path = clean();
        self.path = Rc::into_inner(path).unwrap().into_inner();
        all
    }

    /// The same, for the frames of one end.
    fn record(&mut self, from: usize, millis: u64) -> Vec<Vec<u8>> {
        let all = self.capture(millis).into_iter();
        all.filter(|sent| sent.end == from).map(|sent| sent.frame).collect()
    }
}
