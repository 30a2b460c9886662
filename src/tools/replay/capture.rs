//! Reading pcap and pcapng files, and writing pcap.

use std::{
    fs::File,
    io::{BufWriter, Chain, Cursor, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result};
use pcap_file::{
    pcap::{PcapHeader, PcapPacket, PcapReader, PcapWriter},
    pcapng::{Block, PcapNgReader},
};

use super::link_type::{Framing, LinkType};
use crate::base::io::HeapBuffer;

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
/// The snap length in the header of a written file. It is tcpdump's default.
const SNAP_LEN: u32 = 262_144;

pub(crate) struct Record {
    pub time: Duration,
    pub frame: HeapBuffer,
    pub framing: Framing,
}

/// A file, with the bytes that were read to tell its format put back.
type Input = Chain<Cursor<[u8; 4]>, File>;

enum Format {
    Pcap(PcapReader<Input>, LinkType),
    /// With the link type of each interface in the present section.
    PcapNg(PcapNgReader<Input>, Vec<LinkType>),
}

pub(crate) struct Reader {
    path: PathBuf,
    format: Format,
    frames: u64,
}

impl Reader {
    /// Opens a capture, whose content says which format it has.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || -> Result<Format> {
            let (mut file, mut magic) = (File::open(path)?, [0; 4]);
            file.read_exact(&mut magic).context("not a pcap or pcapng file")?;
            let input = Cursor::new(magic).chain(file);
            if magic == PCAPNG_MAGIC {
                return Ok(Format::PcapNg(PcapNgReader::new(input)?, Vec::new()));
            }
            let reader = PcapReader::new(input).context("not a pcap or pcapng file")?;
            let link = LinkType::of(reader.header().datalink)?;
            Ok(Format::Pcap(reader, link))
        };
        Ok(Self {
            path: path.into(),
            format: open().with_context(|| path.display().to_string())?,
            frames: 0,
        })
    }

    pub fn next(&mut self) -> Result<Option<Record>> {
        self.frames += 1;
        self.read()
            .with_context(|| format!("{}: cannot read frame {}", self.path.display(), self.frames))
    }

    fn read(&mut self) -> Result<Option<Record>> {
        let record = |link: Option<&LinkType>, time, data: &[u8]| {
            let (frame, framing) = link.context("its interface is not described")?.frame(data)?;
            Ok(Some(Record { time, frame, framing }))
        };
        match &mut self.format {
            Format::Pcap(reader, link) => match reader.next_packet().transpose()? {
                Some(packet) => record(Some(link), packet.timestamp(), packet.data()),
                None => Ok(None),
            },
            Format::PcapNg(reader, links) => loop {
                match reader.next_block().transpose()?.map(|(block, _)| block) {
                    Some(Block::SectionHeader(_)) => links.clear(),
                    Some(Block::InterfaceDescription(interface)) => {
                        links.push(LinkType::of(interface.linktype)?);
                    }
                    Some(Block::EnhancedPacket(packet)) => {
                        let link = links.get(packet.interface_id as usize);
                        return record(link, packet.timestamp, &packet.data);
                    }
                    Some(Block::Packet(packet)) => {
                        let link = links.get(packet.interface_id as usize);
                        return record(link, packet.timestamp, &packet.data);
                    }
                    Some(Block::SimplePacket(packet)) => {
                        return record(links.first(), Duration::ZERO, &packet.data);
                    }
                    Some(_) => {}
                    None => return Ok(None),
                }
            },
        }
    }
}

pub(super) struct Writer {
    path: PathBuf,
    pcap: PcapWriter<BufWriter<File>>,
}

fn cannot_write(path: &Path) -> String {
    format!("cannot write {}", path.display())
}

impl Writer {
    pub fn create(path: &Path) -> Result<Self> {
        let file = BufWriter::new(File::create(path).with_context(|| cannot_write(path))?);
        let header = PcapHeader {
            snaplen: SNAP_LEN,
            endianness: pcap_file::Endianness::Little,
            ..PcapHeader::default()
        };
        let pcap = PcapWriter::with_header(file, header).with_context(|| cannot_write(path))?;
        Ok(Self { path: path.into(), pcap })
    }

