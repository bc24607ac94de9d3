//! Checks the imports between a crate's top-level modules against the table.

use crate::{
    order::{Imports, MODULES},
    resolve::{FACADE, Import},
    scan::Scopes,
};

pub fn check(package: &str, scopes: &Scopes, imports: &[Import]) -> Vec<String> {
    let Some((_, rows)) = MODULES.iter().find(|(name, _)| *name == package) else { return Vec::new() };
    let mut violations = Vec::new();
    for (module, scope) in scopes {
        if let [name] = &module[..]
            && name != FACADE
            && allowed(rows, name).is_none()
        {
            violations.push(format!(
                "{}:1: the module `{name}` has no place in the order. Move it into another module, \
                 or add it to MODULES, under \"{package}\", in trials/tidy/src/order.rs.",
                scope.file
            ));
        }
    }
    for import in imports {
        if let ([from, ..], [to, ..]) = (import.from, import.to)
            && from != to
            && let Some(allowed) = allowed(rows, from)
            && !allowed.contains(&to.as_str())
        {
            violations.push(format!(
                "{import} makes `{from}` import `{to}`, but it may import only {allowed:?}. Move the item to \
                 a module that both may import, or change MODULES in trials/tidy/src/order.rs."
            ));
        }
    }
    violations
}

fn allowed(rows: &[(&'static str, Imports)], module: &str) -> Option<Vec<&'static str>> {
    let row = rows.iter().position(|(name, _)| *name == module)?;
    let leaves = |rows: &[(&'static str, Imports)]| {
        rows.iter().filter(|(_, imports)| matches!(imports, Imports::Leaf)).map(|(name, _)| *name).collect()
    };
    Some(match rows[row].1 {
        Imports::Only(names) => names.to_vec(),
        Imports::Leaf => leaves(&rows[..row]),
        Imports::Component => leaves(rows),
        Imports::AllAbove => rows[..row].iter().map(|(name, _)| *name).collect(),
    })
}
