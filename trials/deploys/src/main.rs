//! The `momonga` command, with the variant of the actor `tally` that the program's file is named after.
//!
//! Linking is slow, so this one program stands for all that the tests deploy.

mod tally;

use std::{env, process::ExitCode, sync::LazyLock};

static VARIANT: LazyLock<String> = LazyLock::new(|| {
    let path = env::current_exe().unwrap_or_default();
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
});

fn main() -> ExitCode {
    let kinds = momonga_cli::built_in_kinds();
    momonga_cli::main(match VARIANT.as_str() {
        "changed-method" => kinds.with::<tally::changed_method::Tally>(),
        "new-method" => kinds.with::<tally::new_method::Tally>(),
        "new-field" => kinds.with::<tally::new_field::Tally>(),
        "new-version" => kinds.with::<tally::new_version::Tally>(),
        _ => kinds.with::<tally::first::Tally>(),
    })
}
