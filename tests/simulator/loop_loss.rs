//! A loop's rate on a link that loses packets, at random or because it is full.

use crate::{Run, run_of, runs_in, sim_text};

/// The loop knows the link's rate, finds it, or believes that it has three times as much.
const KNOWN: [&str; 2] = ["max_rate = '19mbit'", ""];
const AUTO: [&str; 2] = ["", "rate = 'auto'"];
const TOO_HIGH: [&str; 2] = ["max_rate = '60mbit'", ""];

/// A source that ignores loss, on 20 Mbit/s. `loss` holds in both directions, so reports are lost too.
/// The loop repairs nothing, so that its flow shows what it sent and lost.
fn scenario([loop_keys, link_keys]: [&str; 2], rtt_ms: u32, loss: &str, buffer: &str) -> String {
    let seconds = 24 + rtt_ms / 10;
    format!(
        "duration = '{seconds}s'\nmeasure_from = '{}s'
        [loop.site]\npath = ['hub', 'site']\nrepair = false\n{loop_keys}
        [link.radio]\npath = ['hub', 'site']\ndelay = '{}ms'\n{link_keys}
        modem = {{ rate = '20mbit', buffer = '{buffer}', {loss} }}
        reverse.modem = {{ rate = '20mbit', {loss} }}
        [flow.down]\nfrom = 'hub'\nto = 'site'\ncontroller.constant.rate = '1gbit'\nblocking = true",
        seconds / 3,
        rtt_ms / 2
    )
}

fn run(setup: [&str; 2], rtt_ms: u32, loss: &str, buffer: &str) -> Run {
    run_of(&scenario(setup, rtt_ms, loss, buffer))
}

#[test]
fn random_loss_costs_little_more_than_what_is_lost() {
    for (setup, rtt_ms) in [(KNOWN, 40), (AUTO, 40), (KNOWN, 600), (AUTO, 600)] {
        let clean = run(setup, rtt_ms, "", "500ms").utilization;
        assert!(clean > 0.9, "{clean} with {setup:?} at {rtt_ms} ms");
        for loss in ["loss = '0.1%'", "loss = '1%'", "loss = '5%'", "loss = '1%', loss_burst = 10"]
        {
            let lossy = run(setup, rtt_ms, loss, "500ms");
            let sent = lossy.utilization / (1.0 - lossy.loss) / clean;
            assert!(sent > 0.94, "{sent} of the rate with {loss} and {setup:?} at {rtt_ms} ms");
        }
    }
}

/// A run has few bursts, so one seed says little.
#[test]
fn bursts_of_loss_do_not_pass_for_congestion_whatever_the_seed() {
    let clean = run(AUTO, 40, "", "500ms").utilization;
    let bursts = scenario(AUTO, 40, "loss = '1%', loss_burst = 10", "500ms");
    let sent = [1, 2, 3, 4, 5, 6, 7, 8].map(|seed| {
        let lossy = runs_in(sim_text(&bursts, &["--json", "--seed", &seed.to_string()])).remove(0);
        lossy.utilization / (1.0 - lossy.loss) / clean
    });
    let mean = sent.iter().sum::<f64>() / sent.len() as f64;
    assert!(mean > 0.98 && sent.iter().all(|&part| part > 0.94), "{sent:?} of the rate");
}

#[test]
fn a_short_buffer_slows_the_loop_with_or_without_random_loss() {
    for setup in [AUTO, TOO_HIGH] {
        for (buffer, loss, random) in
            [("3ms", "", 0.0), ("10ms", "", 0.0), ("10ms", "loss = '1%'", 0.01)]
        {
            let Run { utilization, loss, .. } = run(setup, 40, loss, buffer);
            assert!(
                utilization > 0.8 && loss < random + 0.03,
                "{utilization} at a loss of {loss}, with {buffer} and {setup:?}"
            );
        }
    }
}

#[test]
fn the_bursts_that_follow_repairs_do_not_lengthen_the_modems_queue() {
    for mbit in [20, 50] {
        let [clean, lossy] = ["0%", "1%"].map(|loss| {
            run_of(&format!(
                "duration = '30s'\nmeasure_from = '10s'
                [loop.site]\npath = ['hub', 'site']
                [link.radio]\npath = ['hub', 'site']\ndelay = '20ms'\nrate = 'auto'
                modem = {{ rate = '{mbit}mbit', buffer = '500ms', loss = '{loss}' }}
                reverse.modem = {{ rate = '20mbit', slot = '5ms', loss = '{loss}' }}
                [flow.down]\nfrom = 'hub'\nto = 'site'\ncontroller = 'cubic'"
            ))
        });
        let added = lossy.bottleneck_delay_ms.p95 - clean.bottleneck_delay_ms.p95;
        assert!(added < 1.0, "loss adds {added} ms at {mbit} Mbit/s");
        assert!(lossy.utilization > 0.9, "{} at {mbit} Mbit/s", lossy.utilization);
    }
}
