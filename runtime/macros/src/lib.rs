//! The attribute `#[momonga::actor]`. Use it through the `momonga` crate, which documents it.

mod expand;
mod fingerprint;
mod own_calls;
mod parse;

use proc_macro::TokenStream;
use quote::quote;

#[proc_macro_attribute]
pub fn actor(options: TokenStream, item: TokenStream) -> TokenStream {
    actor_or_error(options.into(), item.into()).into()
}

fn actor_or_error(
    options: proc_macro2::TokenStream,
    item: proc_macro2::TokenStream,
) -> proc_macro2::TokenStream {
    let Ok(mut block) = syn::parse2::<syn::ItemImpl>(item.clone()) else {
        let error = syn::Error::new_spanned(
            &item,
            "put `#[momonga::actor]` on the `impl` block with the actor's methods",
        );
        let error = error.into_compile_error();
        return quote!(#item #error);
    };
    // The block is kept even so, or one mistake would bring a flood of other errors.
    let generated = parse::actor(options, &mut block)
        .map_or_else(syn::Error::into_compile_error, |actor| expand::actor(&actor));
    quote!(#block #generated)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn expanded(options: &str, item: &str) -> String {
        actor_or_error(options.parse().unwrap(), item.parse().unwrap()).to_string()
    }

    #[test]
    fn each_misuse_is_named() {
        for (method, advice) in [
            ("pub async fn f(&mut self) {}", "takes `Coroutine<Self>`"),
            ("pub fn f(co: Coroutine<Self>) {}", "takes `Coroutine<Self>`"),
            ("pub async fn f(co: Coroutine<Self>, context: &mut Context<Self>) {}", "`Coroutine::with`"),
            ("pub async fn f(co: Coroutine<Self>) -> Later<u8> {}", "replies when it ends"),
            ("pub fn f<T>(&mut self, t: T) {}", "cannot be generic"),
            ("pub fn f(&mut self, t: impl Into<u8>) {}", "cannot be generic"),
            ("pub fn _resume(&mut self) {}", "reserved"),
            ("pub fn f(self) {}", "`&mut self` to write"),
            ("pub fn f(&mut self, name: &str) {}", "owned type"),
            ("pub fn f(&self) -> Option<&str> {}", "owned type"),
            ("pub fn f(&mut self, (a, b): (u8, u8)) {}", "plain name"),
            ("pub fn f(&self, context: &mut Context<Self>) {}", "can only look"),
            ("pub fn f(&mut self, a: u8, context: &mut Context<Self>) {}", "right after"),
            ("pub fn f(&mut self, context: Context<Self>) {}", "&mut Context<Self>"),
            ("pub fn f(&mut self) -> io::Result<u8> {}", "both types"),
            ("pub fn f(&self) -> Later<u8> {}", "answers at once"),
            ("pub fn f(&mut self, outcome: Outcome<u8>) {}", "`#[internal]`"),
            ("#[internal] fn f(&mut self, outcome: Outcome<u8>, a: u8) {}", "last"),
            ("#[internal] fn f(&self) {}", "needs `&mut self`"),
            (
                "pub fn f(&mut self) { c.after(1, c.me().tick()) } fn tick(&mut self) {}",
                "mark `tick` `#[internal]`",
            ),
            (
                "pub fn f(&mut self) { let me = c.me(); c.send(me.tick()) } fn tick(&mut self) {}",
                "mark `tick`",
            ),
        ] {
            let output = expanded("", &format!("impl A {{ {method} }}"));
            assert!(output.contains("compile_error") && output.contains(advice), "{method}: {output}");
        }
        for (options, item, advice) in [
            ("", "struct A;", "on the `impl` block"),
            ("", "impl Clone for A {}", "not on a trait"),
            ("", "impl<T> A<T> {}", "cannot be generic"),
            ("", "impl A { fn f(&self) {} }", "`pub`"),
            ("name = \"a\"", "impl A { pub fn f(&self) {} }", "`kind`, `version`"),
            ("kind = \"\"", "impl A { pub fn f(&self) {} }", "1 to 1,024"),
            ("upgrades = Old", "impl A { pub fn f(&self) {} }", "version = 2"),
        ] {
            assert!(expanded(options, item).contains(advice), "{options} {item}");
        }
    }

    #[test]
    fn the_kind_is_the_name_in_snake_case() {
        assert!(expanded("", "impl HTTPJobQueue2 { pub fn f(&self) {} }").contains("\"http_job_queue2\""));
    }
}
