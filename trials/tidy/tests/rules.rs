//! Shows each rule failing, and sound layouts passing, on small made-up workspaces.

use std::{error::Error, fs};

/// Checks a workspace of crates, each given as its folder, its name and the end of its manifest.
fn check(crates: &[(&str, &str, &str)], files: &[(String, &str)]) -> Result<Vec<String>, Box<dyn Error>> {
    let root = tempfile::tempdir()?;
    let write = |path: &str, text: &str| {
        let path = root.path().join(path);
        fs::create_dir_all(path.with_file_name(""))?;
        fs::write(path, text)
    };
    let members: Vec<_> = crates.iter().filter(|c| !c.2.contains("[workspace]")).map(|c| c.0).collect();
    write("Cargo.toml", &format!("[workspace]\nresolver = '3'\nmembers = {members:?}"))?;
    for (folder, name, rest) in crates {
        write(
            &format!("{folder}/Cargo.toml"),
            &format!("[package]\nname = '{name}'\nedition = '2024'\n{rest}"),
        )?;
        write(&format!("{folder}/src/lib.rs"), "")?;
    }
    for (path, text) in files {
        write(path, text)?;
    }
    momonga_tidy::check(root.path())
}

fn crates(crates: &[(&str, &str, &str)]) -> Vec<String> {
    check(crates, &[]).expect("the workspace is readable")
}

/// Checks the files of one crate. `momonga-model` has no table of modules, so only circles count in it.
fn modules(name: &str, files: &[(&str, &str)]) -> Vec<String> {
    let files: Vec<_> = files.iter().map(|(path, text)| (format!("runtime/src/{path}"), *text)).collect();
    check(&[("runtime", name, "")], &files).expect("the workspace is readable")
}

/// Expects exactly these violations, each given by pieces of its message.
#[track_caller]
fn expect(violations: Vec<String>, expected: &[&[&str]]) {
    assert_eq!(violations.len(), expected.len(), "{violations:#?}");
    for pieces in expected {
        let is_found = violations.iter().any(|text| pieces.iter().all(|piece| text.contains(piece)));
        assert!(is_found, "{pieces:?} is not in {violations:#?}");
    }
}

#[test]
fn crates_in_order_pass() {
    let sandbox = "[dependencies]\nwasmi = '2'\nmomonga-base.path = '../../base'";
    let lobby = "[dependencies]\nmomonga.path = '../../runtime'\nmomonga-examples.path = '..'";
    let sound = [
        ("base", "momonga-base", "[dependencies]\nserde = '1'"),
        ("runtime/sandbox", "momonga-sandbox", sandbox),
        ("runtime", "momonga", "[dependencies]\ntokio = '1'\nmomonga-sandbox.path = 'sandbox'"),
        ("examples", "momonga-examples", ""),
        ("examples/lobby", "lobby", lobby),
    ];
    expect(crates(&sound), &[]);
}

#[test]
fn every_kind_of_dependency_against_the_order_fails() {
    for rest in [
        "[dependencies]\nmomonga-overlay.path = '../overlay'",
        "[dev-dependencies]\nmomonga-overlay = { path = '../overlay' }",
        "[build-dependencies]\nother = { package = 'momonga-overlay', path = '../overlay' }",
        "\n[target.'cfg(windows)'.dependencies.momonga-overlay]\npath = '../overlay'",
    ] {
        let found = crates(&[("base", "momonga-base", rest), ("overlay", "momonga-overlay", "")]);
        expect(found, &[&["base/Cargo.toml:5: `momonga-base` must not depend on `momonga-overlay`"]]);
    }
}

#[test]
fn libraries_out_of_place_fail() {
    let node = ("runtime/node", "momonga-node", "[dependencies]\ntokio = '1'\nhyper-util = '0.1'");
    let found = crates(&[node, ("runtime", "momonga", "[dependencies]\nwasmi = '2'")]);
    expect(found, &[&[":5:", "`tokio`"], &[":6:", "`hyper-util`"], &["`wasmi`", "Only `momonga-sandbox`"]]);
}

#[test]
fn a_trial_outside_the_workspace_is_checked() {
    let rivals =
        ("trials/rivals", "momonga-rivals", "[workspace]\n[dependencies]\nmomonga-base.path = '../../base'");
    expect(crates(&[("base", "momonga-base", ""), rivals]), &[&["trials/rivals/Cargo.toml:6:"]]);
}

