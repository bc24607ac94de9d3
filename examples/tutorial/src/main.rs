fn main() -> std::process::ExitCode {
    momonga_cli::main(theatre::kinds())
}
