//! Writes an actor's table of methods and its typed reference.

use proc_macro2::{Group, Span, TokenStream, TokenTree};
use quote::{ToTokens, format_ident, quote, quote_spanned};
use syn::{Ident, Type, ext::IdentExt, spanned::Spanned};

use crate::parse::{ParsedActor, ParsedMethod, Returns, type_arguments};

pub fn actor(actor: &ParsedActor) -> TokenStream {
    let ParsedActor { ty, name, kind, version, .. } = actor;
    let reference = format_ident!("{name}Ref");
    let doc = format!("Makes calls to one `{name}`.");
    let registrations = actor.methods.iter().map(|method| registration(actor, method));
    let reference_methods = |internal| {
        actor.methods.iter().filter(move |it| it.internal == internal).map(|it| reference_method(actor, it))
    };
    let (public, internal) = (reference_methods(false), reference_methods(true));
    let upgrades =
        actor.upgrades.iter().map(|old| quote_spanned!(old.span()=> description.upgrades::<#old>();));
    let counts_writes = actor.counts_writes.then(|| quote!(description.counts_writes();));
    let checks = actor.upgrades.iter().map(|old| {
        quote_spanned! {old.span()=>
            const _: () = assert!(
                <#old as ::momonga::Actor>::VERSION < #version && ::momonga::__private::same(<#old as ::momonga::Actor>::KIND, #kind),
                "the actor that is upgraded must have the same kind, and a lower version",
            );
        }
    });
    quote! {
        #[doc = #doc]
        #[derive(Clone, Debug)]
        pub struct #reference<V = ::momonga::Client>(::momonga::__private::Target<V>);

        // A program need not call every method of its own actors.
        #[allow(unused, private_interfaces, clippy::too_many_arguments)]
        const _: () = {
            impl<V: ::core::clone::Clone> #reference<V> { #(#public)* }
            impl #reference<::momonga::Myself> { #(#internal)* }
        };
        #(#checks)*

        impl ::momonga::Actor for #ty {
            const KIND: &'static str = #kind;
            const VERSION: u32 = #version;
            type Ref<V> = #reference<V>;

            fn reference<V>(target: ::momonga::__private::Target<V>) -> #reference<V> {
                #reference(target)
            }

            fn describe(description: &mut ::momonga::__private::Description<Self>) {
                #(#registrations)*
                #(#upgrades)*
                #counts_writes
            }
        }
    }
}

/// Writes out `Self` in a type, since outside the actor's own `impl` it would mean something else.
fn without_self(actor: &ParsedActor, ty: &Type) -> TokenStream {
    fn replace(tokens: TokenStream, own: &Type) -> TokenStream {
        let replace_one = |token| match token {
            TokenTree::Ident(word) if word == "Self" => own.to_token_stream(),
            TokenTree::Group(group) => {
                Group::new(group.delimiter(), replace(group.stream(), own)).into_token_stream()
            }
            other => other.into(),
        };
        tokens.into_iter().flat_map(replace_one).collect()
    }
    replace(ty.to_token_stream(), &actor.ty)
}

