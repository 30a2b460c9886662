//! What the tests of the `lotka` binary share.

use std::path::{Path, PathBuf};

pub fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_lotka"))
}

/// Says that a test is skipped for lack of `what`. In CI, fails instead.
pub fn skip(what: &str) {
    use std::io::Write;

    assert!(std::env::var("CI").as_deref() != Ok("true"), "this test needs {what}");
    // Past the test harness, which would hide the line.
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    std::io::stderr().write_all(format!("skipped {test}: it needs {what}\n").as_bytes()).unwrap();
}

/// A file or folder of the outside data, or `None` after saying that the test is skipped.
#[allow(dead_code, reason = "not every test binary reads outside data")]
pub fn shared_data(name: &str) -> Option<PathBuf> {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/data").join(name);
    if !path.exists() {
        skip(&format!("../shared/data/{name}"));
    }
    path.exists().then_some(path)
}
