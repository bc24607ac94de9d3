//! The program `momonga-soak`.

fn main() -> std::process::ExitCode {
    momonga_soak::main()
}
