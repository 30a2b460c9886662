//! Reading pcap and pcapng files, and writing pcap.

use std::{
    fs::File,
    io::{BufWriter, Chain, Cursor, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use pcap_file::{
    DataLink,
    pcap::{PcapHeader, PcapPacket, PcapReader, PcapWriter},
    pcapng::{Block, PcapNgReader},
};

use crate::io::HeapBuffer;

const PCAPNG_MAGIC: [u8; 4] = [0x0a, 0x0d, 0x0d, 0x0a];
const SNAP_LEN: u32 = 262_144;

pub(crate) struct Record {
    pub time: Duration,
    pub frame: HeapBuffer,
}

/// A file, with the bytes that were read to tell its format put back.
type Input = Chain<Cursor<[u8; 4]>, File>;

enum Format {
    Pcap(PcapReader<Input>),
    PcapNg(PcapNgReader<Input>),
}

pub(crate) struct Reader {
    path: PathBuf,
    format: Format,
    frames: u64,
}

fn check_link(link: DataLink) -> Result<()> {
    ensure!(
        link == DataLink::ETHERNET,
        "its link type is {link:?}; capture on an Ethernet interface"
    );
    Ok(())
}

impl Reader {
    /// Opens a capture, whose content says which format it has.
    pub fn open(path: &Path) -> Result<Self> {
        let open = || -> Result<Format> {
            let (mut file, mut magic) = (File::open(path)?, [0; 4]);
            file.read_exact(&mut magic).context("not a pcap or pcapng file")?;
            let input = Cursor::new(magic).chain(file);
            if magic == PCAPNG_MAGIC {
                return Ok(Format::PcapNg(PcapNgReader::new(input)?));
            }
            let reader = PcapReader::new(input).context("not a pcap or pcapng file")?;
            check_link(reader.header().datalink)?;
            Ok(Format::Pcap(reader))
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
        let record = |time, frame: &[u8]| Ok(Some(Record { time, frame: frame.into() }));
        match &mut self.format {
            Format::Pcap(reader) => match reader.next_packet().transpose()? {
                Some(packet) => record(packet.timestamp(), packet.data()),
                None => Ok(None),
            },
            Format::PcapNg(reader) => loop {
                match reader.next_block().transpose()?.map(|(block, _)| block) {
                    Some(Block::InterfaceDescription(interface)) => check_link(interface.linktype)?,
                    Some(Block::EnhancedPacket(packet)) => {
                        return record(packet.timestamp, &packet.data);
                    }
                    Some(Block::Packet(packet)) => return record(packet.timestamp, &packet.data),
                    Some(Block::SimplePacket(packet)) => {
                        return record(Duration::ZERO, &packet.data);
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