#[test]
fn a_part_that_the_table_lacks_fails() {
    expect(
        crates(&[("new", "momonga-new", "")]),
        &[&["`momonga-new`", "CRATES in trials/tidy/src/order.rs"]],
    );
    let found = modules("momonga", &[("lib.rs", "mod inline {}"), ("util/mod.rs", "")]);
    expect(found, &[&["`inline`", "MODULES"], &["runtime/src/util/mod.rs:1", "MODULES"]]);
}

const ROOT: &str = "
    cfg_if::cfg_if! {
        if #[cfg(wasm)] { pub enum Client {} } else { mod client; mod net; pub use client::Client; }
    }
    pub use momonga_model::{Error, limits::*};
    pub use client::options::*;
    pub mod __private { pub use crate::client::call; fn f() { crate::client::call() } }
    macro_rules! export { () => { $crate::client::call(); crate::client::call() } }
    fn lock() {}";

/// Checks a `net` that has this on its second line, beside a `client` that it must not import.
fn net(line: &str) -> Vec<String> {
    let client = ("client.rs", "pub mod options; pub struct Client; pub fn call() {}");
    let options = ("client/options.rs", "pub struct Options;");
    modules("momonga", &[("lib.rs", ROOT), client, options, ("net.rs", &format!("//! Net.\n{line}"))])
}

#[test]
fn every_form_of_import_against_the_order_fails() {
    for line in [
        "use crate::client::Client;",
        "use crate::{lock, client::{self as other}};",
        "use super::client::*;",
        "use crate::Client;",
        "use crate::Options;",
        "use crate::__private::call;",
        "pub(crate) use crate::client::Client;",
        "use crate::*; fn f(_: Client) {}",
        "use crate as root; fn f(_: root::Client) {}",
        "fn f() { use crate::client::call as g; g() }",
        "fn f(_: &'static crate::Client) {}",
        "fn f() { momonga::client::call() }",
        "impl ::momonga::Client {}",
        "fn f() { Thing { ..crate::client::call() } }",
        "fn f() { assert!(vec![super::client::call(); 2].is_empty()) }",
        "macro_rules! m { () => { crate::client::call() } }",
        "cfg_if::cfg_if! { if #[cfg(test)] {} else { use crate::Client; } }",
        "mod inner { use super::super::Client; }",
        "#[cfg(not(test))] use crate::Client;",
        "#[cfg(any(test, unix))] use crate::Client;",
        "#[cfg(test)] fn f() {} use crate::Client;",
        "struct S { #[cfg(test)] a: u8, b: crate::Client }",
        "fn f() { match 1 { #[cfg(test)] 0 => {} _ => crate::client::call() } }",
    ] {
        println!("{line}");
        expect(net(line), &[&["runtime/src/net.rs:2:", "makes `net` import `client`"]]);
    }
}

#[test]
fn what_is_no_import_passes() {
    for line in [
        "use crate::{Error, MOST_BYTES, lock};",
        "/// [`crate::Client`]\nconst A: &str = \"crate::Client\"; // crate::Client",
        "use other::client::Client; fn f(client: u8) { ::client::call(client) }",
        "#[cfg(test)] mod tests { use crate::Client; }",
        "#[cfg(all(test, unix))] #[inline] pub fn f<A, B>(_: A) -> Map<B, crate::Client> {}",
        "struct S { #[cfg(test)] pub a: Map<u8, crate::Client>, b: u8 }",
        "enum E { #[cfg(test)] A { a: crate::Client }, #[cfg(test)] B(crate::Client) }",
        "fn f() { #[cfg(test)] if a { b() } else { crate::client::call() } }",
        "fn f() { S { #[cfg(test)] a: crate::client::call(1), b } }",
        "#![cfg(test)]\nuse crate::Client;",
        "macro_rules! m { () => { $crate::client::call() } }",
    ] {
        println!("{line}");
        expect(net(line), &[]);
    }
}

#[test]
fn files_declared_for_tests_are_exempt() {
    let root = "#[cfg(test)] mod fuzz; cfg_if! { if #[cfg(test)] { mod bench; } else { mod net; } }";
    let uses_peer = "use crate::peer::Peer;";
    let files = [
        ("lib.rs", root),
        ("fuzz.rs", uses_peer),
        ("bench.rs", uses_peer),
        ("peer.rs", "pub struct Peer;"),
        ("net.rs", "#[cfg(test)]\npub(crate) mod tests;"),
        ("net/tests.rs", "mod deep;"),
        ("net/tests/deep.rs", uses_peer),
    ];
    expect(modules("momonga", &files), &[]);
}

