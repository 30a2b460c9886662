//! How circuits share the nodes above them.

use super::*;
use crate::dataplane::subscribers::Direction;

#[test]
fn a_circuit_gets_its_maximum_each_way_at_any_rate_and_frame_size() {
    for (down, up, len) in [(0.256, 0.1002, 1514), (50.0, 2.5, 64), (2000.0, 700.0, 1514)] {
        let files = Files::new("{}", &format!("0,,{},,0.1,0.1,{down},{up}", address(0)));
        let mut greedy = Greedy::new(&files.bridge(""), 1);
        greedy.add(Datagram { len, ..download(0) }, 20);
        greedy.add(Datagram { len, ..upload(0) }, 20);
        let millis = (30_000.0 / down) as u64;
        greedy.run(millis / 10);
        assert_near(&greedy.run(millis), &[down, up], 0.005);
    }
}

#[test]
fn circuits_get_their_minimums_and_equal_shares_of_the_rest_wherever_they_hang() {
    let sectors = [node("A", 100.0, ""), node("B", 12.0, "")].join(",");
    let rows = [
        row(0, "Site", 40.0, 100.0),
        row(1, "A", 1.0, 100.0),
        row(2, "A", 1.0, 100.0),
        row(3, "A", 1.0, 4.0),
        row(4, "B", 1.0, 100.0),
        row(5, "B", 3.0, 100.0),
        row(6, "A", 30.0, 100.0),
    ];
    let files = Files::new(&format!("{{{}}}", node("Site", 100.0, &sectors)), &rows.concat());
    for workers in [1, 2, 3] {
        let mut greedy = Greedy::new(&files.bridge(""), workers);
        // The last circuit is idle, and its minimum is the others' to use.
        (0..6).for_each(|circuit| greedy.add(download(circuit), 8));
        greedy.run(200);
        // B has 12, and circuit 3 its 4. Of the other 84, minimums take 42, which leaves 14 each.
        assert_near(&greedy.run(2000), &[54.0, 15.0, 15.0, 4.0, 5.0, 7.0], 0.01);
    }
}

#[test]
fn a_minimum_of_gigabits_holds_under_a_full_node() {
    let small = (1..=100).map(|circuit| row(circuit, "Site", 1.0, 1000.0));
    let rows = row(0, "Site", 2000.0, 5000.0) + &small.collect::<String>();
    let files = Files::new(&format!("{{{}}}", node("Site", 10_000.0, "")), &rows);
    let mut greedy = Greedy::new(&files.bridge(""), 1);
    (0..=100).for_each(|circuit| greedy.add(download(circuit), if circuit == 0 { 30 } else { 4 }));
    greedy.run(20);
    let mbit = greedy.run(200);
    assert_near(&[mbit[0], mbit.iter().sum()], &[2000.0 + 7900.0 / 101.0, 10_000.0], 0.01);
}

#[test]
fn a_limit_holds_against_minimums_that_exceed_it() {
    let rows = [row(0, "AP", 2.0, 50.0), row(1, "AP", 30.0, 50.0), row(2, "AP", 30.0, 30.0)];
    let files = Files::new(&format!("{{{}}}", node("AP", 20.0, "")), &rows.concat());
    let mut greedy = Greedy::new(&files.bridge(""), 2);
    (0..3).for_each(|circuit| greedy.add(upload(circuit), 8));
    assert_near(&greedy.run(3000), &[2.0, 9.0, 9.0], 0.01);
}

#[test]
fn a_rate_that_is_set_live_applies_at_once() {
    let rows = [row(0, "AP", 0.1, 100.0), row(1, "AP", 0.1, 100.0)];
    let files = Files::new(&format!("{{{}}}", node("AP", 80.0, "")), &rows.concat());
    let mut greedy = Greedy::new(&files.bridge(""), 2);
    (0..2).for_each(|circuit| greedy.add(download(circuit), 8));
    for (mbit, millis) in [(30, 500), (2, 3000), (120, 500)] {
        let (rig, rate) = (&greedy.rig, Rate::from_bps(mbit * 1_000_000));
        rig.workers[0].set_node_rate(0, Direction::Download, rate, rig.now);
        assert_near(&greedy.run(millis), &[mbit as f64 / 2.0; 2], 0.02);
        let node = &greedy.rig.subscribers().nodes["AP"];
        assert_eq!(node.download.limit_bps, Some(rate.as_bps()));
        assert_eq!(node.upload.limit_bps, Some(80_000_000));
    }
}

#[test]
fn a_worker_that_stalls_does_not_hold_up_another_under_the_same_node() {
    let rows = [row(0, "AP", 1.0, 100.0), row(1, "AP", 1.0, 100.0)];
    let files = Files::new(&format!("{{{}}}", node("AP", 40.0, "")), &rows.concat());
    let mut greedy = Greedy::new(&files.bridge(""), 2);
    (0..2).for_each(|circuit| greedy.add(download(circuit), 8));
    greedy.run(100);
    greedy.rig.workers.pop();
    assert_near(&greedy.run(1000)[..1], &[40.0], 0.02);
}

/// A network of five levels, in Mbit/s.
struct Provider {
    /// Each node's parent and limit. Parents come first.
    nodes: Vec<(Option<usize>, f64)>,
    /// Each circuit's parent, minimum and maximum.
    circuits: Vec<(usize, f64, f64)>,
}

impl Provider {
    const FAN_OUT: [usize; 5] = [1, 4, 5, 5, 5];
    const CIRCUITS: usize = 20_000;

