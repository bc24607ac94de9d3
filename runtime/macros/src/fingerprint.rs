//! A method's fingerprint: a hash of its signature and body that comments and formatting do not change.
//!
//! Logs hold fingerprints, so the rules here are part of format 2. They look at single tokens, since the text of a whole
//! stream differs between compilers.

use proc_macro2::{Delimiter, Literal, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{ImplItemFn, Lit};

#[derive(PartialEq)]
enum Token {
    /// A name, a keyword, or a literal other than a string.
    Word(String),
    /// The value of a string.
    Text(String),
    Mark(char),
    /// With its opening bracket.
    Group(char, Vec<Token>),
}

use Token::{Group, Mark, Text, Word};

/// Never 0, which stands for the method of a module.
pub fn of_method(function: &ImplItemFn, internal: bool) -> u64 {
    let mut stream = function.sig.to_token_stream();
    function.block.to_tokens(&mut stream);
    let mut hash = Fnv(0xcbf2_9ce4_8422_2325);
    hash.bytes(&[u8::from(internal)]);
    hash.tokens(&read(stream));
    hash.0.max(1)
}

/// The tokens, in one form for all the ways in which rustfmt may lay them out.
fn read(stream: TokenStream) -> Vec<Token> {
    let mut tokens = Vec::new();
    stream.into_iter().for_each(|tree| push(&mut tokens, tree));
    drop_semicolon_after_jump(&mut tokens);
    without_optional_commas(tokens)
}

fn push(tokens: &mut Vec<Token>, tree: TokenTree) {
    match tree {
        TokenTree::Ident(word) => tokens.push(Word(word.to_string())),
        TokenTree::Punct(mark) => tokens.push(Mark(mark.as_char())),
        TokenTree::Literal(literal) => push_literal(tokens, literal),
        TokenTree::Group(group) => match group.delimiter() {
            Delimiter::Parenthesis => push_group(tokens, '(', read(group.stream())),
            Delimiter::Bracket => push_group(tokens, '[', read(group.stream())),
            Delimiter::Brace => push_group(tokens, '{', read(group.stream())),
            // Compilers differ in where they put these, around what `macro_rules!` has substituted.
            Delimiter::None => group.stream().into_iter().for_each(|tree| push(tokens, tree)),
        },
    }
}

fn push_literal(tokens: &mut Vec<Token>, literal: Literal) {
    let written = literal.to_string();
    if let Lit::Str(text) = Lit::new(literal) {
        // By value, since a string that goes on after a `\` may be indented anew.
        return tokens.push(Text(text.value()));
    }
    // `-1`, and the `0.1` of `pair.0.1`, may each come as one token or as several.
    for piece in written.split_inclusive(['-', '.']) {
        let word = piece.trim_end_matches(['-', '.']);
        tokens.extend((!word.is_empty()).then(|| Word(word.to_owned())));
        tokens.extend(piece[word.len()..].chars().map(Mark));
    }
}

fn push_group(tokens: &mut Vec<Token>, bracket: char, inner: Vec<Token>) {
    let is_expression = !inner.is_empty() && !inner.contains(&Mark(';'));
    let is_remark = starts_with_any(&inner, &["doc", "allow", "expect", "warn", "deny", "rustfmt"]);
    match (&tokens[..], bracket) {
        ([before @ .., Mark('#')] | [before @ .., Mark('#'), Mark('!')], '[') if is_remark => {
            tokens.truncate(before.len())
        }
        // rustfmt puts braces around the body of a match arm or a closure if it does not fit on the line.
        ([.., Mark('='), Mark('>')], '{') if is_expression => {
            tokens.extend(inner.into_iter().chain([Mark(',')]))
        }
        ([.., Mark('|')], '{') if is_expression => tokens.extend(inner),
        ([.., Word(name), Mark('!')], _) if name == "vec" => tokens.push(Group('[', inner)),
        _ => tokens.push(Group(bracket, inner)),
    }
}

/// rustfmt ends a block's last `return`, `break` or `continue` with a semicolon if it is on a line of its own.
fn drop_semicolon_after_jump(tokens: &mut Vec<Token>) {
    if let [before @ .., Mark(';')] = &tokens[..]
        && let Some(last) = before.rsplit(|token| *token == Mark(';')).next()
        && last.chunks(1).any(|token| starts_with_any(token, &["return", "break", "continue"]))
    {
        tokens.pop();
    }
}

/// Leaves out a comma at the end of a list, and after a block.
fn without_optional_commas(tokens: Vec<Token>) -> Vec<Token> {
    let mut kept = Vec::new();
    let mut tokens = tokens.into_iter().peekable();
    while let Some(token) = tokens.next() {
        let is_optional = token == Mark(',')
            && (matches!(tokens.peek(), None | Some(Mark(',' | '>')))
                || matches!(kept.last(), Some(Group('{', _))));
        if !is_optional {
            kept.push(token);
        }
    }
    kept
}

fn starts_with_any(tokens: &[Token], words: &[&str]) -> bool {
    matches!(tokens.first(), Some(Word(word)) if words.contains(&word.as_str()))
}

/// FNV-1a, since the standard library's hash may change.
struct Fnv(u64);

impl Fnv {
    fn bytes(&mut self, bytes: &[u8]) {
        self.0 =
            bytes.iter().fold(self.0, |hash, byte| (hash ^ u64::from(*byte)).wrapping_mul(0x100_0000_01b3));
    }

    /// No UTF-8 has the byte that ends a text.
    fn text(&mut self, sort: u8, text: &str) {
        [&[sort], text.as_bytes(), &[0xff]].into_iter().for_each(|bytes| self.bytes(bytes));
    }

    fn tokens(&mut self, tokens: &[Token]) {
        for token in tokens {
            match token {
                Word(word) => self.text(b'w', word),
                Text(text) => self.text(b't', text),
                Mark(mark) => self.bytes(&[*mark as u8]),
                Group(bracket, inner) => {
                    self.bytes(&[*bracket as u8]);
                    self.tokens(inner);
                    self.bytes(b")");
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn of(method: &str) -> u64 {
        of_method(&syn::parse_str(method).unwrap(), false)
    }

    fn of_body(body: &str) -> u64 {
        of(&format!("fn f(&mut self) {{ {body} }}"))
    }

    #[test]
    fn comments_attributes_and_visibility_do_not_count() {
        let plain = of("fn f(&mut self, a: u8) -> u8 { let b = a; b }");
        for method in [
            "/// Docs.\n#[inline] #[cfg(unix)] pub fn f(&mut self, a: u8) -> u8 { let b = a; b }",
            "pub(crate) fn f(&mut self, /* why */ a: u8) -> u8 { // how\n let b = a; b }",
            "fn f(&mut self, #[allow(unused)] a: u8) -> u8 {\n//! Docs.\n/// More.\nlet b = a; b }",
            "fn f(\n    & mut self,\n    a:u8,\n)->u8{let b=a;b}",
        ] {
            assert_eq!(of(method), plain, "{method}");
        }
    }

    #[test]
    fn what_rustfmt_changes_does_not_count() {
        for (narrow, wide) in [
            ("g(a, [b, c,], S { d, },)", "g(a, [b, c], S { d })"),
            ("let a: Map<u8, Vec<u8,>,> = b;", "let a: Map<u8, Vec<u8>> = b;"),
            ("match a { 1 => { g(b) } 2 => { c }, _ => {} }", "match a { 1 => g(b), 2 => c, _ => {}, }"),
            ("match a { 1 => { S { b } } _ => { return c; } }", "match a { 1 => S { b }, _ => return c }"),
            ("a.map(|b| { b + 1 }).or(|| { c }, d)", "a.map(|b| b + 1).or(|| c, d)"),
            ("let Some(a) = b else { return; };", "let Some(a) = b else { return };"),
            ("vec!(1, 2,)", "vec![1, 2]"),
            ("g!(a.0 .1, \"b \\\n      c\")", "g!(a.0.1, \"b c\")"),
        ] {
            assert_eq!(of_body(narrow), of_body(wide), "{wide}");
        }
    }

    #[test]
    fn any_other_change_counts() {
        let methods = [
            "fn f(&mut self, a: u8) {}",
            "fn f(&self, a: u8) {}",
            "fn g(&mut self, a: u8) {}",
            "fn f(&mut self, b: u8) {}",
            "fn f(&mut self, a: u16) {}",
            "fn f(&mut self, a: u8, b: u8) {}",
            "fn f(&mut self, a: u8) -> u8 {}",
        ];
        let bodies = [
            "self.a += 1",
            "self.a += 1;",
            "self.a += 2",
            "self.a -= 1",
            "self.a += 1.0",
            "self.a += 10",
            "g(a, -b)",
            "g(a - b)",
            "g((a - b) * c)",
            "g(a - b * c)",
            "g(\"a\")",
            "g(\"a \")",
            "g('a')",
            "g(a)",
            "g[a]",
            "if a { b(); } c();",
            "if a { b(); c(); }",
            "g(|| { a(); b() })",
            "#[cfg(unix)] a();",
            "a();",
        ];
        let internal = of_method(&syn::parse_str(methods[0]).unwrap(), true);
        let all: BTreeSet<_> =
            methods.map(of).into_iter().chain(bodies.map(of_body)).chain([internal]).collect();
        assert_eq!(all.len(), methods.len() + bodies.len() + 1);
    }
}
