use ratatui::backend::TestBackend;

use super::{rows::abbreviate, *};
use crate::base::stats::{Buckets, DropReason, FlowStats, LoopStats, PortStats, QueueStats, Stats};

/// A router after `age` seconds of 6 Mbit/s on a port of 8, with 50 drops a second. Nine in ten
/// packets wait 1 ms, and the others 11. Flow `n` has `n` Mbit/s.
fn sample(at: Instant, age: u64) -> Sample {
    let delay_histogram = Buckets {
        bounds_ms: vec![1.0, 20.0],
        counts: [900, 1000, 1000].map(|count| count * age).into(),
        sum_ms: 2000.0 * age as f64,
    };
    let mut port = PortStats {
        link_up: true,
        tx_bytes: 750_000 * age,
        rate_bps: Some(8_000_000),
        queue: Some(QueueStats { delay_histogram, ..<_>::default() }),
        ..<_>::default()
    };
    port.drops.add(DropReason::Aqm, 50 * age as usize);
    let flow = |n: u64| -> FlowStats {
        serde_json::from_value(serde_json::json!({
            "port": "wan", "class": "all", "protocol": 6, "source": "198.18.0.2",
            "destination": "198.18.2.2", "source_port": n, "destination_port": 443,
            "packets": 0, "bytes": n * age * 125_000, "ce_marked": 0, "dropped": 0,
            "backlog_bytes": 0, "delay_ms": 0.5,
        }))
        .unwrap()
    };
    let stats = Stats { ports: [("wan".into(), port)].into(), ..<_>::default() };
    Sample { at, stats, flows: vec![flow(1), flow(2)] }
}

/// The state after samples of these ages, two seconds apart.
fn after(ages: &[u64]) -> State {
    let (start, interval) = (Instant::now(), Duration::from_secs(2));
    let mut samples = (0..).zip(ages).map(|(turn, &age)| sample(start + turn * interval, age));
    let mut state = State::new(interval, samples.next().unwrap());
    samples.for_each(|sample| state.update(Ok(sample)));
    state
}

/// The screen's lines, with single spaces.
fn shown(state: &mut State, width: u16, height: u16) -> Vec<String> {
    let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
    terminal.draw(|frame| screen::draw(frame, state)).unwrap();
    let cells = terminal.backend().buffer().content().chunks(width.max(1).into());
    let lines = cells.map(|line| line.iter().map(|cell| cell.symbol()).collect::<String>());
    lines.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect()
}

#[test]
fn figures_are_those_of_the_last_interval() {
    let lines = shown(&mut after(&[100, 102]), 80, 24);
    assert_eq!(lines[2], "wan 0 6.00M 8.00M █████░ 75% 0 50 2 ≤20");
    assert!(lines.contains(&"wan aqm drops 50/s".into()), "{lines:#?}");
}

#[test]
fn a_restart_gives_no_figures_rather_than_wrong_ones() {
    assert_eq!(shown(&mut after(&[100, 1]), 80, 24)[2], "wan 0 - 8.00M - 0 - - -");
    assert!(shown(&mut after(&[100, 1, 3]), 80, 24)[2].contains("6.00M"));
}

#[test]
fn flows_are_sorted_by_rate_and_the_cursor_follows_a_chosen_one() {
    let mut state = after(&[1, 3]);
    [Key::Char('3'), Key::Down].into_iter().for_each(|key| state.press(key));
    let lines = shown(&mut state, 80, 24);
    assert_eq!(lines[2], "tcp 198.18.0.2:2 > 198.18.2.2:443 2.00M 25% 0 0 0.50");

    let mut overtaking = sample(Instant::now() + Duration::from_secs(4), 5);
    overtaking.flows[0].bytes *= 10;
    state.update(Ok(overtaking));
    assert_eq!(state.views[2].table.selected(), Some(0));
    assert!(state.views[2].selected().unwrap().0.name.starts_with("tcp 198.18.0.2:1 "));
}

#[test]
fn a_loop_on_protocol_1_is_shown_as_not_encrypted() {
    for (protocol, is_encrypted) in [(1, false), (2, true)] {
        let (mut state, mut next) =
            (after(&[1]), sample(Instant::now() + Duration::from_secs(2), 3));
        let mut hub =
            LoopStats { protocol: Some(protocol), encrypted: is_encrypted, ..<_>::default() };
        hub.sender.up = true;
        next.stats.loops.insert("hub".into(), hub);
        state.update(Ok(next));
        state.press(Key::Char('4'));
        let lines = shown(&mut state, 80, 24);
        assert_eq!(lines[2].contains("not encrypted"), !is_encrypted, "{lines:#?}");
    }
}

#[test]
fn every_view_fits_a_terminal_of_any_size() {
    let mut state = after(&[1, 3, 5]);
    for view in '1'..='4' {
        state.press(Key::Char(view));
        for (width, height) in [(0, 0), (1, 1), (2, 18), (9, 19), (40, 5), (300, 80)] {
            let lines = shown(&mut state, width, height);
            assert!(width < 40 || lines[0].starts_with("1 Ports"), "{lines:#?}");
        }
    }
}

/// Subscriber `n` downloads `n` Mbit/s, and uploads the less the more it downloads.
fn with_subscribers(at: Instant, age: u64) -> Sample {
    let mut sample = sample(at, age);
    for n in 1..=2000 {
        let circuits = &mut sample.stats.subscribers.get_or_insert_default().circuits;
        let circuit = circuits.entry(n.to_string()).or_default();
        (circuit.name, circuit.parent) = (format!("Flat {n}"), Some(format!("AP-{}", n % 10)));
        (circuit.download.bytes, circuit.upload.bytes) =
            (n * age * 125_000, (2000 - n) * age * 125);
        circuit.download.max_bps = 4_000_000_000;
    }
    sample
}

#[test]
fn subscribers_are_sorted_and_searched_among_all_and_not_only_the_busiest() {
    let (start, interval) = (Instant::now(), Duration::from_secs(2));
    let mut state = State::new(interval, with_subscribers(start, 1));
    state.update(Ok(with_subscribers(start + interval, 3)));
    let mut after = |keys: &str| {
        keys.chars().for_each(|key| state.press(Key::Char(key)));
        shown(&mut state, 80, 24)
    };
    assert!(after("5")[2].starts_with("Flat 2000 (2000) 2.00G 0 50% 0 0 -"));
    assert!(after("s")[2].starts_with("Flat 1 (1) 1.00M 2.00M"));
    let lines = after("/ap-7 FLAT 12\n");
    assert!(
        lines[2].starts_with("Flat 127 (127)") && lines[3].starts_with("Flat 1127"),
        "{lines:#?}"
    );
    assert_eq!(lines[23], "q quit /ap-7 FLAT 12 s by upload space pause row 1 of 12");
}

#[test]
fn numbers_keep_to_five_characters() {
    let numbers = [0.0, 0.126, 12.0, 99.96, 999.6, 48_240_000.0, 999.9e6];
    assert_eq!(numbers.map(abbreviate), ["0", "0.13", "12", "100", "1.00k", "48.2M", "1.00G"]);
}
