//! A router on a virtual clock, with buffers that are used again and again.

use std::{fs, ops::Range};

use anyhow::Result;
use lotka::{Buffer, Config, Duration, Instant, Io, Router};

use crate::frames::{FRAME_LEN, PORT_MACS, mac_text};

pub const BURST: usize = 32;
/// The time from one burst to the next, and the rate that a burst in that time makes.
const STEP: Duration = Duration::from_nanos(2000);
pub const LOAD: &str = "8192mbit";
const HEADROOM: usize = 128;
const ROOM: usize = 320;

pub struct Recycled {
    bytes: Box<[u8; ROOM]>,
    frame: Range<usize>,
}

impl Buffer for Recycled {
    fn frame(&self) -> &[u8] {
        &self.bytes[self.frame.clone()]
    }

    fn frame_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.frame.clone()]
    }

    fn prepend(&mut self, count: usize) -> bool {
        self.frame.start.checked_sub(count).map(|start| self.frame.start = start).is_some()
    }

    fn strip(&mut self, count: usize) {
        self.frame.start += count.min(self.frame.len());
    }

    fn truncate(&mut self, len: usize) {
        self.frame.end = self.frame.start + len.min(self.frame.len());
    }
}

#[derive(Default)]
struct Devices {
    free: Vec<Recycled>,
    sent: [Vec<Recycled>; 2],
}

impl Io for Devices {
    type Buffer = Recycled;

    fn allocate(&mut self, len: usize) -> Option<Recycled> {
        let bytes = self.free.pop().map_or_else(|| Box::new([0; ROOM]), |buffer| buffer.bytes);
        (HEADROOM + len <= ROOM).then_some(Recycled { bytes, frame: HEADROOM..HEADROOM + len })
    }

    fn transmit(&mut self, port: usize, frames: &mut Vec<Recycled>) {
        self.sent[port].append(frames);
    }
}

/// Frames that arrive in turn, for ever.
pub struct Traffic {
    frames: Vec<[u8; FRAME_LEN]>,
    next: usize,
}

impl Traffic {
    /// The number of `frames` must be a multiple of a burst.
    pub fn new(frames: impl Iterator<Item = Result<Vec<u8>>>) -> Result<Self> {
        let pad = |frame: Vec<u8>| std::array::from_fn(|at| frame.get(at).copied().unwrap_or(0));
        Ok(Self { frames: frames.map(|frame| frame.map(pad)).collect::<Result<_>>()?, next: 0 })
    }

    pub fn burst(&mut self) -> impl Iterator<Item = &[u8]> {
        let start = self.next;
        self.next = (start + BURST) % self.frames.len();
        self.frames[start..][..BURST].iter().map(|frame| &frame[..])
    }
}

pub struct Rig {
    router: Router<Recycled>,
    devices: Devices,
    arriving: Vec<Recycled>,
    now: Instant,
}

impl Rig {
    /// The ports' addresses end in `host`. `rest` follows the second port's keys in the config,
    /// and may name `files`.
    pub fn new(host: u8, rest: &str, files: &[(&str, &str)]) -> Result<Self> {
        let port = |port: usize| {
            format!(
                "[[port]]\nname = 'p{port}'\ndevice = 'tap:p{port}'\nmac = '{}'
                addresses = ['198.18.{port}.{host}/24', '2001:db8:ff0{port}::{host}/64']\n",
                mac_text(PORT_MACS[port])
            )
        };
        let (folder, config) = (tempfile::tempdir()?, port(0) + &port(1) + rest);
        for (name, text) in files.iter().chain([&("lotka.toml", &*config)]) {
            fs::write(folder.path().join(name), text)?;
        }
        let router = Router::new(&Config::load(folder.path().join("lotka.toml"))?, 1);
        Ok(Self { router, devices: Devices::default(), arriving: Vec::new(), now: Instant::START })
    }

    /// Copies `frames` into buffers, as a device would, and hands them to the router.
    pub fn receive<'a>(&mut self, port: usize, frames: impl Iterator<Item = &'a [u8]>) {
        for frame in frames {
            let mut buffer = self.devices.allocate(frame.len()).expect("frames are short");
            buffer.frame_mut().copy_from_slice(frame);
            self.arriving.push(buffer);
        }
        self.router.receive(port, &mut self.arriving, &mut self.devices, self.now);
    }

    /// Takes back the buffers of the last step, lets a step's time pass, and polls.
    pub fn step(&mut self) {
        let Devices { free, sent } = &mut self.devices;
        sent.iter_mut().for_each(|frames| free.append(frames));
        self.now = self.now + STEP;
        self.router.poll(&mut self.devices, self.now);
    }

    /// What left by `port` in the last step.
    pub fn sent(&self, port: usize) -> impl ExactSizeIterator<Item = &[u8]> {
        self.devices.sent[port].iter().map(Buffer::frame)
    }
}
