use std::path::Path;

use super::*;

const DEVICES: &str = include_str!("../../../conf/subscribers/ShapedDevices.csv");
const NETWORK: &str = include_str!("../../../conf/subscribers/network.json");

fn network(text: &str) -> Result<network::Network, String> {
    network::parse(&Source::new("network.json", text)).map_err(|error| error.to_string())
}

fn read_under(
    tree: &str,
    devices: impl AsRef<[u8]>,
) -> Result<(Vec<Circuit>, Vec<String>), String> {
    let tree = network(tree)?;
    let source = encoding::decode(Path::new("devices.csv"), devices.as_ref());
    source.and_then(|source| circuits::parse(&source, Some(&tree))).map_err(|it| it.to_string())
}

fn read(devices: impl AsRef<[u8]>) -> Result<Vec<Circuit>, String> {
    read_under(NETWORK, devices).map(|(circuits, _)| circuits)
}

fn records() -> Vec<Vec<String>> {
    let mut reader = csv::ReaderBuilder::new().has_headers(false).from_reader(DEVICES.as_bytes());
    reader.records().map(|record| record.unwrap().iter().map(String::from).collect()).collect()
}

fn written(records: &[Vec<String>], separator: u8) -> String {
    let mut writer =
        csv::WriterBuilder::new().flexible(true).delimiter(separator).from_writer(vec![]);
    records.iter().for_each(|record| writer.write_record(record).unwrap());
    String::from_utf8(writer.into_inner().unwrap()).unwrap()
}

/// The example with `change` made to each row and the heading.
fn with_each(change: impl Fn(&mut Vec<String>)) -> String {
    let mut records = records();
    records.iter_mut().for_each(change);
    written(&records, b',')
}

#[test]
fn the_example_gives_its_circuits_and_nodes() {
    let (circuits, warnings) = read_under(NETWORK, DEVICES).unwrap();
    let plan = |min, max| Plan { min: Rate::from_bps(min), max: Rate::from_bps(max) };
    let prefixes = ["100.64.0.2/32", "100.64.1.0/29", "100.64.0.3/32"];
    let cafe = Circuit {
        id: "1002".into(),
        name: "Café Höhe".into(),
        parent: Some(1),
        plans: Directions {
            download: plan(20_000_000, 100_000_000),
            upload: plan(5_000_000, 20_000_000),
        },
        prefixes: prefixes.map(|prefix| prefix.parse().unwrap()).into(),
    };
    assert_eq!((circuits.len(), &circuits[1], warnings.len()), (4, &cafe, 0));
    assert_eq!(circuits[2].plans.download, plan(250_000, 2_500_000));
    let rates =
        Directions { download: Rate::from_bps(80_000_000), upload: Rate::from_bps(22_500_000) };
    let south = Node { name: "South sector".into(), parent: Some(0), rates };
    assert_eq!(network(NETWORK).unwrap().nodes[2], south);
}

#[test]
fn however_it_is_saved_a_file_gives_the_same_circuits() {
    let (heading, rows) = DEVICES.split_once('\n').unwrap();
    let with_commas =
        written(&records(), b';').replace("0.25", "0,25").replace(";2.5;0.5", ";2,5;0,5");
    let texts = [
        format!("\u{feff}{}", DEVICES.replace('\n', "\r\n")),
        format!("sep=;\n{with_commas}"),
        written(&records(), b'\t'),
        written(&records(), b'|'),
        format!("{}\n{rows}", heading.to_uppercase().replace(' ', "_")),
        format!("# {heading}\n{rows}"),
        format!(
            "Subscribers, May\n,,,\n# IPv4,IPv6 and a \" here\n{heading}\n\n,,,,\n{rows}\"# end\",,\n"
        ),
        format!("{DEVICES}{heading}\n"),
        format!("{DEVICES}Total,,15,,,,,,141.25,111.25,552.5,350.5,\n"),
        DEVICES.replace("North sector", " NORTH\u{a0}Sector ").replace(",\"", ", \""),
        DEVICES.replace(",\n", "\n"),
        DEVICES.replace("on fibre", "on fibre, since May"),
        DEVICES
            .replace("on fibre", "\"on fibre\n# since \"\"May\"\"\"")
            .replace("business plan", "42"),
        DEVICES.replace("100.64.0.3,,20,5,100,20", "100.64.0.3,,,,,").replace(".1.0/29", ".1.1/29"),
        with_each(|record| record.reverse()),
        with_each(|record| record.insert(5, "sqm".into())),
        with_each(|record| _ = record.drain(2..4)),
        with_each(|record| record.extend([String::new(), String::new()])),
    ];
    let mut files: Vec<_> = texts.into_iter().map(String::into_bytes).collect();
    files.push(DEVICES.chars().map(|latin| latin as u8).collect());
    files.push(DEVICES.encode_utf16().flat_map(u16::to_le_bytes).collect());
    files.push(format!("\u{feff}{DEVICES}").encode_utf16().flat_map(u16::to_be_bytes).collect());
    for file in files {
        assert_eq!(read(&file), read(DEVICES), "{}", String::from_utf8_lossy(&file));
    }
}

