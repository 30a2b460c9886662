//! Each controller's equilibrium, against its paper or its RFC.

use crate::{Run, assert_near, run_of};

/// Flows of these controllers on one link with a round trip of 20 ms, measured from 10 s to 20 s.
fn compete(link: &str, controllers: &[&str]) -> Run {
    let flows = controllers.iter().enumerate().map(|(index, controller)| {
        format!("[flow.f{index}]\nfrom = 'a'\nto = 'b'\njitter = '20ms'\ncontroller.{controller}\n")
    });
    run_of(&format!(
        "duration = '20s'\nmeasure_from = '10s'
        [link.only]\npath = ['a', 'b']\ndelay = '10ms'\n{link}\n{}",
        flows.collect::<String>()
    ))
}

#[test]
fn reno_and_cubic_keep_the_windows_of_rfc_9438_table_1() {
    // At a round trip of 100 ms. The table is for evenly spaced losses; random ones leave more.
    for (controller, loss, window) in
        [("reno", "0.1%", 38.0), ("reno", "0.01%", 120.0), ("cubic", "0.01%", 187.0)]
    {
        let run = run_of(&format!(
            "duration = '400s'\nmeasure_from = '100s'
            link.only = {{ path = ['a', 'b'], delay = '50ms', rate = '100mbit', limit = 100, loss = '{loss}' }}
            flow.only = {{ from = 'a', to = 'b', controller = '{controller}' }}"
        ));
        let measured = run.mbit("only") * 1e6 * 0.1 / 12_000.0;
        assert_near(format!("{controller} at {loss}"), measured / window, 1.15, 0.25);
    }
}

#[test]
fn logistic_senders_mark_as_equation_22_says() {
    for (controller, marked) in [
        ("lgc = { capacity = '50mbit' }", 0.8),
        ("lgc = { capacity = '50mbit', phi1 = 10, phi2 = 2 }", 0.384),
        ("lgcc = { capacity = '50mbit', algorithm = 'primal-dual' }", 0.675),
        ("lgcc = { capacity = '50mbit', algorithm = 'dual' }", 0.675),
    ] {
        let run = compete("rate = '50mbit'\nmarker.dual-red.max_th = '30kB'", &[controller; 5]);
        assert!(
            run.utilization > 0.9 && run.jain > 0.99 && run.loss == 0.0,
            "{controller}: {run:?}"
        );
        assert_near(controller, run.marked, marked, 0.04);
    }
}

#[test]
fn two_weighted_senders_share_by_their_weights() {
    let controllers = [
        "lgc = { capacity = '50mbit', weight = 0.25 }",
        "lgc = { capacity = '50mbit', weight = 0.75 }",
    ];
    let run = compete("rate = '50mbit'\nmarker.dual-red.max_th = '30kB'", &controllers);
    // Eq. 11: x = k (1 - p / weight), which fills the link at p = 0.25 * 0.75.
    assert_near("share", run.mbit("f0") / (run.mbit("f0") + run.mbit("f1")), 0.25, 0.04);
    assert_near("marked", run.marked, 0.1875, 0.02);
}

#[test]
fn dual_markers_fill_the_link_from_a_real_and_from_a_virtual_queue() {
    for marker in ["dual1", "dual2"] {
        let run = |utilization| {
            let link = format!(
                "rate = '100mbit'\nmarker.{marker} = {{ gain = 3.0, utilization = '{utilization}' }}"
            );
            compete(&link, &["additive.algorithm = 'primal-dual'"; 4])
        };
        let (real, virtual_) = (run("100%"), run("95%"));
        assert!(real.utilization > 0.98 && real.queue_packets > 20.0, "{real:?}");
        assert_near(marker, virtual_.utilization, 0.95 * 1500.0 / 1514.0, 0.015);
        assert!(virtual_.queue_packets < real.queue_packets / 4.0, "{virtual_:?}");
        assert!(real.jain.min(virtual_.jain) > 0.99);
    }
}

#[test]
fn dctcp_fills_the_link_with_a_queue_near_its_threshold() {
    let run = compete("rate = '50mbit'\nmarker.step.threshold = '30kB'", &["dctcp = {}"; 2]);
    assert!(run.utilization > 0.98 && run.loss == 0.0, "{run:?}");
    assert_near("queue", run.queue_packets, 20.0, 5.0);
}

#[test]
fn dctcp_with_the_correction_answers_to_the_cost() {
    let marked =
        |controller| compete("rate = '50mbit'\nmarker.dual-red = {}", &[controller; 4]).marked;
    // For few marks the cost is p / ln(phi): the same at phi = e, and less at phi = 100.
    let plain = marked("dctcp = {}");
    assert_near("phi = e", marked("dctcp.phi = 2.718") / plain, 1.0, 0.15);
    assert!(marked("dctcp.phi = 100") > 1.5 * plain);
}

#[test]
fn abc_settles_at_its_target_in_both_encodings() {
    for (brake, marked) in [("ce", 0.5), ("ect0", 0.0)] {
        let link = format!("rate = '50mbit'\nmarker.abc = {{ eta = 0.9, brake = '{brake}' }}");
        let run = compete(&link, &[&format!("abc.brake = '{brake}'")]);
        assert_near(brake, run.utilization, 0.9, 0.02);
        assert_near(brake, run.marked, marked, 0.02);
    }
}

#[test]
fn every_sender_backs_off_at_a_bottleneck_that_only_drops() {
    let logistic = ["lgc.capacity = '200mbit'", "lgcc.capacity = '200mbit'"];
    for controller in ["abc = {}", "additive = {}", "dctcp = {}"].into_iter().chain(logistic) {
        let run = compete("rate = '20mbit'\nlimit = 50", &[controller]);
        assert!(run.utilization > 0.9 && run.loss < 0.01, "{controller}: {run:?}");
    }
}
