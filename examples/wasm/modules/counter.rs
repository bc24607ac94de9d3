momonga::export!(momonga_wasm_examples::Counter);
