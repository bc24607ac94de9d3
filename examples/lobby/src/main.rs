//! `lobby web` serves the page. Every other command is `momonga`'s, with the lobby's actors.

mod actors;
mod web;

use std::process::ExitCode;

use clap::Parser;

fn main() -> ExitCode {
    if std::env::args_os().nth(1).is_none_or(|command| command != "web") {
        return momonga_cli::main(
            momonga_cli::built_in_kinds().with::<actors::Hall>().with::<actors::Room>(),
        );
    }
    match web::serve(web::WebOptions::parse_from(std::env::args_os().skip(1))) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}
