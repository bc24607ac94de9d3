//! The `momonga` command, with the built-in actors.

fn main() -> std::process::ExitCode {
    momonga_cli::main(momonga_cli::built_in_kinds())
}
