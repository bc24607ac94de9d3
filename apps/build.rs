//! Assembles the simulator's WebAssembly actor, so that the command need not carry an assembler.

use std::{env, error::Error, fs, path::Path};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src/trial/list.wat");
    Ok(fs::write(Path::new(&env::var("OUT_DIR")?).join("list.wasm"), wat::parse_file("src/trial/list.wat")?)?)
}
