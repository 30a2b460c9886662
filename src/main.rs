//! The `lotka` command.

fn main() -> std::process::ExitCode {
    lotka::run_command_line()
}
