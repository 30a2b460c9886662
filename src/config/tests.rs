use super::*;

const PORTS: &str = r#"[[port]]
name = "lan"
device = "af_packet:lan0"
addresses = ["198.18.0.1/24", "2001:db8::1/64"]
[[port]]
name = "wan"
device = "pci:0000:8a:00.0"
addresses = ["198.18.1.1/24"]
"#;

fn refusal(text: &str) -> String {
    Config::from_source(&Source::new("a.toml", text)).map(drop).expect_err(text).to_string()
}

#[test]
fn a_bad_config_is_refused_with_file_line_and_cause() {
    let port = |device, address| {
        format!("[[port]]\nname = 'x'\ndevice = '{device}'\naddresses = ['{address}']")
    };
    let route = |prefix, target| format!("[[route]]\nprefix = '{prefix}'\n{target}\n");
    let loop_table = |peer, keys| format!("[[loop]]\nname = 'far'\npeer = '{peer}'\n{keys}\n");
    // Each text follows the eight lines of PORTS.
    for (text, line, cause) in [
        ("rate = '10mbps'".into(), 9, "bytes per second in tc"),
        ("rate = 100".into(), 9, "needs a unit"),
        ("rate = '0mbit'".into(), 9, "rate of zero"),
        ("rate = '1mbit'\ntrace = 'x'".into(), 10, "not both"),
        ("trace = 'absent.csv'".into(), 9, "absent.csv cannot be read"),
        ("mtu = 70000".into(), 9, "from 576 to 9000"),
        ("mac = '01:00:5e:00:00:01'".into(), 9, "multicast"),
        ("pipeline = 'fq_codel'".into(), 9, "did you mean `fq-codel`?"),
        ("pipline = 'fifo'".into(), 9, "did you mean `pipeline`?"),
        ("worker = 3".into(), 9, "not in runtime.workers"),
        ("per_worker = true".into(), 9, "needs a `rate`"),
        ("pipeline = 'edge'\nper_worker = true".into(), 10, "without [steering]"),
        ("rate = 'auto'\nper_worker = true".into(), 10, "neither `auto` nor `ingress`"),
        ("delay = '1ms'\nper_worker = true".into(), 10, "neither `delay` nor `loss`"),
        ("mtu = ".into(), 9, "string values must be quoted"),
        ("[runtime]\nworkers = [1, 1]".into(), 10, "listed twice"),
        ("[runtime]\nHugePages = true".into(), 10, "did you mean `hugepages`?"),
        (
            port("tap:x", "198.18.0.9/16"),
            12,
            "of port `x` overlaps 198.18.0.1/24 of port `lan` on line 4",
        ),
        (port("tap:x", "198.18.9.1"), 12, "prefix length"),
        (port("tap:x", "198.18.9.0/24"), 12, "network or broadcast"),
        (port("af_packet:lan0", "198.18.9.1/24"), 11, "already on line 3"),
        (port("af_xdp:x,busy_budget=1", "198.18.9.1/24"), 11, "cannot contain ','"),
        (port("vhost:a,client=1", "198.18.9.1/24"), 11, "cannot contain ','"),
        (port("memif:[a]", "198.18.9.1/24"), 11, "cannot contain '['"),
        (port("tap:a=b", "198.18.9.1/24"), 11, "cannot contain '='"),
        (port("tap:a%d", "198.18.9.1/24"), 11, "cannot contain '%'"),
        (port("tap:x", "198.18.9.1/24").replace("'x'", "'a\"}b'"), 10, "a name has"),
        (port("afpacket:x", "198.18.9.1/24"), 11, "did you mean `af_packet`?"),
        (port("pci:8a:00", "198.18.9.1/24"), 11, "not a PCI address"),
        (route("198.19.0.1/16", "via = '198.18.1.2'"), 10, "did you mean 198.19.0.0/16?"),
        (route("0.0.0.0/0", "via = '198.18.7.2'"), 11, "not in any port's subnet"),
        (route("0.0.0.0/0", "via = '198.18.1.1'"), 11, "own address"),
        (route("::/0", "via = 'fe80::1'"), 11, "add `port`"),
        (route("::/0", "via = '198.18.1.2'"), 10, "different IP versions"),
        (route("0.0.0.0/0", ""), 10, "either `via`"),
        (route("0.0.0.0/0", "via = '198.18.1.2'").repeat(2), 13, "already on line 10"),
        (
            route("0.0.0.0/0", "loop = 'fra'") + &loop_table("198.18.1.2", ""),
            11,
            "no [[loop]] is called `fra`",
        ),
        (route("0.0.0.0/0", "via = '224.0.0.2'\nport = 'wan'"), 11, "is reserved"),
        (port("pci:8a:00.0,port=1", "198.18.9.1/24"), 11, "already on line 7"),
        (port("pci:8a:00.1,", "198.18.9.1/24"), 11, "`,KEY=VALUE`"),
        ("wait = true".into(), 7, "`wait` is for"),
        ("trace_unit = 'mbit'".into(), 9, "needs a `trace`"),
        ("trace_unit = 'furlongs'".into(), 9, "a unit such as"),
        ("probe = ['198.19.0.1']".into(), 9, "serve a port without a loop"),
        ("jitter = '5ms'".into(), 9, "serve a port without a loop"),
        ("rate = 'auto'\nprobe = ['127.0.0.1']".into(), 10, "is reserved"),
        ("rate = 'auto'\nprobe = ['198.19.0.1',\n'198.19.0.1']".into(), 11, "already on line 10"),
        ("ingress.rate = '0bit'".into(), 9, "would send nothing"),
        (
            format!("ingress.rate = 'auto'\n{}", loop_table("198.18.1.2", "")),
            9,
            "a loop's peer finds",
        ),
        ("[[loop]]\nname = 'a'\nlocal = '198.18.1.1'".into(), 11, "needs a `key`"),
        ("[[loop]]\nname = 'a'".into(), 10, "give `peer`"),
        (loop_table("198.18.1.2", "key = 'secret'"), 10, "at least 16 characters"),
        (loop_table("198.18.1.2", "local = '198.18.1.9'"), 11, "must be a port's address"),
        (loop_table("198.18.1.2", "weight = 'flow'"), 12, "a weight is a whole number"),
        (loop_table("198.19.0.1", ""), 11, "has no route"),
        (
            loop_table("198.19.0.1", "") + &route("0.0.0.0/0", "loop = 'far'"),
            11,
            "itself routed into a loop",
        ),
        (loop_table("198.18.1.2", "lgcc.gama_init = 0.2"), 12, "did you mean `gamma_init`?"),
        (loop_table("198.18.1.2", "lgcc.gamma_conv = 0.5"), 10, "above gamma_init"),
    ] {
        let error = refusal(&format!("{PORTS}{text}"));
        assert!(
            error.starts_with(&format!("a.toml:{line}: ")) && error.contains(cause),
            "{text}\n{error}"
        );
    }
    assert!(refusal("").contains("at least one [[port]]"));
    assert!(refusal("version = 2").contains("reads format version 1"));
}

