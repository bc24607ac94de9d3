//! Reads what each module of a crate defines, and which paths it mentions.
//!
//! It walks tokens rather than a syntax tree, so that it sees into macro calls such as `cfg_if!`.

use std::{
    collections::{BTreeMap, BTreeSet},
    error::Error,
    fs, iter,
    path::Path,
};

use proc_macro2::{Delimiter, TokenStream, TokenTree};
use syn::{
    Ident, Meta, Token, UseTree,
    ext::IdentExt,
    parse::{Parse, ParseStream, Parser},
    punctuated::Punctuated,
};

/// The modules of a crate by their paths, without test code. The root's path is empty.
pub type Scopes = BTreeMap<Vec<String>, Scope>;

#[derive(Default)]
pub struct Scope {
    pub file: String,
    pub items: BTreeSet<String>,
    pub mentions: Vec<Mention>,
    is_test: bool,
}

/// One leaf of a `use` tree, or one path in code.
pub struct Mention {
    /// It starts with `::` if the source does. The path of a glob ends in `self`.
    pub path: Vec<String>,
    pub line: usize,
    /// The name that a `use` brings into scope, or `*`. A path in code has none.
    pub binds: Option<String>,
    pub is_reexport: bool,
    /// Whether it is inside an item, where other modules cannot reach it.
    pub is_local: bool,
}

/// Reads every file under `source`, which is relative to `root`.
pub fn read(root: &Path, source: &Path) -> Result<Scopes, Box<dyn Error>> {
    let mut scopes = Scopes::new();
    let mut pending = vec![source.to_owned()];
    while let Some(path) = pending.pop() {
        if root.join(&path).is_dir() {
            for entry in fs::read_dir(root.join(&path))? {
                pending.push(path.join(entry?.file_name()));
            }
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            let stem = path.strip_prefix(source)?.with_extension("");
            let mut module: Vec<String> = stem.iter().map(|part| part.to_string_lossy().into()).collect();
            if module == ["lib"] || stem.ends_with("mod") {
                module.pop();
            }
            let file = path.display().to_string();
            let text = fs::read_to_string(root.join(&path)).map_err(|error| format!("{file}: {error}"))?;
            let mut scanner = Scanner { scopes: &mut scopes, module };
            scanner.scope().file.clone_from(&file);
            (|input: ParseStream| scanner.scan(input, false))
                .parse_str(&text)
                .map_err(|error| format!("{file}:{}: {error}", error.span().start().line))?;
        }
    }
    let tests: Vec<_> = scopes.iter().filter(|(_, scope)| scope.is_test).map(|(m, _)| m.clone()).collect();
    scopes.retain(|module, scope| !scope.file.is_empty() && !tests.iter().any(|t| module.starts_with(t)));
    Ok(scopes)
}

struct Scanner<'a> {
    scopes: &'a mut Scopes,
    module: Vec<String>,
}

