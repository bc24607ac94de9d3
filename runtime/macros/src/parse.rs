//! Reads an actor's `impl` block, and says plainly what is wrong with it.

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::{
    Attribute, Error, FnArg, GenericArgument, Ident, ImplItem, ImplItemFn, ItemImpl, LitInt, LitStr, Pat,
    PathArguments, Result, ReturnType, Signature, Type, Visibility, ext::IdentExt, parse::Parser,
    parse_quote,
};

use crate::{fingerprint, own_calls};

pub struct ParsedActor {
    pub ty: Type,
    pub name: Ident,
    pub kind: String,
    pub version: u32,
    pub upgrades: Option<Type>,
    /// Only the built-in `kv` has this.
    pub counts_writes: bool,
    pub methods: Vec<ParsedMethod>,
}

pub struct ParsedMethod {
    pub name: Ident,
    pub docs: Vec<Attribute>,
    /// Its `cfg` attributes.
    pub conditions: Vec<Attribute>,
    pub writes: bool,
    pub internal: bool,
    pub takes_context: bool,
    pub is_async: bool,
    pub fingerprint: u64,
    pub arguments: Vec<(Ident, Type)>,
    /// For a callback, the type of its last argument.
    pub outcome: Option<Type>,
    pub returns: Returns,
}

pub struct Returns {
    /// Without the `Result` around it.
    pub value: Type,
    pub error: Option<Type>,
    pub is_later: bool,
}

fn refuse<T>(at: impl ToTokens, message: &str) -> Result<T> {
    Err(Error::new_spanned(at, message))
}

/// Also takes our own attributes off the methods.
pub fn actor(options: TokenStream, block: &mut ItemImpl) -> Result<ParsedActor> {
    let (mut exposed, mut helpers) = (Vec::new(), Vec::new());
    for item in &mut block.items {
        let ImplItem::Fn(function) = item else { continue };
        let internal =
            function.attrs.extract_if(.., |attribute| attribute.path().is_ident("internal")).count() > 0;
        let is_method = function.sig.receiver().is_some() || takes_coroutine(&function.sig);
        if internal || matches!(function.vis, Visibility::Public(_)) && is_method {
            exposed.push((function.clone(), internal));
        } else if is_method {
            helpers.push(function.sig.ident.clone());
        }
    }
    if let Some(helper) = own_calls::find(block.to_token_stream(), &helpers) {
        let message =
            format!("an actor can send itself only methods that are exposed; mark `{helper}` `#[internal]`");
        return refuse(helper, &message);
    }
    if let Some((_, path, _)) = &block.trait_ {
        return refuse(path, "put `#[momonga::actor]` on the actor's own `impl` block, not on a trait's");
    }
    let name = match &*block.self_ty {
        Type::Path(ty) if block.generics.params.is_empty() => {
            ty.path.segments.last().filter(|it| it.arguments.is_none())
        }
        _ => None,
    };
    let Some(name) = name.map(|segment| segment.ident.clone()) else {
        return refuse(&block.self_ty, "an actor cannot be generic; use a plain struct or enum");
    };
    let methods =
        exposed.iter().map(|(function, internal)| method(function, *internal)).collect::<Result<Vec<_>>>()?;
    if methods.is_empty() {
        return refuse(
            &block.self_ty,
            "this actor has no method to call; make one `pub`, with `&self` or `&mut self`",
        );
    }
    let mut actor = ParsedActor {
        ty: (*block.self_ty).clone(),
        kind: snake_case(&name),
        name,
        version: 1,
        upgrades: None,
        counts_writes: false,
        methods,
    };
    read_options(options, &mut actor)?;
    Ok(actor)
}

fn read_options(options: TokenStream, actor: &mut ParsedActor) -> Result<()> {
    let parser = syn::meta::parser(|option| {
        if option.path.is_ident("kind") {
            actor.kind = option.value()?.parse::<LitStr>()?.value();
            if !(1..=1024).contains(&actor.kind.len()) {
                return Err(option.error("a kind has 1 to 1,024 bytes"));
            }
        } else if option.path.is_ident("version") {
            actor.version = option.value()?.parse::<LitInt>()?.base10_parse()?;
        } else if option.path.is_ident("upgrades") {
            actor.upgrades = Some(option.value()?.parse()?);
        } else if option.path.is_ident("_counts_writes") {
            actor.counts_writes = true;
        } else {
            return Err(option.error("the options are `kind`, `version` and `upgrades`"));
        }
        Ok(())
    });
    parser.parse2(options)?;
    match &actor.upgrades {
        Some(old) if actor.version < 2 => {
            refuse(old, "an actor that upgrades another needs a higher version, such as `version = 2`")
        }
        _ => Ok(()),
    }
}

