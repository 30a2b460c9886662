//! A loop that shares a hop with traffic outside it.

use crate::{Run, run_of};

const CUBIC: &str = "controller = 'cubic'";
const TCP: &str = "tcp = { congestion = 'cubic', window = '32MB' }";

#[derive(Clone, Copy, Debug)]
struct Hop {
    mbit: f64,
    rtt_ms: f64,
    /// In bandwidth-delay products.
    buffer: f64,
    /// The keys of its queue, beside its limit.
    queue: &'static str,
    /// The keys of the flows inside the loop and outside it, and whether the latter starts first.
    inner: &'static str,
    outer: &'static str,
    is_outer_first: bool,
}

const HOP: Hop = Hop {
    mbit: 20.0,
    rtt_ms: 40.0,
    buffer: 1.0,
    queue: "",
    inner: TCP,
    outer: CUBIC,
    is_outer_first: false,
};
/// Traffic that takes whatever the loop gives it, so that the loop alone decides the shares.
const GREEDY: Hop = Hop { inner: "controller.constant.rate = '55mbit'", ..HOP };

impl Hop {
    /// Under `auto`, and with a known capacity that is five times the hop's. The outer flow ends
    /// at 35 s. The window `after` begins when CUBIC would have taken its place, which on a long path
    /// is later.
    fn runs(&self) -> [Run; 2] {
        let Self { mbit, rtt_ms, buffer, queue, inner, outer, is_outer_first } = *self;
        let limit = (mbit * rtt_ms / 12.0 * buffer).round();
        let limit =
            if queue.contains("pipeline") { String::new() } else { format!("limit = {limit}") };
        let (inner_start, outer_start) = if is_outer_first { (3000, 0) } else { (100, 3000) };
        let (after, end) = (42.0 + rtt_ms / 10.0, 47.0 + rtt_ms / 10.0);
        ["rate = 'auto'", ""].map(|auto| {
            run_of(&format!(
                "duration = '{end}s'\nmeasure_from = '15s'\nmeasure_until = '35s'\nbottleneck = 'hop'
                window.after = ['{after}s', '{end}s']
                [loop.both]\npath = ['near', 'far']\nflows = ['inner']
                [link.lan]\npath = ['server', 'near']\ndelay = '100us'
                [link.wan]\npath = ['near', 'left']\ndelay = '400us'\n{auto}
                [link.hop]\npath = ['left', 'right']\ndelay = '{}ms'\nrate = '{mbit}mbit'\n{limit}\n{queue}
                [link.last]\npath = ['right', 'far']\ndelay = '400us'
                [link.exit]\npath = ['far', 'client']\ndelay = '100us'\nrate = '{}mbit'
                [link.in]\npath = ['other', 'left']\ndelay = '500us'
                [link.out]\npath = ['right', 'sink']\ndelay = '500us'
                [flow.inner]\nfrom = 'server'\nto = 'client'\nstart = '{inner_start}ms'\n{inner}
                [flow.outer]\nfrom = 'other'\nto = 'sink'\nstart = '{outer_start}ms'\nstop = '35s'\n{outer}",
                rtt_ms / 2.0 - 1.0,
                5.0 * mbit
            ))
        })
    }

    /// Checks that each side gets a third, and that the loop alone then has a short queue again.
    #[track_caller]
    fn assert_fair(&self) {
        for run in self.runs() {
            let shares = ["inner", "outer"].map(|flow| run.mbit(flow) / self.mbit);
            assert!(shares.iter().all(|&share| share >= 1.0 / 3.0), "{shares:?} on {self:?}");
            let after = run.window("after");
            let (used, delay) = (after.utilization, after.bottleneck_delay_ms.p95);
            // The window covers the gap between two reports, which is a quarter of a round trip.
            let short = 10.0 + self.rtt_ms / 4.0;
            assert!(used > 0.8 && delay < short, "afterwards {used} at {delay} ms on {self:?}");
        }
    }
}

#[test]
fn a_drop_tail_queue_is_shared_whoever_starts_first() {
    for is_outer_first in [false, true] {
        for hop in [
            HOP,
            Hop { inner: CUBIC, buffer: 2.0, outer: TCP, ..HOP },
            Hop { mbit: 50.0, rtt_ms: 10.0, buffer: 0.5, outer: "controller = 'reno'", ..GREEDY },
            Hop { mbit: 5.0, rtt_ms: 80.0, buffer: 4.0, ..GREEDY },
            Hop { mbit: 50.0, rtt_ms: 150.0, buffer: 0.25, ..GREEDY },
        ] {
            Hop { is_outer_first, ..hop }.assert_fair();
        }
    }
}

#[test]
fn a_classic_aqm_is_shared_whether_it_marks_or_drops() {
    for hop in [HOP, Hop { mbit: 50.0, rtt_ms: 80.0, is_outer_first: true, ..GREEDY }] {
        Hop { queue: "marker.codel = {}", ..hop }.assert_fair();
        Hop { queue: "marker.codel = {}", outer: "controller.cubic.ecn = true", ..hop }
            .assert_fair();
        Hop { queue: "marker.codel.ecn = false", ..hop }.assert_fair();
    }
}

#[test]
fn l4s_is_shared_with_classic_and_scalable_flows() {
    for hop in [HOP, Hop { mbit: 50.0, rtt_ms: 10.0, is_outer_first: true, ..GREEDY }] {
        for outer in [CUBIC, "controller = 'dctcp'"] {
            Hop { queue: "pipeline = 'l4s'", outer, ..hop }.assert_fair();
        }
    }
}

#[test]
fn beside_many_flows_a_loop_takes_no_more_than_a_few_of_them() {
    for run in (Hop { outer: "controller = 'cubic'\ncount = 12", ..GREEDY }).runs() {
        let ratio = run.mbit("inner") / run.mbit("outer");
        assert!((0.5..4.0).contains(&ratio), "{ratio} times an outer flow's rate");
    }
}

#[test]
fn a_loop_does_not_push_against_traffic_that_leaves_the_queue_empty() {
    let [auto, _] = Hop { buffer: 4.0, outer: "controller.constant.rate = '14mbit'", ..HOP }.runs();
    let delay = auto.bottleneck_delay_ms.p95;
    assert!(
        auto.mbit("inner") > 4.5 && delay < 30.0,
        "{} Mbit/s at {delay} ms",
        auto.mbit("inner")
    );
}