impl Scanner<'_> {
    fn scope(&mut self) -> &mut Scope {
        self.scopes.entry(self.module.clone()).or_default()
    }

    fn scan_group(&mut self, tokens: TokenStream, is_local: bool) -> syn::Result<()> {
        (|input: ParseStream| self.scan(input, is_local)).parse2(tokens)
    }

    fn scan(&mut self, input: ParseStream, is_local: bool) -> syn::Result<()> {
        // The last token if it was a plain one, or `#` after an attribute.
        let mut previous = String::new();
        while !input.is_empty() {
            let after = std::mem::take(&mut previous);
            if let Some(item) = attempt(input, syn::ItemUse::parse, !input.peek(Token![#])) {
                let is_reexport = !matches!(item.vis, syn::Visibility::Inherited);
                let prefix = item.leading_colon.iter().map(|_| "::".into()).collect();
                for (path, name, line) in leaves(&item.tree, prefix) {
                    self.scope().mentions.push(Mention {
                        path,
                        line,
                        binds: Some(name),
                        is_reexport,
                        is_local,
                    });
                }
            } else if input.peek(Token![pub]) {
                input.parse::<syn::Visibility>()?;
            } else if input.peek(syn::Lifetime) {
                input.parse::<syn::Lifetime>()?;
            } else if let Some(attributes) = attempt(input, attribute, input.peek(Token![#])) {
                self.attribute(input, attributes)?;
                previous = "#".into();
            } else if after == "mod" && input.peek(Ident) {
                self.module(input)?;
            } else if let Some(item) = attempt(input, syn::ItemMacro::parse, is_macro_rules(input)) {
                self.scope().items.extend(item.ident.map(|name| name.to_string()));
                if !uses_dollar_crate(item.mac.tokens.clone()) {
                    self.scan_group(item.mac.tokens, true)?;
                }
            } else if input.peek(Token![::]) && input.peek3(Ident::peek_any) || starts_path(input) {
                self.path(input, &after, is_local)?;
            } else {
                match input.parse()? {
                    // The items of a macro call, and of the branches of `cfg_if!`, belong to the module.
                    TokenTree::Group(group) => {
                        let holds_items = ["!", "#", "else"].contains(&after.as_str());
                        self.scan_group(group.stream(), is_local || !holds_items)?;
                    }
                    token => previous = token.to_string(),
                }
            }
        }
        Ok(())
    }

    fn attribute(&mut self, input: ParseStream, (is_inner, tokens): (bool, TokenStream)) -> syn::Result<()> {
        if !syn::parse2(tokens.clone()).is_ok_and(|meta| needs_test(&meta, true)) {
            return self.scan_group(tokens, true);
        }
        if is_inner {
            self.scope().is_test = true;
            return Ok(());
        }
        // Of test code, only the modules that it declares matter.
        let mut declared = Scopes::new();
        Scanner { scopes: &mut declared, module: self.module.clone() }.scan_group(element(input)?, true)?;
        for module in declared.into_keys().filter(|module| *module != self.module) {
            self.scopes.entry(module).or_default().is_test = true;
        }
        Ok(())
    }

    fn module(&mut self, input: ParseStream) -> syn::Result<()> {
        let file = self.scope().file.clone();
        self.module.push(input.parse::<Ident>()?.unraw().to_string());
        let scope = self.scope();
        if input.peek(syn::token::Brace) {
            scope.file = file;
            self.scan_group(input.parse::<proc_macro2::Group>()?.stream(), false)?;
        }
        self.module.pop();
        Ok(())
    }

    fn path(&mut self, input: ParseStream, after: &str, is_local: bool) -> syn::Result<()> {
        let line = input.span().start().line;
        let mut path = vec![if input.peek(Token![::]) { "::".into() } else { segment(input)? }];
        while input.peek(Token![::]) && input.peek3(Ident::peek_any) {
            input.parse::<Token![::]>()?;
            path.push(segment(input)?);
        }
        if let [name] = &path[..] {
            if ["struct", "enum", "trait", "type", "fn", "const", "static"].contains(&after) {
                self.scope().items.extend((!is_local).then(|| name.clone()));
                return Ok(());
            }
            // A lone name is taken for an item unless it looks like a variable, a field or a method.
            let is_called = input.peek(syn::token::Paren) || input.peek(Token![::]);
            let is_field = input.peek(Token![:]) && !is_called;
            if after == "." || is_field || !(is_called || name.starts_with(char::is_uppercase)) {
                return Ok(());
            }
        }
        if after != "$" {
            self.scope().mentions.push(Mention { path, line, binds: None, is_reexport: false, is_local });
        }
        Ok(())
    }
}

/// Parses if `is_likely`, and consumes nothing on failure.
fn attempt<T>(input: ParseStream, parse: fn(ParseStream) -> syn::Result<T>, is_likely: bool) -> Option<T> {
    (is_likely && parse(&input.fork()).is_ok()).then(|| parse(input).ok())?
}

fn starts_path(input: ParseStream) -> bool {
    input.peek(Ident) || input.peek(Token![crate]) || input.peek(Token![super]) || input.peek(Token![self])
}

fn segment(input: ParseStream) -> syn::Result<String> {
    Ok(Ident::parse_any(input)?.unraw().to_string())
}

fn is_macro_rules(input: ParseStream) -> bool {
    input.cursor().ident().is_some_and(|(name, _)| name == "macro_rules")
}

fn uses_dollar_crate(tokens: TokenStream) -> bool {
    let tokens: Vec<_> = tokens.into_iter().collect();
    tokens.iter().any(|token| matches!(token, TokenTree::Group(group) if uses_dollar_crate(group.stream())))
        || tokens.windows(2).any(|pair| {
            matches!(pair, [TokenTree::Punct(sign), TokenTree::Ident(name)] if sign.as_char() == '$' && name == "crate")
        })
}

/// Parses `#[…]` or `#![…]`, and says whether it was the latter.
fn attribute(input: ParseStream) -> syn::Result<(bool, TokenStream)> {
    input.parse::<Token![#]>()?;
    let is_inner = input.parse::<Option<Token![!]>>()?.is_some();
    match input.parse()? {
        TokenTree::Group(group) if group.delimiter() == Delimiter::Bracket => Ok((is_inner, group.stream())),
        _ => Err(input.error("not an attribute")),
    }
}

/// Whether an attribute, or a condition within one, holds only in tests.
fn needs_test(meta: &Meta, is_attribute: bool) -> bool {
    let Meta::List(list) = meta else { return meta.path().is_ident("test") };
    let parts = list.parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated).unwrap_or_default();
    list.path.is_ident(if is_attribute { "cfg" } else { "all" }) && parts.iter().any(|m| needs_test(m, false))
}

/// Takes the item, statement, arm, field, variant or argument that an attribute is on.
fn element(input: ParseStream) -> syn::Result<TokenStream> {
    fn listed<T>(input: ParseStream, parsed: syn::Result<T>) -> bool {
        parsed.is_ok() && (input.is_empty() || input.peek(Token![,]))
    }
    let parsers: [fn(ParseStream) -> bool; 7] = [
        |input| input.parse::<syn::Arm>().is_ok(),
        |input| input.parse::<syn::Stmt>().is_ok(),
        |input| listed(input, syn::Field::parse_named(input)),
        |input| listed(input, syn::Field::parse_unnamed(input)),
        |input| listed(input, input.parse::<syn::FieldValue>()),
        |input| listed(input, input.parse::<syn::Variant>()),
        |input| listed(input, input.parse::<syn::Expr>()),
    ];
    let end = parsers.iter().find_map(|parse| Some(input.fork()).filter(|fork| parse(fork)));
    let end = end.map_or(input.cursor(), |fork| fork.cursor());
    iter::from_fn(|| (input.cursor() < end).then(|| input.parse::<TokenTree>())).collect()
}

/// Flattens a `use` tree into each path, the name that it binds, and its line.
fn leaves(tree: &UseTree, mut path: Vec<String>) -> Vec<(Vec<String>, String, usize)> {
    let text = |name: &Ident| name.unraw().to_string();
    let (last, name, span) = match tree {
        UseTree::Path(step) => {
            path.push(text(&step.ident));
            return leaves(&step.tree, path);
        }
        UseTree::Group(group) => return group.items.iter().flat_map(|t| leaves(t, path.clone())).collect(),
        UseTree::Name(leaf) if leaf.ident == "self" => {
            ("self".into(), path.last().cloned().unwrap_or_default(), leaf.ident.span())
        }
        UseTree::Name(leaf) => (text(&leaf.ident), text(&leaf.ident), leaf.ident.span()),
        UseTree::Rename(leaf) => (text(&leaf.ident), text(&leaf.rename), leaf.ident.span()),
        UseTree::Glob(glob) => ("self".into(), "*".into(), glob.star_token.span),
    };
    path.push(last);
    vec![(path, name, span.start().line)]
}
