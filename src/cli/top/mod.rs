//! `lotka top`: the terminal, and the events that change what it shows.

mod graphs;
mod rows;
mod screen;
mod state;
mod subscribers;
#[cfg(test)]
mod tests;

use std::{
    io::{self, IsTerminal},
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use crossbeam::channel::{self, Receiver};
use ratatui::{
    Terminal,
    backend::TermionBackend,
    termion::{event::Key, input::TermRead, raw::IntoRawMode, screen::IntoAlternateScreen},
};
use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGWINCH},
    iterator::Signals,
};

use self::{rows::Sample, state::State};
use crate::daemon::control_socket::{self, Request};

const SHORTEST_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);
/// Rates need two samples, so the second is taken early, to fill the screen soon.
const FIRST_INTERVAL: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The time between two looks at the router, from 100ms to 1min
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = interval)]
    interval: Duration,
    #[command(flatten)]
    router: super::Running,
}

fn interval(text: &str) -> Result<Duration, String> {
    let interval = text.parse::<crate::Duration>()?.into();
    let is_usable = (SHORTEST_INTERVAL..=LONGEST_INTERVAL).contains(&interval);
    is_usable.then_some(interval).ok_or("it must be from 100ms to 1min".into())
}

enum Event {
    Sample(Box<Result<Sample>>),
    Key(Key),
    Resize,
    End,
}

pub(super) fn execute(Arguments { interval, router }: Arguments) -> Result<()> {
    ensure!(
        io::stdin().is_terminal() && io::stdout().is_terminal(),
        "top needs a terminal; for scripts, use `lotka stats --json` or `lotka show flows --json`"
    );
    let mut state = State::new(interval, sample(&router.socket)?);
    // Each layer restores the terminal when it is dropped.
    let screen = io::stdout().into_raw_mode()?.into_alternate_screen()?;
    let mut terminal = Terminal::new(TermionBackend::new(screen))?;
    let events = events(router.socket, interval)?;
    loop {
        terminal.draw(|frame| screen::draw(frame, &mut state))?;
        match events.recv()? {
            Event::End | Event::Key(Key::Ctrl('c')) => return Ok(()),
            Event::Key(Key::Char('q')) if !state.query.is_typing => return Ok(()),
            Event::Sample(sample) => state.update(*sample),
            Event::Key(key) => state.press(key),
            Event::Resize => {}
        }
    }
}

fn sample(socket: &Path) -> Result<Sample> {
    let (stats, at) = (control_socket::ask(socket, &Request::Stats)?, Instant::now());
    Ok(Sample { stats, at, flows: control_socket::ask(socket, &Request::Flows)? })
}

/// Each source has a thread, so that keys work while the router is slow to answer.
fn events(socket: std::path::PathBuf, interval: Duration) -> Result<Receiver<Event>> {
    let (sender, events) = channel::bounded(16);
    let (for_keys, for_signals) = (sender.clone(), sender.clone());
    let mut signals = Signals::new([SIGWINCH, SIGHUP, SIGINT, SIGQUIT, SIGTERM])?;
    thread::spawn(move || {
        let event = |signal| if signal == SIGWINCH { Event::Resize } else { Event::End };
        signals.forever().all(|signal| for_signals.send(event(signal)).is_ok())
    });
    thread::spawn(move || {
        let keys = io::stdin().keys().map_while(Result::ok).map(Event::Key);
        keys.chain([Event::End]).all(|event| for_keys.send(event).is_ok())
    });
    thread::spawn(move || {
        let first = interval.min(FIRST_INTERVAL);
        std::iter::once(first).chain(std::iter::repeat(interval)).all(|pause| {
            thread::sleep(pause);
            sender.send(Event::Sample(sample(&socket).into())).is_ok()
        })
    });
    Ok(events)
}