fn arguments_struct(actor: &ParsedActor, method: &ParsedMethod, derive: &str) -> TokenStream {
    let derive = format_ident!("{derive}");
    let fields = method.arguments.iter().map(|(name, ty)| {
        let ty = without_self(actor, ty);
        quote!(#name: #ty)
    });
    quote! {
        #[derive(::momonga::__private::serde::#derive)]
        #[serde(crate = "::momonga::__private::serde", deny_unknown_fields)]
        struct __Arguments { #(#fields),* }
    }
}

/// Adds the method to the actor's description, from which members run it.
fn registration(actor: &ParsedActor, method: &ParsedMethod) -> TokenStream {
    let ParsedMethod { name, conditions, writes, internal, takes_context, fingerprint, .. } = method;
    let text = name.unraw().to_string();
    let definition = arguments_struct(actor, method, "Deserialize");
    let texts = method.arguments.iter().map(|(name, _)| name.unraw().to_string());
    let body = body(method);
    quote! {
        #(#conditions)*
        {
            #definition
            description.method(
                ::momonga::__private::Signature {
                    name: #text,
                    writes: #writes,
                    internal: #internal,
                    takes_context: #takes_context,
                    arguments: &[#(#texts),*],
                    #[cfg(not(target_family = "wasm"))]
                    fingerprint: #fingerprint,
                },
                ::momonga::__private::fits::<__Arguments>,
                ::momonga::__private::MethodBody::#body,
            );
        }
    }
}

/// A variant of `MethodBody`, with a closure that decodes the arguments, runs the method and encodes its result.
fn body(method: &ParsedMethod) -> TokenStream {
    let name = &method.name;
    let text = name.unraw().to_string();
    let names: Vec<_> = method.arguments.iter().map(|(name, _)| name).collect();
    // Hidden from the user's own names.
    let [state, context, input, result] =
        ["state", "context", "input", "result"].map(|it| Ident::new(it, Span::mixed_site()));
    let outcome = method.outcome.as_ref().map(|_| Ident::new("outcome", Span::mixed_site()));
    let passed = (method.takes_context && !method.is_async).then_some(&context).into_iter();
    let passed = passed.chain(names.iter().copied()).chain(&outcome);
    let outcome = outcome.iter();
    let decode = quote! {
        let __Arguments { #(#names),* } = #input.arguments(#text)?;
        #(let #outcome = ::momonga::__private::outcome(#input)?;)*
    };
    let encode = encode_result(&method.returns, &result);
    if method.is_async {
        quote! {
            Async(|#state, #input| {
                #decode
                ::core::result::Result::Ok(::std::boxed::Box::pin(async move {
                    let #result = Self::#name(#state, #(#passed),*).await;
                    #encode
                }))
            })
        }
    } else {
        quote! {
            Plain(|#state, #context, #input| {
                #decode
                let #result = Self::#name(#state, #(#passed),*);
                #encode
            })
        }
    }
}

/// Turns the variable `result` into an error, a reply, or the id of a later reply.
fn encode_result(returns: &Returns, result: &Ident) -> TokenStream {
    let unwrap = returns
        .error
        .as_ref()
        .map(|ty| quote_spanned!(ty.span()=> let #result = ::momonga::__private::refusal(#result)?;));
    let value = &returns.value;
    let finish = match &returns.error {
        Some(error) if returns.is_later => {
            quote_spanned!(value.span()=> ::momonga::__private::later::<_, #error>(#result))
        }
        None if returns.is_later => quote_spanned!(value.span()=> ::momonga::__private::later(#result)),
        _ => quote_spanned! {value.span()=>
            <#value as ::momonga::__private::WriteResultAndLaterOutNotByAnAlias<_>>::check();
            ::momonga::__private::reply(&#result)
        },
    };
    quote!(#unwrap #finish)
}

/// The method as callers see it, on the typed reference.
fn reference_method(actor: &ParsedActor, method: &ParsedMethod) -> TokenStream {
    let ParsedMethod { name, docs, conditions, writes, returns, .. } = method;
    let text = name.unraw().to_string();
    let definition = arguments_struct(actor, method, "Serialize");
    let (parameters, fields): (Vec<_>, Vec<_>) = (method.arguments.iter())
        .map(|(name, ty)| match (type_arguments(ty, "String"), without_self(actor, ty)) {
            (Some(_), ty) => (quote!(#name: impl ::core::convert::Into<#ty>), quote!(#name: #name.into())),
            (None, ty) => (quote!(#name: #ty), quote!(#name)),
        })
        .unzip();
    let arguments = quote!(&__Arguments { #(#fields),* });
    let via = if method.internal { quote!(::momonga::Myself) } else { quote!(V) };
    let (output, body) = if let Some(outcome) = &method.outcome {
        let outcome = without_self(actor, outcome);
        (quote!(::momonga::Callback<#outcome>), quote!(self.0.callback(#text, #arguments)))
    } else {
        let value = without_self(actor, &returns.value);
        let (value, error) = match &returns.error {
            _ if returns.is_later => {
                let later = quote!(<#value as ::momonga::__private::LaterTypes>);
                (quote!(#later::Value), quote!(#later::Error))
            }
            Some(error) => (value, without_self(actor, error)),
            None => (value, quote!(::momonga::Never)),
        };
        (quote!(::momonga::Call<#value, #error, #via>), quote!(self.0.call(#text, #writes, #arguments)))
    };
    let fallback = docs.is_empty().then(|| format!("Calls `{text}`.")).into_iter();
    let visibility = if method.internal { quote!(pub(crate)) } else { quote!(pub) };
    quote! {
        #(#docs)* #(#[doc = #fallback])* #(#conditions)*
        #visibility fn #name(&self, #(#parameters),*) -> #output {
            #definition
            #body
        }
    }
}
