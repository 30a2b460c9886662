//! What all measurements share: the options, the cores, and whatever is prepared only once.

use std::{
    any::Any,
    cell::{Cell, RefCell},
    collections::HashMap,
    fmt, fs,
    path::PathBuf,
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use clap::{Parser, value_parser};
use tempfile::TempDir;

/// Where builds, profiles and results stay between runs.
pub const CACHE_FOLDER: &str = env!("CARGO_TARGET_TMPDIR");
/// How many packet buffers fit in a MiB of hugepages, rounded down.
pub const BUFFERS_PER_MIB: usize = 400;
/// How long a candidate for the best setting runs at a time, and how often all take their turns.
const TRIAL: Duration = Duration::from_millis(100);
const TRIAL_ROUNDS: usize = 4;

#[derive(Parser)]
pub struct Options {
    /// Rows, or groups of rows [default: all]
    pub rows: Vec<String>,
    /// How many times each side of a row is measured
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u32).range(1..=1000))]
    pub pairs: u32,
    /// The length of one measurement
    #[arg(long, default_value = "1", value_parser = window)]
    pub seconds: Duration,
    /// The binary to measure
    #[arg(long, value_name = "PATH", default_value = env!("CARGO_BIN_EXE_lotka"))]
    pub lotka: PathBuf,
    /// Run Lotka and its peers without hugepages
    #[arg(long)]
    normal_pages: bool,
    /// The default
    #[arg(long, hide = true, conflicts_with = "normal_pages")]
    hugepages: bool,
    /// Run `perf record` on Lotka's workers, and run no peer
    #[arg(long)]
    pub profile: bool,
    /// Where to write the results
    #[arg(long, value_name = "PATH", default_value = concat!(env!("CARGO_TARGET_TMPDIR"), "/speed.json"))]
    pub json: PathBuf,
    /// Passed by cargo
    #[arg(long, hide = true)]
    bench: bool,
}

fn window(text: &str) -> Result<Duration, &'static str> {
    match text.parse() {
        Ok(seconds @ 0.1..=600.0) => Ok(Duration::from_secs_f64(seconds)),
        _ => Err("expected a number from 0.1 to 600"),
    }
}

/// The error of a measurement that this machine cannot make.
#[derive(Debug)]
pub struct Skipped(pub String);

impl fmt::Display for Skipped {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// One measurement, with what a reader should know about it.
#[derive(Clone)]
pub struct Sample {
    pub value: f64,
    pub note: String,
}

impl Sample {
    pub fn noted(value: f64, note: impl Into<String>) -> Self {
        Self { value, note: note.into() }
    }
}

impl From<f64> for Sample {
    fn from(value: f64) -> Self {
        Self::noted(value, "")
    }
}

pub struct Bench {
    pub options: Options,
    /// The core that is measured.
    pub core: usize,
    /// The name of what is being measured.
    pub subject: Cell<&'static str>,
    first_core: usize,
    scratch: TempDir,
    prepared: RefCell<HashMap<String, Box<dyn Any>>>,
}

impl Bench {
    pub fn new(mut options: Options) -> Result<Self> {
        let lotka = &options.lotka;
        options.lotka = lotka.canonicalize().with_context(|| format!("no {}", lotka.display()))?;
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        let (first, last) = cores.first().zip(cores.last()).context("no core is known")?;
        Ok(Self {
            options,
            core: last.id,
            subject: Cell::new(""),
            first_core: first.id,
            scratch: tempfile::tempdir()?,
            prepared: RefCell::default(),
        })
    }

    /// The core for a second worker or process.
    pub fn other_core(&self) -> Result<usize> {
        ensure!(self.first_core != self.core, Skipped("it needs two cores".into()));
        Ok(self.first_core)
    }

    pub fn has_hugepages(&self) -> bool {
        !self.options.normal_pages
    }

    /// Skips the measurement if it runs on hugepages, and fewer than `megabytes` are free.
    pub fn need_memory(&self, megabytes: usize) -> Result<()> {
        if self.has_hugepages() {
            let field = |name| proc_field("/proc/meminfo", name);
            let free = field("HugePages_Free")? * field("Hugepagesize")? / 1024.0;
            let lack = format!(
                "it needs {megabytes} MiB of hugepages, and {free} MiB are free; run `make bench` as root, or pass --normal-pages"
            );
            ensure!(free >= megabytes as f64, Skipped(lack));
        }
        Ok(())
    }

    /// A path that lasts as long as the run.
    pub fn path(&self, name: &str) -> PathBuf {
        self.scratch.path().join(name)
    }

    /// Writes such a file.
    pub fn write(&self, name: &str, text: impl AsRef<[u8]>) -> Result<PathBuf> {
        fs::write(self.path(name), text)?;
        Ok(self.path(name))
    }

    /// What `prepare` gave when `key` was first asked for.
    pub fn once<T: Clone + 'static>(
        &self,
        key: &str,
        prepare: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if let Some(value) = self.prepared.borrow().get(key).and_then(|any| any.downcast_ref()) {
            return Ok(T::clone(value));
        }
        let value = prepare()?;
        self.prepared.borrow_mut().insert(key.into(), Box::new(value.clone()));
        Ok(value)
    }

    /// Runs `check` before the present subject's first measurement.
    pub fn check_once(&self, check: impl FnOnce() -> Result<()>) -> Result<()> {
        self.once(&format!("output of {}", self.subject.get()), check).context("the output's check")
    }

    /// The windows of an ordinary measurement.
    pub fn windows(&self) -> [Duration; 1] {
        [self.options.seconds]
    }

    /// Those `candidates` that work, from the fastest down. Each is judged by the best of several
    /// short windows in several rounds, so that a disturbance does not rule out the best one.
    pub fn rank<T: Copy + fmt::Debug + 'static>(
        &self,
        key: &str,
        candidates: &[T],
        mpps: impl Fn(T, &[Duration]) -> Result<f64>,
    ) -> Result<Vec<T>> {
        self.once(key, || {
            let mut ranked: Vec<_> = candidates.iter().map(|&candidate| (candidate, 0.0)).collect();
            let mut failure = None;
            for _ in 0..TRIAL_ROUNDS {
                ranked.retain_mut(|(candidate, best)| match mpps(*candidate, &[TRIAL; 2]) {
                    Ok(mpps) => {
                        *best = mpps.max(*best);
                        true
                    }
                    Err(error) => {
                        eprintln!("   {key}, {candidate:?}: {error:#}");
                        failure = Some(error);
                        false
                    }
                });
            }
            ranked.iter().for_each(|(it, mpps)| eprintln!("   {key}, {it:?}: {mpps:.2} Mpps"));
            ranked.sort_by(|a, b| b.1.total_cmp(&a.1));
            match failure {
                Some(error) if ranked.is_empty() => Err(error),
                _ => Ok(ranked.into_iter().map(|(candidate, _)| candidate).collect()),
            }
        })
    }
}

/// The number after `name` in one of the kernel's lists.
pub fn proc_field(path: &str, name: &str) -> Result<f64> {
    let text = fs::read_to_string(path)?;
    let number = |line: &str| line.split_once(':')?.1.split_whitespace().next()?.parse().ok();
    let line = text.lines().rfind(|line| line.starts_with(name));
    line.and_then(number).with_context(|| format!("{path} has no `{name}`"))
}
