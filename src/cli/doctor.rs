//! `lotka doctor`.

use std::path::PathBuf;

use anyhow::Result;

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The config file
    conf: PathBuf,
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

#[cfg(not(feature = "dpdk"))]
pub(super) fn execute(_: Arguments) -> Result<()> {
    anyhow::bail!("this lotka was built without DPDK, so no machine can run it on devices")
}

#[cfg(feature = "dpdk")]
pub(super) fn execute(Arguments { conf, json }: Arguments) -> Result<()> {
    use crate::{
        config::Config,
        daemon,
        platform::dpdk,
        tools::doctor::{self, Finding, Level},
    };

    let config = Config::load(&conf)?;
    let memory = |workers| daemon::memory_needed(&config, workers);
    let findings = doctor::examine(&config, "/".as_ref(), dpdk::RELEASE, memory);
    let errors = findings.iter().filter(|finding| finding.level == Level::Error).count();
    if json {
        super::print_json(&serde_json::json!({ "can_run": errors == 0, "findings": findings }))?;
    } else {
        for Finding { check, level, message, commands } in &findings {
            let level = format!("{level:?}").to_lowercase();
            let commands: String = commands.iter().map(|line| format!("    {line}\n")).collect();
            super::print(format_args!("{level:<8} {check:<10} {message}\n{commands}"))?;
        }
        if findings.iter().any(|finding| !finding.commands.is_empty()) {
            super::print("\nNothing was changed. The indented commands are for a root shell.\n")?;
        }
    }
    anyhow::ensure!(errors == 0, "this machine cannot run {} yet", conf.display());
    Ok(())
}
