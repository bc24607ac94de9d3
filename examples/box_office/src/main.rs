//! `box-office admin` serves the admin page. Every other command is `momonga`'s, with the actor for shows.

mod admin;
mod show;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_none_or(|command| command != "admin") {
        return momonga_cli::main(momonga_cli::built_in_kinds().with::<show::Show>());
    }
    match admin::serve(admin::AdminOptions::parse_from(std::env::args_os().skip(1))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
