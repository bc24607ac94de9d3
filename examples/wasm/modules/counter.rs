//! The module `counter.wasm`.

momonga::export!(momonga_wasm_examples::Counter);
