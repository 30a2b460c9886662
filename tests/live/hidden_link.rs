//! Routers that are told no rate, beside one that plays a modem with a deep buffer.

use std::fs;

use anyhow::Result;
use lotka_lab::{Conditions, Download, Setup};

use crate::support::{
    binary,
    bounds::{self, Limit},
};

#[test]
fn one_box_and_two_fill_a_hidden_link_and_keep_its_queue_short() -> Result<()> {
    supervised!(needs_root, alone);
    let folder = tempfile::tempdir()?;
    let trace = &folder.path().join("steady.csv");
    fs::write(trace, "second,bits_per_second\n0,30000000\n1,30000000\n")?;
    let download = |setup| {
        let conditions = Conditions { lotka: binary(), trace, rtt_millis: 30, core: None };
        Download { setup, conditions, seconds: 5, congestion: "cubic" }.measure(|_| Ok(()))
    };
    bounds::check(|figures| {
        let [linux, one_box, two_boxes] = Setup::HIDDEN_LINK;
        let plain = download(linux)?;
        // A loop's headers take 4% of the link.
        for (setup, goodput) in [(one_box, 0.9), (two_boxes, 0.86)] {
            let auto = download(setup)?;
            figures.at_least(
                &format!("{}: goodput over Linux's", setup.name),
                auto.goodput_mbit / plain.goodput_mbit,
                Limit { quiet: goodput, busy: goodput - 0.2 },
            );
            figures.at_most(
                &format!("{}: wait over Linux's", setup.name),
                auto.queue.p95 / plain.queue.p95,
                Limit { quiet: 0.2, busy: 0.5 },
            );
        }
        Ok(())
    })
}
