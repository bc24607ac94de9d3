//! One form for JSON, whatever its white space, its escapes and the order of its fields.
//!
//! Digests of it are stored, so it can never change. A number keeps its digits, so that none is rounded.

use std::collections::BTreeMap;

use momonga_base::codec;

/// `json` is valid, and of limited depth. `None` if it has a string that is no Unicode.
pub(super) fn form(mut json: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::with_capacity(json.len());
    write_value(&mut json, &mut out).map(|()| out)
}

fn write_value(rest: &mut &[u8], out: &mut Vec<u8>) -> Option<()> {
    if skip_past(rest, b'{') {
        let mut fields = BTreeMap::new();
        while !skip_past(rest, b'}') {
            let (name, mut content) = (read_string(rest)?, Vec::new());
            write_value(rest, &mut content)?;
            fields.insert(name, content);
        }
        out.push(b'{');
        for (name, content) in fields {
            codec::encode_into(&(b'"', name), out);
            out.extend_from_slice(&content);
        }
        out.push(b'}');
    } else if skip_past(rest, b'[') {
        out.push(b'[');
        while !skip_past(rest, b']') {
            write_value(rest, out)?;
        }
        out.push(b']');
    } else if rest.starts_with(b"\"") {
        codec::encode_into(&(b'"', read_string(rest)?), out);
    } else {
        let length = rest.iter().take_while(|byte| !is_separator(byte) && !b"]}".contains(byte)).count();
        out.extend_from_slice(rest.split_off(..length).filter(|word| !word.is_empty())?);
        out.push(b',');
    }
    Some(())
}

fn is_separator(byte: &u8) -> bool {
    b" \t\r\n,:".contains(byte)
}

/// Steps past any separators, and past `bracket` if that comes next.
fn skip_past(rest: &mut &[u8], bracket: u8) -> bool {
    *rest = &rest[rest.iter().take_while(|byte| is_separator(byte)).count()..];
    rest.strip_prefix(&[bracket]).map(|after| *rest = after).is_some()
}

fn read_string(rest: &mut &[u8]) -> Option<String> {
    let mut strings = serde_json::Deserializer::from_slice(rest).into_iter();
    let string = strings.next()?.ok()?;
    *rest = &rest[strings.byte_offset()..];
    Some(string)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_texts_have_one_form_only_if_they_mean_the_same() {
        let mut meanings = BTreeMap::new();
        for text in crate::fuzz::variants(r#"{"b": [1, 23, {"c": null, "": "x\"]"}, []], "a": "\u00e9"}"#) {
            let Ok(meaning) = serde_json::from_slice::<serde_json::Value>(&text) else { continue };
            assert_eq!(*meanings.entry(form(&text).unwrap()).or_insert(meaning.clone()), meaning);
        }
        assert!(meanings.len() > 100);
        assert_eq!(form(br#"{"a": "\ud800"}"#), None);
    }
}
