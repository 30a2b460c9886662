use std::{fs, os::unix::fs::PermissionsExt, path::Path, process::Command};

use anyhow::Result;
use lotka_lab::{Namespace, run};

use crate::support::binary;

fn lotka(mut command: Command, folder: &Path, arguments: &str) -> Result<String> {
    run(command.args(arguments.split(' ')).current_dir(folder))
}

#[test]
fn each_recipe_is_written_with_the_users_names() -> Result<()> {
    supervised!();
    let folder = tempfile::tempdir()?;
    let lotka = |arguments: &str| lotka(Command::new(binary()), folder.path(), arguments);
    for (recipe, in_config, in_advice, is_secret) in [
        (
            "cable --lan usb0 --modem lan0",
            "\"modem\"\ndevice = \"af_packet:lan0",
            "off usb0 lan0",
            false,
        ),
        ("linux-router --modem wwan7", "af_packet:wwan7", "Wrote", false),
        ("site --lan br7 --modem wwan7 --hub 192.0.2.9", "192.0.2.9/32", "up br7 192.0.2.9", true),
        ("hub --interface ens7", "Linux keeps ens7", "hub.sh up ens7", true),
    ] {
        let advice = lotka(&format!("init {recipe} --output new.toml"))?;
        let path = folder.path().join("new.toml");
        let config = fs::read_to_string(&path)?;
        assert!(config.contains(in_config) && advice.contains(in_advice), "{config}{advice}");
        assert!(!config.contains("replace this") && lotka("check new.toml")?.contains("is valid"));
        assert!(!is_secret || fs::metadata(&path)?.permissions().mode() & 0o077 == 0);
        fs::remove_file(path)?;
    }
    Ok(())
}

#[test]
fn nothing_is_overwritten_and_a_refusal_writes_nothing() -> Result<()> {
    supervised!();
    let folder = tempfile::tempdir()?;
    fs::write(folder.path().join("mine"), "precious")?;
    std::os::unix::fs::symlink("elsewhere", folder.path().join("link"))?;
    for (arguments, cause) in [
        ("linux-router --modem usb0 -o mine", "mine exists already"),
        ("linux-router --modem usb0 -o link", "link exists already"),
        ("linux-router --modem lotka0", "a tap that Lotka makes"),
        ("linux-router --modem a\"b", "only letters"),
        ("cable --lan eth7 --modem eth7", "is already on line"),
        ("site --lan a --modem b --hub 127.0.0.1", "is reserved"),
    ] {
        let error = lotka(Command::new(binary()), folder.path(), &format!("init {arguments}"));
        let error = error.unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(fs::read_to_string(folder.path().join("mine"))?, "precious");
    assert_eq!(fs::read_dir(&folder)?.count(), 2);
    Ok(())
}

#[test]
fn the_modems_mtu_is_taken_and_its_interface_left_alone() -> Result<()> {
    supervised!(needs_root);
    let (machine, folder) = (Namespace::silent()?, tempfile::tempdir()?);
    machine.shell("ip link add wwan7 mtu 1430 type veth peer name far")?;
    let before = machine.shell("ip -d link")?;
    lotka(machine.command(binary()), folder.path(), "init linux-router --modem wwan7")?;
    assert_eq!(
        fs::read_to_string(folder.path().join("lotka.toml"))?.matches("mtu = 1430").count(),
        2
    );
    assert_eq!(machine.shell("ip -d link")?, before);
    Ok(())
}