/// A cell is added or removed at each place of each row, also where comments are numbers and where
/// a spreadsheet has made the rows equally long again.
#[test]
fn a_row_whose_cells_have_slipped_is_refused_or_read_right() {
    let (mut refused, expected) = (0, read(DEVICES).unwrap());
    let shaping = |it: &Circuit| (it.id.clone(), it.parent, it.plans, it.prefixes.clone());
    for comment in ["", "text", "30"] {
        for (row, column) in (1..6).flat_map(|row| (0..13).map(move |column| (row, column))) {
            for (added, is_padded) in [None, Some(""), Some("5"), Some("x")]
                .into_iter()
                .flat_map(|it| [(it, false), (it, true)])
            {
                let mut records = records();
                records[1..].iter_mut().for_each(|record| record[12] = comment.into());
                match added {
                    Some(cell) => records[row].insert(column, cell.into()),
                    None => _ = records[row].remove(column),
                }
                let len = records[row].len().max(13);
                records
                    .iter_mut()
                    .filter(|_| is_padded)
                    .for_each(|it| it.resize(len, String::new()));
                let text = written(&records, b',');
                let line = format!("devices.csv:{}:", row + 1);
                match read_under(NETWORK, &text) {
                    // Such a row could also be right, with other rates and another comment.
                    Ok((_, warnings))
                        if is_padded
                            && warnings
                                .iter()
                                .any(|it| it.starts_with(&line) && it.contains("slipped")) =>
                    {
                        assert!(comment == "30" && column >= 8, "{text}");
                    }
                    Ok((read, _)) => {
                        assert!(read.iter().map(shaping).eq(expected.iter().map(shaping)), "{text}")
                    }
                    Err(error) => {
                        let is_named = error.contains(&format!("rates on line {}", row + 1));
                        assert!(error.starts_with(&line) || is_named, "{error}\n{text}");
                        refused += 1;
                    }
                }
            }
        }
    }
    assert!(refused > 1000, "{refused}");
}

#[test]
fn an_ambiguous_row_is_refused_with_its_line() {
    for (old, new, message) in [
        ("100.64.0.4", "100.64.0.1/32", ":5: 100.64.0.1 is already on line 2"),
        ("100.64.0.4", "100.64.0.256", ":5: `100.64.0.256` is not an IPv4 address"),
        ("0.3,,20,5,100", "0.3,,20,5,90", ":4: circuit `1002` has other rates on line 3"),
        ("Till,North", "Till,South", ":4: circuit `1002` has another `Parent Node` on line 3"),
        ("2.5,0.5", "2,5,0.5", ":5: this row has more cells"),
        ("300,300", "\"1,000\",300", ":6: `Download Max Mbps`: the `,` in `1,000` may mark"),
        ("300,300", "\"1,000\",\"1,000.00\"", ":6: `Download Max Mbps`: the `,` in `1,000` may"),
        ("1,1,50,10", "1,11,50,10", ":2: `Upload Max Mbps` is 10 Mbit/s, below the minimum"),
        ("1,1,50,10", "0,0,0,10", ":2: `Download Max Mbps`: 0 bit/s is below the lowest"),
        ("1,1,50,10", "-1,1,50,10", ":2: `Download Min Mbps`: -1 Mbit/s is not from 0"),
        ("1003,", "1.23E+11,", ":5: a spreadsheet has replaced the `Circuit ID`"),
        ("1003,", "1.23e+11,", ":5: a spreadsheet has replaced the `Circuit ID`"),
        ("1003,", "#NV,", ":5: a spreadsheet has replaced the `Circuit ID`"),
        ("1003,", "#N/A,", ":5: a spreadsheet has replaced the `Circuit ID`"),
        ("business plan", "\"business plan", ":3: a quotation mark in this row is not closed"),
        ("Upload Max Mbps", "Upload", ":1: the column `Upload Max Mbps` is missing"),
        ("Upload Min Mbps", "Upload Min kbps", ":1: `Upload Min kbps` is not in Mbps"),
        ("Comment", "ipv4", ":1: the column `IPv4` is here twice"),
    ] {
        let error = read(DEVICES.replace(old, new)).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}

#[test]
fn no_row_vanishes_above_the_heading_or_between_stray_quotes() {
    let mut sorted = records();
    sorted.swap(0, 2);
    let error = read(written(&sorted, b',')).unwrap_err();
    assert!(error.contains(":1: this device stands above the heading on line 3"), "{error}");

    let rows = ["1,\"A,100.64.0.1,5,5,5,5", "2,B\",100.64.0.2,5,5,5,5"].join("\n");
    let heading = "Circuit ID,Circuit Name,IPv4,Download Min,Upload Min,Download Max,Upload Max";
    let error = read(format!("{heading}\n{rows}")).unwrap_err();
    assert!(error.contains(":2: a quotation mark in this row is not closed"), "{error}");
}

#[test]
fn a_likely_mistake_gets_a_warning_with_its_line() {
    for (old, new, warning) in [
        (
            "South sector",
            "South sektor",
            ":5: there is no node `South sektor`, so only this circuit's own rates apply; did you mean `South sector`?",
        ),
        (
            "100.64.0.4",
            "100.64.2.4",
            ":5: 100.64.2.4 is taken out of another circuit's 100.64.2.0/24 on line 6",
        ),
        ("100.64.0.4", "", ":5: this device has no address, so nothing of it is shaped"),
    ] {
        let (_, warnings) = read_under(NETWORK, DEVICES.replace(old, new)).unwrap();
        assert_eq!(warnings, [format!("devices.csv{warning}")]);
    }
}

#[test]
fn a_name_cannot_command_a_terminal() {
    let circuits = read(DEVICES.replace("School", "\"\u{1b}[2J\u{202e}Sch\nool\u{9b}\"")).unwrap();
    assert_eq!(circuits[3].name, "[2JSch ool");
    let error = read(DEVICES.replace("1003,", "#N/A,\u{1b}\u{202e}")).unwrap_err();
    assert!(!error.contains(['\u{1b}', '\u{202e}']), "{error:?}");
}

#[test]
fn nodes_of_one_name_are_told_apart_by_their_parents_or_ids() {
    let site = |name| {
        format!(
            r#""{name}": {{"virtual": true, "children": {{"Sector": {{"id": "{name}1", "type": "AP",
            "DownloadBandwidthMbps": "50", "uploadBandwidthMbps": 5e0, "children": []}}}}}}"#
        )
    };
    let tree = format!("{{{},{}}}", site("A"), site("B"));
    assert_eq!(network(&tree).unwrap().nodes[0].rates, Directions::both(Rate::MAX));
    let parent = |cells| {
        let devices = format!(
            "Parent Node,Parent Node ID,IPv4,Download Max,Upload Max\n{cells},100.64.0.1,5,5"
        );
        read_under(&tree, devices).map(|(circuits, _)| circuits[0].parent)
    };
    assert_eq!([parent("B/Sector,"), parent("Sector,A1")], [Ok(Some(3)), Ok(Some(1))]);
    assert!(parent("Sector,").unwrap_err().contains("write `A/Sector` or `B/Sector`"));
}

