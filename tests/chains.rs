//! Chains of loops in the simulator: real 5G traces, a hidden bottleneck, and fairness.

#[allow(dead_code, reason = "shared with tests that use more of it")]
mod support;

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::Result;
use serde_json::Value;

fn scenario(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("conf/scenarios/{name}.toml"))
}

/// The results of these `runs`, in their order.
fn simulate<const N: usize>(
    scenario: &Path,
    trace: Option<&Path>,
    runs: [&str; N],
) -> Result<[Value; N]> {
    let mut command = Command::new(support::binary());
    command.args(["sim", "--json"]).arg(scenario).args(runs.map(|run| format!("--run={run}")));
    command.args(trace.into_iter().flat_map(|trace| [Path::new("--trace"), trace]));
    let report: Value = serde_json::from_str(&lotka_lab::run(&mut command)?)?;
    Ok(runs.map(|name| {
        report["runs"].as_array().unwrap().iter().find(|run| run["name"] == name).unwrap().clone()
    }))
}

fn number(run: &Value, pointer: &str) -> f64 {
    run.pointer(pointer).and_then(Value::as_f64).unwrap()
}

fn traces_5g() -> Result<Vec<PathBuf>> {
    let Some(folder) = support::shared_data("traces/5g") else { return Ok(Vec::new()) };
    let traces =
        fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    assert!(!traces.is_empty());
    Ok(traces)
}

#[test]
fn on_5g_traces_the_link_is_full_at_a_third_of_abcs_delay() -> Result<()> {
    for trace in traces_5g()? {
        let [abc, lgcc] = simulate(&scenario("lgcc-5g"), Some(&trace), ["abc", "lgcc"])?;
        let [theirs, ours] = [&abc, &lgcc].map(|run| number(run, "/queue_delay_ms/p95"));
        assert!(ours <= theirs / 3.0, "{}: {ours} ms against {theirs} ms", trace.display());
        assert!(number(&lgcc, "/utilization") >= 0.93 && number(&lgcc, "/loss") < 0.001, "{lgcc}");
    }
    Ok(())
}

#[test]
fn auto_fills_a_hidden_bottleneck_at_a_fifth_of_cubics_delay() -> Result<()> {
    for trace in traces_5g()? {
        let text = fs::read_to_string(&trace)?;
        let rates = text
            .lines()
            .skip(1)
            .take(100)
            .map(|row| row.split(',').nth(1).unwrap().parse::<f64>().unwrap());
        let half_a_second = (rates.sum::<f64>() / 100.0 / 2.0 / 8.0 / 1514.0).round();
        let (sized, original) =
            (tempfile::NamedTempFile::new()?, fs::read_to_string(scenario("lgcc-auto"))?);
        assert!(original.contains("limit = 1940"));
        fs::write(&sized, original.replace("limit = 1940", &format!("limit = {half_a_second}")))?;

        let [cubic, auto] = simulate(sized.path(), Some(&trace), ["cubic", "auto"])?;
        let [theirs, ours] = [&cubic, &auto].map(|run| number(run, "/queue_delay_ms/p95"));
        let utilization = number(&auto, "/utilization");
        println!(
            "{}: {half_a_second} packets, {utilization:.3}, {ours} ms against {theirs} ms",
            trace.display()
        );
        assert!(utilization >= 0.85 && ours <= theirs / 5.0);
    }
    Ok(())
}

/// Checks that the flows of `run` share what they deliver in these proportions, within 5%.
#[track_caller]
fn assert_shares(run: &Value, expected: &[f64]) {
    let rates: Vec<_> =
        run["flows"].as_array().unwrap().iter().map(|flow| number(flow, "/mbit")).collect();
    let unit = rates.iter().sum::<f64>() / expected.iter().sum::<f64>();
    let is_near = |(rate, part): (&f64, &f64)| (rate / (part * unit) - 1.0).abs() < 0.05;
    assert!(
        rates.len() == expected.len() && rates.iter().zip(expected).all(is_near),
        "{}: {rates:?}",
        run["name"]
    );
    assert!(number(run, "/utilization") > 0.94, "{run}");
}

#[test]
fn five_aggregating_loops_settle_at_what_their_weights_imply() -> Result<()> {
    let runs = ["equal", "equal-virtual-queue", "equal-equilibrium", "weighted", "max-min"];
    let [equal @ .., weighted, max_min] = simulate(&scenario("lgcc-aggregation"), None, runs)?;
    equal.iter().for_each(|run| assert_shares(run, &[1.0, 1.0, 2.0, 4.0, 8.0, 16.0]));
    assert_shares(&weighted, &[243.0, 81.0, 108.0, 144.0, 192.0, 256.0]);
    assert_shares(&max_min, &[1.0; 6]);
    Ok(())
}

#[test]
fn weights_by_cost_give_proportional_fairness() -> Result<()> {
    let [max_min, proportional] =
        simulate(&scenario("lgcc-proportional"), None, ["max-min", "proportional"])?;
    assert_shares(&max_min, &[1.0; 4]);
    assert_shares(&proportional, &[1.0, 3.0, 3.0, 3.0]);
    Ok(())
}