#[test]
fn the_peer_may_import_all_but_the_simulator() {
    let peer = ("peer.rs", "use crate::gateway::A;\nuse crate::simulator::B;");
    let found = modules("momonga", &[peer, ("gateway.rs", ""), ("simulator.rs", "")]);
    expect(found, &[&["peer.rs:2:", "import `simulator`"]]);
}

#[test]
fn the_node_has_leaves_then_components_then_itself() {
    let check = |from: &str, to: &str| {
        let (from, import) = (format!("{from}.rs"), format!("use crate::{to}::Item;"));
        modules("momonga-node", &[(&from, &import), (&format!("{to}.rs"), "pub struct Item;")])
    };
    for (from, to) in [("wire", "settings"), ("pubsub", "overlay_backlog"), ("node", "router")] {
        expect(check(from, to), &[]);
    }
    for (from, to) in [("settings", "wire"), ("env", "cluster"), ("tasks", "router"), ("router", "node")] {
        expect(check(from, to), &[&[&format!("makes `{from}` import `{to}`")]]);
    }
}

#[test]
fn a_ring_of_three_files_is_shown_whole() {
    let files = [
        ("lib.rs", "mod a; mod b; mod c; pub use c::C;"),
        ("a.rs", "use crate::b::B;"),
        ("b.rs", "\nfn f(_: crate::C) {}"),
        ("c.rs", "pub struct C;\n\nfn f() { println!(\"{}\", super::a::A) }"),
    ];
    expect(modules("momonga-model", &files), &[&["3 files", "src/a.rs:1:", "src/b.rs:2:", "src/c.rs:3:"]]);
}

#[test]
fn each_component_shows_its_size_and_its_shortest_ring() {
    let files = [
        ("a.rs", "use crate::b::B;"),
        ("b.rs", "use crate::c::C;"),
        ("c.rs", "use crate::a::A;\nuse crate::b::B;"),
        ("x.rs", "use crate::{a::A, y::Y};"),
        ("y.rs", "use crate::x::X;"),
    ];
    let found = modules("momonga-model", &files);
    assert!(found.iter().all(|text| !text.contains("a.rs")), "{found:#?}");
    expect(found, &[&["3 files", "b.rs:1:", "c.rs:2:"], &["2 files", "x.rs:1:", "y.rs:1:"]]);
}

#[test]
fn a_parent_and_its_child_may_import_only_one_way() {
    let check = |parent: &str| {
        let child = ("a/child.rs", "use super::Parent; pub(in crate::a) struct Child;");
        modules("momonga-model", &[("a.rs", &format!("mod child; struct Parent;\n{parent}")), child])
    };
    for sound in ["", "pub use child::Child;", "pub(crate) use child::*;", "fn f(child: u8) { g(child) }"] {
        expect(check(sound), &[]);
    }
    for circular in ["use child::Child;", "fn f() { child::g() }", "pub use child::Child; fn f(_: Child) {}"]
    {
        expect(check(circular), &[&["2 files", "a.rs:2:", "a/child.rs:1:"]]);
    }
}

#[test]
fn the_root_is_a_file_like_any_other() {
    let files = [("lib.rs", "mod a; fn f() { a::g() }"), ("a.rs", "pub fn g() { crate::f() }")];
    expect(modules("momonga-model", &files), &[&["2 files", "lib.rs:1:", "a.rs:1:"]]);
}

#[test]
fn siblings_count_with_their_descendants() {
    let files = [
        ("top.rs", "mod a; mod b;"),
        ("top/a.rs", "mod one; mod two;"),
        ("top/a/one.rs", "use crate::top::b::B;"),
        ("top/a/two.rs", "pub struct Two;"),
        ("top/b.rs", "use super::a::two::Two;"),
    ];
    expect(modules("momonga-model", &files), &[&["2 modules", "one.rs:1:", "(top::b -> top::a)"]]);
}

#[test]
fn re_exports_that_lead_back_to_themselves_end() {
    let files = [
        ("a.rs", "pub use crate::b::*; fn f(_: Missing) {}"),
        ("b.rs", "pub use crate::a::*; use hex::hex;"),
    ];
    expect(modules("momonga-model", &files), &[]);
}

#[test]
fn a_file_that_cannot_be_read_is_an_error() {
    let error =
        check(&[("runtime", "momonga", "")], &[("runtime/src/net.rs".into(), "fn f( {")]).unwrap_err();
    assert!(error.to_string().starts_with("runtime/src/net.rs:1:"), "{error}");
}
