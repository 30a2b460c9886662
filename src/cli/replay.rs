//! `lotka replay`.

use std::path::PathBuf;

use anyhow::{Error, Result};

use crate::{config::Config, replay};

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
    /// Take every unicast frame as addressed to the port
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
    super::report::print(
        &replay::run(&config, &inputs, &outputs, arguments.any_mac)?,
        arguments.json,
    )
}