#[test]
fn af_xdp_gives_way_to_af_packet_beside_jumbo_frames() {
    for (mtu, expected) in [(3494, "af_xdp:lan0"), (3495, "af_packet:lan0")] {
        let text = format!("{}mtu = {mtu}", PORTS.replace("af_packet", "af_xdp"));
        assert_eq!(crate::testing::config(&text).ports[0].device.to_string(), expected);
    }
}

#[test]
fn a_bad_bridge_is_refused_with_its_line() {
    let ports =
        "port = [{ name = 'a', device = 'af_packet:a' }, { name = 'b', device = 'vhost:b' },
        { name = 'routed', device = 'tap:c', addresses = ['198.18.0.1/24'] },
        { name = 'twinned', device = 'af_packet:d', twin = 'd0' },
        { name = 'trunk', device = 'af_packet:e' }, { name = 'vlan', device = 'vlan:trunk:7' }]
        [[bridge]]\n";
    for (keys, line, cause) in [
        ("ports = ['a']", 6, "two different ports"),
        ("ports = ['a', 'a']", 6, "two different ports"),
        ("ports = ['a', 'b', 'vlan']", 6, "two different ports"),
        ("ports = ['a', 'c']", 6, "there is no port `c`"),
        ("ports = ['a', 'routed']", 6, "has `addresses`"),
        ("ports = ['a', 'twinned']", 6, "has a `twin`"),
        ("ports = ['a', 'twinned.twin']", 6, "has a `twin`"),
        ("ports = ['a', 'trunk']", 6, "carries a VLAN"),
        ("ports = ['a', 'b']\npropagate_link = true", 6, "device on port `b`"),
        ("ports = ['a', 'b']\n[[bridge]]\nports = ['vlan', 'b']", 8, "in another bridge"),
        ("ports = ['a', 'b']\n[[route]]\nprefix = '::/0'\nport = 'a'", 9, "is bridged"),
    ] {
        let error = refusal(&format!("{ports}{keys}"));
        assert!(error.starts_with(&format!("a.toml:{line}: ")) && error.contains(cause), "{error}");
    }
}

#[test]
fn a_bad_pipeline_file_is_refused_with_its_own_name_and_line() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("a.toml"), format!("{PORTS}pipeline = 'own.toml'")).unwrap();
    for (text, expected) in [
        (
            "[[class]]\nname = 'a'\nmarker.dual-red.maxth = '1kB'",
            "own.toml:3: unknown field `maxth`",
        ),
        ("[[class]]\nname = 'a'\nmarker.codle = {}", "did you mean `codel`?"),
        ("[[class]]\nname = 'a'\nweight = 0", "own.toml:3: 0 is out of range"),
        ("[[class]]\nname = 'a'\nmatch.dscp = [1]", "own.toml:1: the last class"),
        ("[[class]]\nname = 'a'\nmatch.port = ['9-1']", "own.toml:3: the range `9-1` starts above"),
        (
            "[[class]]\nname = 'a'\nmatch.loop = ['x']\n[[class]]\nname = 'b'",
            "own.toml:3: no [[loop]]",
        ),
        ("[[class]]\nname = 'a'\nmarker.cltcp = {}", "own.toml:1: this class uses the field"),
        ("field_protocol = 17", "own.toml:1: 17 is out of range"),
        ("[[class]]\nname = 'a'\ncoupled_to = 'b'", "own.toml:3: no class `b` has the marker"),
        ("[[class]]\nname = 'a'\ncoupled_to = 'a'\nmarker.dualpi2 = {}", "remove its own"),
    ] {
        std::fs::write(folder.path().join("own.toml"), text).unwrap();
        let error = Config::load(folder.path().join("a.toml")).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_file_saved_on_windows_reads_the_same() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let load = |bytes: &[u8]| {
        std::fs::write(&file, bytes).unwrap();
        Config::load(&file).map(|config| format!("{config:?}")).map_err(|error| error.to_string())
    };
    let windows = format!("\u{feff}{}", PORTS.replace('\n', "\r\n"));
    let utf16 =
        |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect::<Vec<_>>();
    for bytes in [windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        assert_eq!(load(&bytes).unwrap(), load(PORTS.as_bytes()).unwrap());
    }
    assert!(load(b"\n# caf\xe9\n").unwrap_err().contains(":2: this is not UTF-8"));
}
