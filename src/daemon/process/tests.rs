//! The supervision of real worker threads. DPDK starts only once in a process, and the exit code
//! is what is tested, so the test runs its own binary again to be the router.

use std::{env, fs, process::Command};

use super::*;
use crate::{
    base::stats::Stats,
    daemon::{
        control_socket::{self, Request, TIMEOUT},
        worker::Worker,
    },
};

/// Set for the process that is to be the router, to [`STUCK`] if its first worker is to hang.
const IS_ROUTER: &str = "LOTKA_TEST_IS_ROUTER";
const STUCK: &str = "stuck";
/// In place of a panic, the first port's driver is to ask for a reset.
const RESET: &str = "reset";
/// Far more than a loaded machine needs. The router waits 5 s for a worker that hangs.
const DEADLINE: Duration = Duration::from_secs(30);
const CAUSE: &str = "the test broke this worker";
const CONFIG: &str = "
    [runtime]
    control_socket = 'control.sock'
    hugepages = false
    metrics = false

    [[port]]
    name = 'lan'
    device = 'vhost:lan.sock'
";

/// Runs a router with two workers. Once it answers clients, the second worker panics.
fn run_router() -> Result<()> {
    let mut config = Config::load("router.toml")?;
    // Both share a core, so that the test runs on any machine.
    config.runtime.workers = workers::cores(&config.runtime)?.repeat(2);
    let process = Process::start("router.toml".as_ref(), config)?;
    let daemon = Arc::clone(&process.daemon);
    thread::spawn(move || {
        control_socket::ask::<Stats>("control.sock".as_ref(), &Request::Stats).unwrap();
        if env::var(IS_ROUTER).is_ok_and(|state| state == RESET) {
            return crate::platform::dpdk::report_reset_of_first_port();
        }
        let job = |worker| {
            move |_: &mut Worker, _| {
                assert!(worker == 0, "{CAUSE}");
                if env::var(IS_ROUTER).is_ok_and(|state| state == STUCK) {
                    thread::sleep(2 * DEADLINE);
                }
            }
        };
        _ = daemon.workers.ask_each([0, 1].map(job), TIMEOUT);
    });
    process.run()
}

#[test]
fn a_panic_in_one_worker_is_logged_and_ends_the_process_with_1() {
    if env::var_os(IS_ROUTER).is_some() {
        std::process::exit(logs::run_logged(run_router).into());
    }
    for state in ["sound", STUCK] {
        assert_ends_with_1(state, &format!("a worker panicked: {CAUSE}"));
    }
}

#[test]
fn a_nic_that_asks_for_a_reset_ends_the_process_with_1() {
    assert_ends_with_1(RESET, "the NIC of port `lan` must be reset");
}

/// Runs the router in a process of its own in this `state`. It must log the `expected` error.
fn assert_ends_with_1(state: &str, expected: &str) {
    let folder = tempfile::tempdir().unwrap();
    let file = |name| folder.path().join(name);
    fs::write(file("router.toml"), CONFIG).unwrap();
    let output = fs::File::create(file("log")).unwrap();
    let mut router = Command::new(env::current_exe().unwrap())
        .args(["a_panic_in_one_worker_is_logged_and_ends_the_process_with_1", "--nocapture"])
        .current_dir(folder.path())
        .envs([(IS_ROUTER, state), ("LOTKA_LOG_FORMAT", "json")])
        .env_remove("NOTIFY_SOCKET")
        .stdout(output.try_clone().unwrap())
        .stderr(output)
        .spawn()
        .unwrap();

    let start = Instant::now();
    while router.try_wait().unwrap().is_none() && start.elapsed() < DEADLINE {
        thread::sleep(TICK);
    }
    // This does nothing to a process that has ended.
    router.kill().unwrap();
    let (status, log) = (router.wait().unwrap(), fs::read_to_string(file("log")).unwrap());
    assert_eq!(status.code(), Some(1), "{status} after {:?}:\n{log}", start.elapsed());

    // Rust's own report of the panic is not JSON, so this finds only what the router logged.
    let records = log.lines().filter_map(|line| serde_json::from_str(line).ok());
    let errors: Vec<serde_json::Value> =
        records.filter(|record: &serde_json::Value| record["level"] == "error").collect();
    assert!(matches!(&errors[..], [error] if error["message"] == expected), "{log}");
    assert!(!file("control.sock").exists(), "the control socket was left behind");
}
