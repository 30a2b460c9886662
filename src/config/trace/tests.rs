use super::*;
use crate::base::units::{Duration, Instant};

fn mbit_at(text: &str, micros: &[u64]) -> Vec<f64> {
    let trace = parse(&Source::new("trace", text)).unwrap();
    micros
        .iter()
        .map(|&at| trace.step_at(Instant::START + Duration::from_micros(at)).0.as_mbit())
        .collect()
}

#[test]
fn csv_rates_hold_until_the_next_row_and_repeat() {
    let text = "second,bits_per_second\n0,5000000\n\n0.5,0\n0.7,2e7\n";
    assert_eq!(mbit_at(text, &[0, 499_999, 500_000, 899_999, 900_000]), [5.0, 5.0, 0.0, 20.0, 5.0]);
}

#[test]
fn each_mahimahi_line_is_1500_bytes() {
    assert_eq!(mbit_at("1\n1\n4\n", &[0, 1000, 2999, 3000, 4000]), [24.0, 0.0, 0.0, 12.0, 24.0]);
}

#[test]
fn a_bad_trace_is_refused_with_its_line() {
    for (text, expected) in [
        ("0,1\n1,fast\n", "trace:2: expected seconds"),
        ("0,1\n0,2\n", "trace:2: the time must be later"),
        ("5\n4\n", "trace:2: the time is earlier"),
        ("0,fast\n1,2\n", "trace:1: expected seconds"),
        (
            "time,rate\n\n\n0,5,1000\n",
            "trace:4: expected seconds and bits per second, such as `0.5,20000000`, but this row has 3",
        ),
        (
            "0;1\n1;20.500",
            "trace:2: expected seconds and bits per second, such as `0.5,20000000`: the `.` in `20.500` may mark",
        ),
        ("ms,mbit\n0,1\n\"1,250\",2\n", "the `,` in `1,250` may mark thousands or decimals"),
        ("ms;mbit\n0;1,5\n1.250;2\n", "the `.` in `1.250` may mark thousands or decimals"),
        ("0,1\n1,\n", "but a cell is empty"),
        ("time,MB/s\n0,1\n", "trace:1: `mb/s` may be bits or bytes"),
        ("0,1\n1,-2\n", "trace:2: times are from 0 up"),
        ("0,1\n1,NaN\n", "trace:2: expected seconds"),
        ("0,1\n#N/A,2\n2,3\n", "trace:2: expected seconds"),
        ("0\t1.25\n0.75\t2.25\n", "its highest rate would be 2.25 bit/s; name the unit"),
        ("time rate\n0 1.25\n0.75  950\n", "would be 950 bit/s"),
        ("0 1e6\n1 2e6 7\n", "trace:2: expected seconds"),
        ("0,0\n", "no capacity"),
        ("", "no capacity"),
    ] {
        let error = parse(&Source::new("trace", text)).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_table_reads_the_same_however_it_was_saved() {
    for text in [
        "Uplink, 5G; March\n\nSECOND;BITS_PER_SECOND\n0;2500000\n;\n0,5;1.250.000,0\n1;0\n",
        "sep=,\n\"Time (ms)\",\"Rate (Mbit/s)\",\n0,2.5,\n,,\n500,1.25,\n1000,0,",
        "note;time;rate\nany;s;Mbit/s\nfirst;0;2.500\n;0.5;1.25\n;1;0\n",
        "kbps\tseconds\n2 500\t10\n1\u{a0}250,0\t10,5\n0\t11\n",
        "A walk in the park\nTime (s)   Rate [Mbit/s]\n  0.0    2.5\n# a note\n  0.5   1.25\n1 0\n",
        "0,\"2,500,000\"\n# a note\n 0.5 , 1.25E+06\n1,0\n",
    ] {
        assert_eq!(
            mbit_at(text, &[0, 500_000, 1_000_000, 1_500_000]),
            [2.5, 1.25, 0.0, 2.5],
            "{text}"
        );
    }
}

#[test]
fn a_unit_may_be_stated_outside_the_file() {
    let first_bps = |text, unit: &str| {
        let trace = parse_in(&Source::new("trace", text), Some(unit.parse().unwrap()));
        trace.map(|trace| trace.step_at(Instant::START).0.as_bps()).map_err(|why| why.to_string())
    };
    assert_eq!(first_bps("0 1.25\n1 2\n", "mbit"), Ok(1_250_000));
    assert_eq!(first_bps("0,800\n1,2\n", "kbit/s"), Ok(800_000));
    assert_eq!(first_bps("0,800\n1,2\n", "bit"), Ok(800));
    assert!(first_bps("1\n2\n", "mbit").unwrap_err().contains("no column of rates"));
    assert_eq!(mbit_at("second,bits_per_second\n0,800\n", &[0]), [0.0008]);
}

#[test]
fn the_5g_dataset_repeats_and_skips_seconds() {
    let text = "Timestamp,Speed,DL_bitrate,UL_bitrate,PINGAVG
        2020.02.29_23.59.57,0,1000,7,-
        2020.02.29_23.59.57,0,3000,7,-
        2020.02.29_23.59.58,0,0,7,-
        2020.03.01_00.00.00,0,-,7,-
        2020.03.01_00.00.01,0,20568,7,-
        2020.03.01_00.00.02,0,5,7,-";
    let seconds = [0, 1, 2, 3, 4, 5, 6].map(|second| second * 1_000_000);
    assert_eq!(mbit_at(text, &seconds), [2.0, 0.0, 0.0, 0.0, 20.568, 0.005, 2.0]);
}