    /// The limits are drawn so that every level has nodes that are full, and nodes that are not.
    fn new() -> Self {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut nodes, mut level, mut below) = (Vec::new(), vec![None], Self::CIRCUITS);
        for (fan_out, mbit_each) in Self::FAN_OUT.into_iter().zip([1.4, 1.5, 1.7, 1.9, 2.1]) {
            let (parents, first) = (std::mem::take(&mut level), nodes.len());
            below /= fan_out;
            for parent in parents.into_iter().flat_map(|parent| vec![parent; fan_out]) {
                let spread = if parent.is_some() { 0.6 + 0.8 * rng.f64() } else { 1.0 };
                nodes.push((parent, (below as f64 * mbit_each * spread).round()));
            }
            level.extend((first..nodes.len()).map(Some));
        }
        let circuit = |index: usize| {
            let plans = [(0.25, 1.0), (0.5, 5.0), (0.5, 25.0), (1.0, 100.0)];
            let (min, max) =
                if index.is_multiple_of(40) { (8.0, 50.0) } else { plans[rng.usize(..4)] };
            (level[index / below].unwrap(), min, max)
        };
        Self { circuits: (0..Self::CIRCUITS).map(circuit).collect(), nodes }
    }

    fn files(&self) -> Files {
        let rows = self.circuits.iter().enumerate();
        let rows = rows.map(|(at, &(parent, min, max))| row(at, &format!("n{parent}"), min, max));
        Files::new(&format!("{{{}}}", self.children(None)), &rows.collect::<String>())
    }

    fn children(&self, parent: Option<usize>) -> String {
        let own = self.nodes.iter().enumerate().filter(|(_, node)| node.0 == parent);
        let own =
            own.map(|(at, &(_, mbit))| node(&format!("n{at}"), mbit, &self.children(Some(at))));
        own.collect::<Vec<_>>().join(",")
    }

    /// For each node, the circuits below it.
    fn members(&self) -> Vec<Vec<usize>> {
        let mut members = vec![Vec::new(); self.nodes.len()];
        for (circuit, &(parent, ..)) in self.circuits.iter().enumerate() {
            let above = std::iter::successors(Some(parent), |&node| self.nodes[node].0);
            above.for_each(|node| members[node].push(circuit));
        }
        members
    }

    /// The max-min fair rates, by water filling from the lowest nodes up.
    fn due_rates(&self) -> Vec<f64> {
        let mut rates: Vec<_> = self.circuits.iter().map(|&(.., max)| max).collect();
        for (members, &(_, limit)) in self.members().iter().zip(&self.nodes).rev() {
            let at_level = |at: usize, level: f64| rates[at].min(self.circuits[at].1 + level);
            let (mut low, mut high) = (0.0, 100.0);
            for _ in 0..40 {
                let level = (low + high) / 2.0;
                let sum: f64 = members.iter().map(|&at| at_level(at, level)).sum();
                *if sum > limit { &mut high } else { &mut low } = level;
            }
            members.iter().for_each(|&at| rates[at] = rates[at].min(self.circuits[at].1 + low));
        }
        rates
    }
}

#[test]
fn twenty_thousand_circuits_get_their_due_rates_and_no_node_exceeds_its_limit() {
    let provider = Provider::new();
    let (files, members, due) = (provider.files(), provider.members(), provider.due_rates());
    let loads = |rates: &[f64]| -> Vec<f64> {
        let load = |members: &Vec<usize>| members.iter().map(|&at| rates[at]).sum::<f64>();
        members.iter().zip(&provider.nodes).map(|(it, (_, limit))| load(it) / limit).collect()
    };
    let full = loads(&due).iter().map(|&load| load > 0.999).collect::<Vec<_>>();
    for level in [0..1, 1..5, 5..25, 25..125, 125..625] {
        assert!(full[level.clone()].contains(&true), "no node of {level:?} is full");
    }
    for workers in [1, 4] {
        let mut greedy = Greedy::new(&files.bridge("limit = 131072"), workers);
        for circuit in 0..Provider::CIRCUITS {
            greedy.add(Datagram { len: [1514, 1514, 1100][circuit % 3], ..download(circuit) }, 4);
        }
        // All start at once. Even then a node passes only its burst of 1 ms more than its rate.
        let highest = |rates: &[f64]| loads(rates).into_iter().fold(0.0, f64::max);
        let at_start = highest(&greedy.run(200));
        let rates = greedy.run(4000);
        let errors = rates.iter().zip(&due).map(|(rate, due)| (rate / due - 1.0).abs());
        let (worst, highest) = (errors.fold(0.0, f64::max), highest(&rates));
        println!(
            "{workers} workers: worst error {worst:.4}, highest load {highest:.4}, {at_start:.4}"
        );
        assert!(worst < 0.02 && highest < 1.003 && at_start < 1.01);
        assert!(rates.iter().zip(&provider.circuits).all(|(rate, (_, min, _))| rate >= min));
        assert_eq!(greedy.rig.subscribers().download.dropped, 0);
    }
}

/// A worker then sleeps less, since its lateness would pass for the node's jitter.
#[test]
fn an_auto_node_counts_as_a_link_that_is_timed() {
    let files = Files::new(&format!("{{{}}}", node("A", 50.0, "")), &row(0, "A", 1.0, 4.0));
    let is_timed = |keys| Rig::new(&files.bridge(keys)).workers[0].times_links();
    assert_eq!(["", "auto = ['A']"].map(is_timed), [false, true]);
}