    pub fn write(&mut self, time: Duration, frame: &[u8]) -> Result<()> {
        let packet = PcapPacket::new(time, frame.len() as u32, frame)
            .with_context(|| cannot_write(&self.path))?;
        self.pcap.write_packet(&packet).map(drop).with_context(|| cannot_write(&self.path))
    }

    pub fn finish(&mut self) -> Result<()> {
        self.pcap.flush().with_context(|| cannot_write(&self.path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::base::io::Buffer;

    const FRAME: [u8; 16] = *b"sixteen bytes...";
    const SECONDS: u32 = 1_700_000_000;

    /// Writes the words of a capture file in one byte order.
    #[derive(Clone, Copy)]
    struct Order(fn(u32) -> [u8; 4]);

    impl Order {
        const BOTH: [Self; 2] = [Self(u32::to_le_bytes), Self(u32::to_be_bytes)];

        fn words(self, words: &[u32]) -> Vec<u8> {
            words.iter().copied().flat_map(self.0).collect()
        }

        /// The word that holds two 16-bit fields.
        fn halves(self, first: u32, second: u32) -> u32 {
            if self.0(1)[0] == 1 { second << 16 | first } else { first << 16 | second }
        }

        fn pcap(self, magic: u32, link: u32, fraction: u32) -> Vec<u8> {
            let words = [magic, self.halves(2, 4), 0, 0, 65_535, link, SECONDS, fraction, 16, 16];
            [self.words(&words), FRAME.into()].concat()
        }

        fn pcapng(self, resolution: Option<u8>, link: u32, ticks: u64) -> Vec<u8> {
            let block = |kind, words: &[u32], rest: &[u8]| {
                let len = (12 + 4 * words.len() + rest.len()) as u32;
                [&self.words(&[kind, len]), &self.words(words), rest, &self.0(len)].concat()
            };
            let if_tsresol = |unit| [self.0(self.halves(9, 1)), [unit, 0, 0, 0], [0; 4]].concat();
            let options = resolution.map(if_tsresol).unwrap_or_default();
            [
                block(0x0a0d_0d0a, &[0x1a2b_3c4d, self.halves(1, 0), u32::MAX, u32::MAX], &[]),
                block(1, &[self.halves(link, 0), 65_535], &options),
                block(6, &[0, (ticks >> 32) as u32, ticks as u32, 16, 16], &FRAME),
            ]
            .concat()
        }
    }

    /// The first record of a file whose name says nothing true.
    fn first(bytes: &[u8]) -> Result<Record> {
        let file = tempfile::NamedTempFile::with_suffix(".txt")?;
        std::fs::write(&file, bytes)?;
        Reader::open(file.path())?.next()?.context("no record")
    }

    #[test]
    fn either_format_is_read_in_either_byte_order_and_any_time_unit() {
        let ticks = |per_second: u64| u64::from(SECONDS) * per_second + per_second / 4;
        for order in Order::BOTH {
            for file in [
                order.pcap(0xa1b2_c3d4, 1, 250_000),
                order.pcap(0xa1b2_3c4d, 1, 250_000_000),
                order.pcapng(None, 1, ticks(1_000_000)),
                order.pcapng(Some(3), 1, ticks(1_000)),
                order.pcapng(Some(9), 1, ticks(1_000_000_000)),
                order.pcapng(Some(0x80 | 20), 1, ticks(1 << 20)),
            ] {
                let record = first(&file).unwrap();
                assert_eq!(record.time, Duration::new(SECONDS.into(), 250_000_000), "{file:x?}");
                assert_eq!(record.frame.frame(), FRAME);
            }
        }
    }

    #[test]
    fn a_capture_of_another_link_type_is_refused() {
        const WIFI: u32 = 105;
        for order in Order::BOTH {
            for file in [order.pcap(0xa1b2_c3d4, WIFI, 0), order.pcapng(None, WIFI, 0)] {
                let error = format!("{:#}", first(&file).map(drop).unwrap_err());
                assert!(error.contains("Lotka reads Ethernet"), "{error}");
            }
        }
    }
}
