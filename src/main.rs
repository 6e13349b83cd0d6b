//! The `satchel` command.

fn main() -> std::process::ExitCode {
    satchelfs::run_command_line()
}
