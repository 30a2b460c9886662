//! `lotka init`: one of the recipes in `conf/recipes`, with the user's names in place of its own.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    net::Ipv4Addr,
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};

use crate::config::{Config, Device, PLACEHOLDER_KEY, Source};

/// The taps that the recipes make.
const TAPS: [&str; 2] = ["lotka0", "lotka1"];
/// The MTU in the recipes, and the largest that a port may have.
const USUAL_MTU: u32 = 1500;
const MTU_LIMIT: u32 = 9000;

#[derive(clap::Args)]
pub(super) struct Arguments {
    #[command(subcommand)]
    recipe: Recipe,
    /// The config to write, which must not exist
    #[arg(long, short, global = true, value_name = "FILE", default_value = "lotka.toml")]
    output: PathBuf,
}

#[derive(clap::Subcommand)]
enum Recipe {
    /// In the cable between a router and its modem
    Cable {
        /// The interface towards the router
        #[arg(long, value_parser = interface)]
        lan: String,
        /// The interface towards the modem
        #[arg(long, value_parser = interface)]
        modem: String,
    },
    /// On a Linux router, between the modem's interface and a tap
    LinuxRouter {
        /// The modem's interface
        #[arg(long, value_parser = interface)]
        modem: String,
    },
    /// On a Linux router, as the site's end of a loop
    Site {
        /// The interface whose traffic goes through the loop
        #[arg(long, value_parser = interface)]
        lan: String,
        /// The modem's interface
        #[arg(long, value_parser = interface)]
        modem: String,
        /// The hub's public IPv4 address
        #[arg(long, value_name = "ADDRESS")]
        hub: Ipv4Addr,
    },
    /// On a rented server, as the hub of a loop
    Hub {
        /// The server's interface
        #[arg(long, value_parser = interface)]
        interface: String,
    },
}

/// A name that needs no quoting in a config, a unit or a shell.
fn interface(name: &str) -> Result<String, String> {
    format!("af_packet:{name}").parse::<Device>()?;
    if TAPS.contains(&name) {
        Err(format!("`{name}` is the name of a tap that Lotka makes"))
    } else if name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c)) {
        Ok(name.into())
    } else {
        Err("a name here has only letters, digits, `-`, `_` and `.`".into())
    }
}

/// A recipe's files, and what replaces the words in them.
struct Template {
    config: &'static str,
    /// What the recipe adds to the systemd unit.
    drop_in: Option<&'static str>,
    words: Vec<(&'static str, String)>,
    /// The interfaces whose MTU is the config's.
    interfaces: Vec<String>,
}

macro_rules! recipe_file {
    ($name:literal) => {
        include_str!(concat!("../../conf/recipes/", $name))
    };
}

impl From<Recipe> for Template {
    fn from(recipe: Recipe) -> Self {
        match recipe {
            Recipe::Cable { lan, modem } => Self {
                config: recipe_file!("cable.toml"),
                drop_in: Some(recipe_file!("cable.conf")),
                interfaces: vec![lan.clone(), modem.clone()],
                words: vec![("lan0", lan), ("usb0", modem)],
            },
            Recipe::LinuxRouter { modem } => Self {
                config: recipe_file!("linux-router.toml"),
                drop_in: None,
                interfaces: vec![modem.clone()],
                words: vec![("usb0", modem)],
            },
            Recipe::Site { lan, modem, hub } => Self {
                config: recipe_file!("site.toml"),
                drop_in: Some(recipe_file!("site.conf")),
                interfaces: vec![modem.clone()],
                words: vec![("lan0", lan), ("usb0", modem), ("203.0.113.1", hub.to_string())],
            },
            Recipe::Hub { interface } => Self {
                config: recipe_file!("hub.toml"),
                drop_in: Some(recipe_file!("hub.conf")),
                interfaces: vec![interface.clone()],
                words: vec![("eth0", interface)],
            },
        }
    }
}

impl Template {
    /// Replaces the words in one pass, since a user's name may be one of the recipe's own.
    fn fill(&self, mut text: &str) -> String {
        let mut filled = String::new();
        while let Some((start, (word, replacement))) =
            self.words.iter().filter_map(|pair| Some((text.find(pair.0)?, pair))).min()
        {
            filled.extend([&text[..start], replacement]);
            text = &text[start + word.len()..];
        }
        filled + text
    }
}

pub(super) fn execute(Arguments { recipe, output }: Arguments) -> Result<()> {
    let template = Template::from(recipe);
    let mtu = template.interfaces.iter().map(|name| mtu_of(name)).min().unwrap_or(USUAL_MTU);
    let has_key = template.config.contains(PLACEHOLDER_KEY);
    let text = (template.fill(template.config))
        .replace(&format!("mtu = {USUAL_MTU}"), &format!("mtu = {}", mtu.min(MTU_LIMIT)))
        .replace(PLACEHOLDER_KEY, &random_key()?);
    Config::from_source(&Source::new(&output, &text)).context("nothing was written")?;
    write_new(&output, &text, if has_key { 0o600 } else { 0o644 })?;

    let mut advice = format!("Wrote {}, and changed nothing else.\n", output.display());
    if has_key {
        advice += "It has a new key. Give the site and the hub the same one.\n";
    }
    if let Some(drop_in) = template.drop_in {
        advice += &format!("Add this with `systemctl edit lotka`:\n\n{}\n", template.fill(drop_in));
    }
    super::print(advice + "docs/recipes.md has the remaining steps.\n")
}

/// A config may be written before its modem is plugged in, or on another machine.
fn mtu_of(interface: &str) -> u32 {
    #[cfg(feature = "dpdk")]
    if let Some(mtu) = crate::platform::dpdk::interface_mtu(interface) {
        return mtu;
    }
    log::warn!("`{interface}` was not found here, so its MTU is taken to be {USUAL_MTU}");
    USUAL_MTU
}

fn random_key() -> Result<String> {
    let mut bytes = [0_u8; 32];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(bytes.map(|byte| format!("{byte:02x}")).concat())
}

fn write_new(path: &Path, text: &str, mode: u32) -> Result<()> {
    let cannot_write = || format!("cannot write {}", path.display());
    let mut file = match OpenOptions::new().write(true).create_new(true).mode(mode).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{} exists already; name another file with --output", path.display())
        }
        file => file.with_context(cannot_write)?,
    };
    // Half a config could pass for a whole one.
    file.write_all(text.as_bytes())
        .inspect_err(|_| _ = fs::remove_file(path))
        .with_context(cannot_write)
}
