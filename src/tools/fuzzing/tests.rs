//! The targets on seeded random bytes, on the project's own files, and on past findings.

use std::{fs, path::Path};

use super::*;

/// The contents of the files in a folder of the project.
fn files(folder: &str) -> Vec<Vec<u8>> {
    let entries = fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path()).filter(|path| path.is_file());
    paths.map(|path| fs::read(path).unwrap()).collect()
}

/// The sum of what `run` returns for each of many random inputs.
fn on_random_bytes(run: fn(&mut Input) -> u64) -> u64 {
    let mut rng = fastrand::Rng::with_seed(1);
    let once = |_| {
        let mut bytes = vec![0; 8192];
        rng.fill(&mut bytes);
        run(&mut Input(&bytes))
    };
    (0..32).map(once).sum()
}

#[test]
fn no_frame_and_no_buffer_goes_missing_whatever_arrives() {
    let sent = on_random_bytes(frames::run);
    assert!(sent > 1000, "only {sent} frames were sent");
}

#[test]
fn a_loop_stays_within_its_bounds_whatever_its_messages_say() {
    let crossed = on_random_bytes(loops::run);
    assert!(crossed > 1000, "only {crossed} packets crossed");
}

#[test]
fn the_seeds_and_past_findings_pass() {
    for file in files("fuzz/seeds") {
        [configs, control, frames, loops, traces].iter().for_each(|target| target(&file));
    }
    ["conf", "pipelines"].into_iter().flat_map(files).for_each(|file| configs(&file));
}
