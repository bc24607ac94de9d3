//! Follows each path, through re-exports and globs, to the module that defines what it names.

use std::fmt;

use crate::scan::{Mention, Scopes};

/// The root's module of re-exports for macros and for the command. It is exempt from every rule.
pub const FACADE: &str = "__private";

pub struct Import<'a> {
    pub from: &'a [String],
    pub to: &'a [String],
    pub file: &'a str,
    pub mention: &'a Mention,
}

impl fmt::Display for Import<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let path = self.mention.path.join("::").replace("::::", "::");
        write!(formatter, "{}:{}: `{}`", self.file, self.mention.line, path.trim_end_matches("::self"))
    }
}

/// Lists the imports between the modules of one crate.
pub fn imports<'a>(package: &str, scopes: &'a Scopes) -> Vec<Import<'a>> {
    let mut resolver = Resolver { name: package.replace('-', "_"), scopes, following: Vec::new() };
    let mut imports: Vec<Import> = Vec::new();
    for (from, scope) in scopes.iter().filter(|(module, _)| **module != [FACADE]) {
        let first = imports.len();
        for mention in &scope.mentions {
            let is_bound = scope.mentions.iter().any(|other| other.binds.as_ref() == mention.path.first());
            for Definition { module: to, is_module } in resolver.start(from, &mention.path) {
                let is_in_code = mention.binds.is_none();
                // A name that a `use` brought in is reported at the `use`, and not again wherever it appears.
                let is_repeat = imports[first..].iter().any(|earlier| {
                    earlier.to == to
                        && earlier.mention.is_reexport == mention.is_reexport
                        && (is_in_code && is_bound || earlier.mention.line == mention.line)
                });
                if to != from && to != [FACADE] && !is_repeat && !(is_in_code && is_module) {
                    imports.push(Import { from, to, file: &scope.file, mention });
                }
            }
        }
    }
    imports
}

/// A module, or an item that it defines. A path can have several, under different `cfg`s.
struct Definition<'a> {
    module: &'a [String],
    is_module: bool,
}

struct Resolver<'a> {
    name: String,
    scopes: &'a Scopes,
    /// The names being looked up, since globs can lead back to where they began.
    following: Vec<(&'a [String], String)>,
}

impl<'a> Resolver<'a> {
    /// Resolves a path that is written in `module`. One into another crate has no definition here.
    fn start(&mut self, module: &'a [String], path: &[String]) -> Vec<Definition<'a>> {
        match path {
            [colons, name, rest @ ..] if colons == "::" && *name == self.name => self.enter(&[], rest),
            [name, rest @ ..] if name == "crate" || *name == self.name => self.enter(&[], rest),
            _ => self.find(module, path, true).unwrap_or_default(),
        }
    }

    /// Resolves the rest of a path that has led to `module`.
    fn enter(&mut self, module: &'a [String], rest: &[String]) -> Vec<Definition<'a>> {
        self.find(module, rest, false).unwrap_or_else(|| {
            // An unknown name came by a glob from another crate, or else a macro defined it here.
            let key = (module, "*".to_owned());
            let globs =
                if self.following.contains(&key) { Vec::new() } else { self.bindings(module, "*", false) };
            self.following.push(key);
            let is_foreign = globs.iter().any(|glob| self.start(module, &glob.path).is_empty());
            self.following.pop();
            if is_foreign { Vec::new() } else { vec![Definition { module, is_module: false }] }
        })
    }

    /// Returns `None` if `module` does not have the path's first name.
    fn find(
        &mut self,
        module: &'a [String],
        path: &[String],
        with_local: bool,
    ) -> Option<Vec<Definition<'a>>> {
        let [name, rest @ ..] = path else { return Some(vec![Definition { module, is_module: true }]) };
        match name.as_str() {
            "self" => return Some(self.enter(module, rest)),
            "super" => return Some(self.enter(module.split_last()?.1, rest)),
            _ => {}
        }
        let is_item = self.scopes.get(module)?.items.contains(name);
        let is_new = !self.following.contains(&(module, name.clone()));
        let bindings = if is_new { self.bindings(module, name, with_local) } else { Vec::new() };
        // A function or a macro may share its name with a module, but only a module has a path go on.
        if let Some((child, _)) = self.scopes.get_key_value(&[module, &path[..1]].concat())
            && (!rest.is_empty() || !is_item && bindings.is_empty())
        {
            return Some(self.enter(child, rest));
        }
        if bindings.is_empty() && (is_item || !is_new) {
            return is_item.then(|| vec![Definition { module, is_module: false }]);
        }
        self.following.push((module, name.clone()));
        let mut found: Vec<_> =
            bindings.iter().map(|b| self.start(module, &[&b.path, rest].concat())).collect();
        if found.is_empty() {
            for glob in self.bindings(module, "*", with_local) {
                for source in self.start(module, &glob.path).iter().filter(|source| source.is_module) {
                    found.extend(self.find(source.module, path, false));
                }
            }
        }
        self.following.pop();
        (!found.is_empty()).then(|| found.into_iter().flatten().collect())
    }

    fn bindings(&self, module: &[String], name: &str, with_local: bool) -> Vec<&'a Mention> {
        let mentions = self.scopes.get(module).into_iter().flat_map(|scope| &scope.mentions);
        mentions.filter(|m| m.binds.as_deref() == Some(name) && (with_local || !m.is_local)).collect()
    }
}