#[test]
fn a_parent_is_never_a_guess() {
    let tree = r#"{"Hill": {"id": 1, "_id": "a", "virtual": true, "children": {
        "Hill": {"id": 2, "virtual": true}, "Mast": {"id": 2, "virtual": true}}}}"#;
    let read = |rows: &[&str]| {
        let rows = (1..).zip(rows).map(|(host, cells)| format!("7,{cells},100.64.0.{host},5,5\n"));
        let heading = "Circuit ID,Parent Node,Parent Node ID,IPv4,Download Max,Upload Max\n";
        read_under(tree, heading.to_owned() + &rows.collect::<String>())
    };
    for (cells, parent) in [("Hill,", 0), (",1", 0), ("Hill/Hill,2", 1), ("Mast,2", 2)] {
        assert_eq!(read(&[cells]).unwrap().0[0].parent, Some(parent), "{cells}");
    }
    assert!(read(&[",2"]).unwrap_err().contains("several nodes have the ID `2`"));
    assert!(read(&["Mast,", ",1"]).unwrap_err().contains("has another `Parent Node` on line 2"));
    assert!(read(&[",9"]).unwrap().1[0].contains("there is no node `9`"));
}

#[test]
fn auto_names_nodes_with_rates_that_are_not_on_one_path() {
    let config = |auto: &str| {
        let text = format!(
            "port = [{{ name = 'a', device = 'tap:a' }}]
            subscribers = {{ devices = 'd', network = 'n', auto = [{auto}] }}"
        );
        let mut source = Source::new("config", text);
        source.attached = vec![("d".into(), DEVICES.into()), ("n".into(), NETWORK.into())];
        crate::Config::from_source(&source).map_err(|error| error.to_string())
    };
    let subscribers = config("'South sector', 'north sector'").unwrap().subscribers.unwrap();
    assert!(subscribers.auto_of_circuits().eq([Some(1), Some(1), Some(0), None]));
    assert!(config("'South sector', 'Hill'").unwrap_err().contains("on the same path"));
    assert!(config("'West'").unwrap_err().contains("config:2: there is no node `West`"));
}

#[test]
fn a_wrong_network_is_refused_with_its_line() {
    for (old, new, message) in [
        ("South sector", "North sector", ":7: the node `North sector` is here twice"),
        ("22.5", "0", ":7: node `South sector`: `uploadBandwidthMbps`: 0 bit/s is below"),
        (
            "\"uploadBandwidthMbps\": 40",
            "\"up\": 40",
            ":6: node `North sector`: `uploadBandwidthMbps` is missing",
        ),
        ("22.5 }", "22.5 },", ":8: trailing comma"),
    ] {
        let error = network(&NETWORK.replace(old, new)).err().unwrap();
        assert!(error.contains(message), "{error}");
    }
    let deep = r#"{"a": {"virtual": true, "children": "#.repeat(40) + "{}" + &"}}".repeat(40);
    assert!(network(&deep).err().unwrap().contains("deeper than the limit of 32"));
}
