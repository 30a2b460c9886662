use std::{fs, path::Path, process::Command};

use anyhow::Result;
use lotka_lab::run;

use crate::support::binary;

#[test]
fn the_package_is_complete_and_starts_nothing() -> Result<()> {
    supervised!();
    let folder = tempfile::tempdir()?;
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts/build-deb");
    let package = run(Command::new(script).arg(binary().parent().unwrap()).arg(folder.path()))?;
    let root = folder.path().join("root");
    run(Command::new("dpkg-deb").args(["--raw-extract", package.trim()]).arg(&root))?;
    let read = |path: &str| fs::read_to_string(root.join(path));
    let shell = |script: &str| run(Command::new("sh").args(["-ec", script]).current_dir(&root));

    assert!(shell("usr/bin/lotka check etc/lotka/lotka.toml")?.contains("ports: 1"));
    assert_eq!(read("DEBIAN/conffiles")?, "/etc/lotka/lotka.toml\n");
    shell("cd usr/libexec/lotka; test -x bypass.sh -a -x hub.sh -a -x site.sh")?;
    shell("md5sum --check --quiet DEBIAN/md5sums")?;
    assert!(shell("zcat usr/share/man/man1/lotka-stats.1.gz")?.contains(r"\-\-socket"));
    assert!(shell("zcat usr/share/man/man1/lotka-pktgen-send.1.gz")?.contains(r"\-\-rate"));
    for (name, command) in [("lotka", "replay"), ("lotka-pktgen", "search")] {
        for path in [
            format!("bash-completion/completions/{name}"),
            format!("zsh/vendor-completions/_{name}"),
            format!("fish/vendor_completions.d/{name}.fish"),
        ] {
            assert!(read(&format!("usr/share/{path}"))?.contains(command), "{path}");
        }
    }

    // This machine can run every kind of device, so it has every package that is named.
    let depends = run(Command::new("dpkg-deb").args(["--field", package.trim(), "Depends"]))?;
    assert!(depends.contains("librte-eal") && depends.contains("librte-mempool-ring"), "{depends}");
    let names = depends.split(',').filter_map(|entry| entry.split_whitespace().next());
    run(Command::new("dpkg-query").arg("--show").args(names))?;

    let commands = shell("grep -vE '^ *(#|echo)' DEBIAN/postinst")?;
    assert!(!commands.contains("start") && !commands.contains("enable"), "{commands}");
    let complaints = shell(
        "sed \"s|=/usr/bin/|=$PWD/usr/bin/|\" lib/systemd/system/lotka.service > ../lotka.service
         systemd-analyze verify --man=no ../lotka.service 2>&1",
    )?;
    assert!(!complaints.contains("lotka"), "{complaints}");
    Ok(())
}

#[test]
fn the_demo_names_the_packages_of_missing_programs() -> Result<()> {
    supervised!(needs_root);
    let mut demo = Command::new(binary());
    let mut demo = lotka_lab::Process::start(demo.arg("demo").env("PATH", "/absent"))?;
    demo.wait_for_output("apt-get install iproute2 iperf3 iputils-ping util-linux\n")?;
    demo.wait_for_output("in-process ports")?;
    demo.interrupt()?;
    Ok(())
}
