//! The description of the HTTP interface, in OpenAPI 3.1.

use momonga_model::kinds::KindTable;
use serde_json::{Value, json};

/// `x-actors` lists the methods of this program's own kinds.
pub(super) fn document(kinds: &KindTable) -> Value {
    let mut document: Value =
        serde_json::from_str(include_str!("openapi.json")).expect("the file is valid JSON");
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    for (name, kind) in kinds.deployable() {
        let methods = kind.code(kind.newest()).into_iter().flat_map(|code| code.public_methods());
        let methods: Vec<_> = methods
            .map(|it| json!({"name": it.name, "writes": it.writes, "arguments": it.arguments}))
            .collect();
        document["x-actors"][name] = json!({"version": kind.newest(), "methods": methods});
    }
    document
}
