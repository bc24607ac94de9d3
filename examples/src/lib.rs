//! The examples are in `src/bin`, `box_office`, `lobby`, `tutorial` and `wasm`. Run one of the first with
//! `cargo run -p momonga-examples --bin bank`. This file has the tests compile the code in the manual.

#[cfg(doctest)]
#[doc = include_str!("../../README.md")]
struct Readme;

#[cfg(doctest)]
#[doc = include_str!("../../docs/actors.md")]
struct ActorsPage;

#[cfg(doctest)]
#[doc = include_str!("../../docs/topics.md")]
struct TopicsPage;

#[cfg(doctest)]
#[doc = include_str!("../../docs/webassembly.md")]
struct WebAssemblyPage;

#[cfg(doctest)]
#[doc = include_str!("../../docs/queries.md")]
struct QueriesPage;
