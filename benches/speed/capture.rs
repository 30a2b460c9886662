//! Captures, and the ports that replay them.

use std::{fs::File, io::BufWriter, path::PathBuf, time::Duration};

use anyhow::Result;
use pcap_file::pcap::{PcapPacket, PcapWriter};

use crate::{
    bench::Bench,
    frames::{FLOWS, FRAME_LEN, Flow, Version},
};

/// A port that receives nothing and discards what it is given.
pub const NULL: &str = "net_null1,no-rx=1";

/// A pcap file.
#[derive(Clone)]
pub struct Capture {
    path: PathBuf,
    frames: usize,
}

impl Capture {
    /// Writes `frames`, with the link's padding, unless the run has a capture of this name.
    pub fn new(
        bench: &Bench,
        name: &str,
        frames: impl Iterator<Item = Result<Vec<u8>>>,
    ) -> Result<Self> {
        bench.once(&format!("{name}.pcap"), || {
            let mut capture = Self { path: bench.path(&format!("{name}.pcap")), frames: 0 };
            let mut pcap = PcapWriter::new(BufWriter::new(File::create(&capture.path)?))?;
            for frame in frames {
                let mut frame = frame?;
                frame.resize(frame.len().max(FRAME_LEN), 0);
                pcap.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame)?)?;
                capture.frames += 1;
            }
            pcap.flush()?;
            Ok(capture)
        })
    }

    /// One UDP frame of each of the usual flows.
    pub fn plain(bench: &Bench, version: Version) -> Result<Self> {
        let frames = (0..FLOWS).map(|index| Flow::new(version, index).udp());
        Self::new(bench, &format!("{version:?}"), frames)
    }

    fn device(&self, port: usize, queues: usize) -> String {
        let queue = format!(",rx_pcap={}", self.path.display());
        format!("net_pcap{port}{},infinite_rx=1", queue.repeat(queues))
    }

    /// Ports that replay this for ever, on each of `queues`, and discard the output.
    pub fn replayed(&self, queues: usize) -> Ports {
        Ports {
            devices: [self.device(0, queues), NULL.into()],
            reserved_buffers: queues * self.frames,
        }
    }

    /// Ports that replay this and `answers`, and both discard their output.
    pub fn answered_by(&self, answers: &Self) -> Ports {
        let devices = [self.device(0, 1), answers.device(1, 1)];
        Ports { devices, reserved_buffers: self.frames + answers.frames }
    }
}

/// What a router runs on.
#[derive(Clone)]
pub struct Ports {
    /// DPDK's device arguments.
    pub devices: [String; 2],
    /// The buffers that the devices keep for themselves: one for each frame that they replay.
    pub reserved_buffers: usize,
}
