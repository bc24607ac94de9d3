//! Finds the calls that an actor makes to itself, as in `context.me().tick()`.

use proc_macro2::{Ident, TokenStream, TokenTree};

/// The first of these methods that is called on `me()`, or on a variable that has just been set to that.
pub fn find(code: TokenStream, methods: &[Ident]) -> Option<Ident> {
    find_within(code, methods, Vec::new())
}

fn find_within(code: TokenStream, methods: &[Ident], mut variables: Vec<String>) -> Option<Ident> {
    let tokens = Vec::from_iter(code);
    let texts = Vec::from_iter(tokens.iter().map(|token| match token {
        TokenTree::Group(group) if !group.stream().is_empty() => "(..)".to_owned(),
        _ => token.to_string(),
    }));
    let texts = Vec::from_iter(texts.iter().map(String::as_str));
    for (at, token) in tokens.iter().enumerate() {
        match (token, &texts[..at]) {
            (TokenTree::Group(group), _) => {
                if let Some(found) = find_within(group.stream(), methods, variables.clone()) {
                    return Some(found);
                }
            }
            (_, [.., "let", variable, "=", _, ".", "me", "()"]) if texts[at] == ";" => {
                variables.push((*variable).to_owned())
            }
            (TokenTree::Ident(method), [before @ .., "."]) if methods.contains(method) => {
                let is_own = matches!(before, [.., context, ".", "me", "()"] if *context != "self")
                    || before.last().is_some_and(|last| variables.iter().any(|it| it == last));
                if is_own {
                    return Some(method.clone());
                }
            }
            _ => {}
        }
    }
    None
}