fn method(function: &ImplItemFn, internal: bool) -> Result<ParsedMethod> {
    let signature = &function.sig;
    // The platform calls this one, in the built-in lease.
    let is_platforms = internal && signature.ident == "_time_reset";
    if signature.ident.to_string().starts_with('_') && !is_platforms {
        return refuse(&signature.ident, "names that start with `_` are reserved; choose another");
    }
    let is_async = signature.asyncness.is_some();
    if is_async != takes_coroutine(signature) {
        return refuse(
            signature,
            "an `async` method, and no other, takes `Coroutine<Self>` in place of `self`, and runs only in WebAssembly",
        );
    }
    if !signature.generics.params.is_empty() {
        return refuse(
            &signature.generics,
            "an actor's method cannot be generic; name the types of its arguments",
        );
    }
    let writes = match signature.receiver().filter(|receiver| receiver.reference.is_some()) {
        Some(receiver) => receiver.mutability.is_some(),
        None if is_async => true,
        None => return refuse(signature, "take `&mut self` to write, or `&self` to read"),
    };
    if internal && !writes {
        return refuse(
            signature,
            "an `#[internal]` method needs `&mut self`: nobody would see what it reads",
        );
    }
    let attributes = |name| function.attrs.iter().filter(|it| it.path().is_ident(name)).cloned().collect();
    let mut method = ParsedMethod {
        name: signature.ident.clone(),
        docs: attributes("doc"),
        conditions: attributes("cfg"),
        writes,
        internal,
        takes_context: is_async,
        is_async,
        fingerprint: fingerprint::of_method(function, internal),
        arguments: Vec::new(),
        outcome: None,
        returns: returns(&signature.output, writes)?,
    };
    for (index, input) in signature.inputs.iter().enumerate().skip(1) {
        if let FnArg::Typed(input) = input {
            argument(&mut method, index, &input.pat, &input.ty)?;
        }
    }
    if is_async && method.returns.is_later {
        return refuse(&signature.output, "an `async` method replies when it ends; return the value itself");
    }
    Ok(method)
}

fn takes_coroutine(signature: &Signature) -> bool {
    matches!(signature.inputs.first(), Some(FnArg::Typed(first)) if type_arguments(&first.ty, "Coroutine").is_some())
}

fn argument(method: &mut ParsedMethod, index: usize, pattern: &Pat, ty: &Type) -> Result<()> {
    if method.outcome.is_some() {
        return refuse(ty, "a callback's `Outcome` must be its last argument");
    }
    match ty {
        Type::Reference(reference) if type_arguments(&reference.elem, "Context").is_some() => {
            if method.is_async {
                return refuse(ty, "an `async` method gets its context from `Coroutine::with`");
            }
            if index != 1 {
                return refuse(ty, "the context goes right after `self`");
            }
            if reference.mutability.is_some() && !method.writes {
                return refuse(
                    ty,
                    "a read can only look at its context; take `&Context<Self>`, or `&mut self`",
                );
            }
            method.takes_context = true;
        }
        _ if type_arguments(ty, "Context").is_some_and(|it| it.len() == 1) => {
            return refuse(ty, "take the context as `&mut Context<Self>`");
        }
        _ if type_arguments(ty, "Outcome").is_some_and(|it| !it.is_empty()) => {
            if !method.internal {
                return refuse(ty, "a method that takes an `Outcome` is a callback; mark it `#[internal]`");
            }
            method.outcome = Some(ty.clone());
        }
        _ => {
            require_owned(ty)?;
            let Pat::Ident(name) = pattern else {
                return refuse(pattern, "arguments travel by name; give this one a plain name");
            };
            method.arguments.push((name.ident.clone(), ty.clone()));
        }
    }
    Ok(())
}

fn returns(output: &ReturnType, writes: bool) -> Result<Returns> {
    let ReturnType::Type(_, ty) = output else {
        return Ok(Returns { value: parse_quote!(()), error: None, is_later: false });
    };
    require_owned(ty)?;
    let (value, error) = match type_arguments(ty, "Result").as_deref() {
        None => (&**ty, None),
        Some([value, error]) => (*value, Some((*error).clone())),
        Some(_) => {
            return refuse(
                ty,
                "write both types, as in `Result<u64, MyError>`; the error travels to the caller",
            );
        }
    };
    let is_later = type_arguments(value, "Later").is_some();
    if is_later && !writes {
        return refuse(value, "a read answers at once; take `&mut self` to reply later");
    }
    Ok(Returns { value: value.clone(), error, is_later })
}

fn require_owned(ty: &Type) -> Result<()> {
    fn check(tokens: TokenStream, ty: &Type) -> Result<()> {
        tokens.into_iter().try_for_each(|token| match token {
            TokenTree::Punct(mark) if mark.as_char() == '&' => {
                refuse(ty, "this travels over the network; use an owned type, such as `String` for `&str`")
            }
            TokenTree::Ident(word) if word == "impl" => {
                refuse(ty, "an actor's method cannot be generic; name the type")
            }
            TokenTree::Group(group) => check(group.stream(), ty),
            _ => Ok(()),
        })
    }
    check(ty.to_token_stream(), ty)
}

/// The type's arguments, if its last name is `name`.
pub fn type_arguments<'a>(ty: &'a Type, name: &str) -> Option<Vec<&'a Type>> {
    let segment = match ty {
        Type::Group(group) => return type_arguments(&group.elem, name),
        Type::Path(path) => path.path.segments.last().filter(|segment| segment.ident == name)?,
        _ => return None,
    };
    let PathArguments::AngleBracketed(list) = &segment.arguments else { return Some(Vec::new()) };
    Some(
        list.args
            .iter()
            .filter_map(|it| if let GenericArgument::Type(ty) = it { Some(ty) } else { None })
            .collect(),
    )
}

fn snake_case(name: &Ident) -> String {
    let letters: Vec<char> = name.unraw().to_string().chars().collect();
    let mut snake = String::new();
    for (at, letter) in letters.iter().enumerate() {
        let ends_capitals = letters.get(at + 1).is_some_and(|next| next.is_lowercase());
        if at > 0 && letter.is_uppercase() && (!letters[at - 1].is_uppercase() || ends_capitals) {
            snake.push('_');
        }
        snake.extend(letter.to_lowercase());
    }
    snake
}
