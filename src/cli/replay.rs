//! `lotka replay`.

use std::{
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use anyhow::{Error, Result, ensure};

use super::Format;
use crate::{
    config::Config,
    tools::replay::{self, Destinations},
};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The config file; its devices are ignored
    conf: PathBuf,
    /// A pcap or pcapng file whose frames arrive on a port; may be repeated
    #[arg(long = "in", value_name = "PORT=FILE", value_parser = port_and_file, required = true)]
    inputs: Vec<(String, PathBuf)>,
    /// A pcap file to write the frames that leave a port to; may be repeated
    #[arg(long = "out", value_name = "PORT=FILE", value_parser = port_and_file)]
    outputs: Vec<(String, PathBuf)>,
    /// Take every unicast frame as addressed to the port, unless that is bridged
    #[arg(long)]
    any_mac: bool,
    /// Print the statistics as JSON
    #[arg(long)]
    json: bool,
}

fn port_and_file(text: &str) -> Result<(String, PathBuf), &'static str> {
    let (port, file) = text.split_once('=').ok_or("expected PORT=FILE, such as lan=in.pcap")?;
    Ok((port.into(), file.into()))
}

pub(super) fn execute(arguments: Arguments) -> Result<()> {
    let config = Config::load(&arguments.conf)?;
    let indexed = |files: Vec<(String, PathBuf)>| -> Result<Vec<_>> {
        let index =
            |(port, file): (String, _)| Ok((config.port_index(&port).map_err(Error::msg)?, file));
        files.into_iter().map(index).collect()
    };
    let (inputs, outputs) = (indexed(arguments.inputs)?, indexed(arguments.outputs)?);
    for (index, (_, output)) in outputs.iter().enumerate() {
        let mut others =
            inputs.iter().chain(&outputs[..index]).map(|(_, path)| path).chain([&arguments.conf]);
        let is_free = !others.any(|other| is_same_file(output, other));
        ensure!(is_free, "{} is given twice, and writing to it would destroy it", output.display());
    }
    let destinations =
        if arguments.any_mac { Destinations::Rewritten } else { Destinations::AsCaptured };
    super::report::print(
        &replay::run(&config, &inputs, &outputs, destinations)?,
        Format::of_json_flag(arguments.json),
    )
}

fn is_same_file(a: &Path, b: &Path) -> bool {
    let identity =
        |path| fs::metadata(path).ok().map(|file| (file.is_file(), file.dev(), file.ino()));
    match identity(a) {
        Some((is_file, ..)) => is_file && identity(a) == identity(b),
        None => a == b,
    }
}
