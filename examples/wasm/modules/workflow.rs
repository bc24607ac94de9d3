//! The module `workflow.wasm`.

momonga::export!(momonga_wasm_examples::Workflow);
