//! Each scheme beside classic traffic on one port.

use crate::{assert_near, run_of};

/// Two flows of `controller` and two of CUBIC, on a 20 Mbit/s link with `pipeline`.
fn share(pipeline: &str, controller: &str, classic: &str) {
    for family in ["ipv4", "ipv6"] {
        let run = run_of(&format!(
            "duration = '20s'\nmeasure_from = '8s'\nfamily = '{family}'
            [link.only]\npath = ['a', 'b']\ndelay = '10ms'\nrate = '20mbit'\n{pipeline}
            [flow.scheme]\ncount = 2\nfrom = 'a'\nto = 'b'\ndscp = 45\nstart = '1s'\ncontroller.{controller}
            [flow.classic]\ncount = 2\nfrom = 'a'\nto = 'b'\ncontroller.cubic = {classic}"
        ));
        for class in ["scheme", "classic"] {
            assert_near(
                format!("{class} with {pipeline} in {family}"),
                2.0 * run.mbit(class),
                10.0,
                2.0,
            );
        }
        assert!(run.marked > 0.01 || controller.contains("ect0"), "{pipeline} marks nothing");
        assert!(run.queue_delay_ms.p95 < 100.0, "{pipeline}: {:?}", run.queue_delay_ms);
    }
}

#[test]
fn built_in_pipelines_leave_half_to_traffic_without_ecn() {
    let priced = "additive = { willingness = '1mbit', algorithm = 'primal-dual' }";
    for (name, controller) in [
        ("abc", "abc = {}"),
        ("dctcp", "dctcp = {}"),
        ("dual-red", "lgc.capacity = '20mbit'"),
        ("dual1", priced),
        ("dual2", priced),
    ] {
        share(&format!("pipeline = '{name}'"), controller, "{}");
    }
}

#[test]
fn a_class_by_dscp_leaves_half_to_classic_ecn() {
    let priced = "lgcc.capacity = '20mbit'";
    for (marker, controller) in [
        ("abc = {}", "abc = {}"),
        ("abc.brake = 'ect0'", "abc.brake = 'ect0'"),
        ("step = {}", "dctcp = {}"),
        ("dual-red = {}", priced),
        ("dual1 = {}", priced),
        ("dual2 = {}", priced),
    ] {
        let pipeline = format!(
            "pipeline.class = [{{ name = 'scheme', match.dscp = [45], marker.{marker} }},
                               {{ name = 'classic', queue_by = 'flow', marker.codel = {{}} }}]"
        );
        share(&pipeline, controller, "{ ecn = true }");
    }
}
