//! What one index holds of one actor.
//!
//! Every member must leave out the same values, so these limits are part of the stored format.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    index::{Index, IndexKind},
    path,
    scalar::Scalar,
};

const MAX_STRING_BYTES: usize = 1024;
const MAX_TAGS: usize = 100;
const MAX_TAG_BYTES: usize = 256;
const MAX_TEXT_BYTES: usize = 4096;
/// No value that fits can take more, so none beyond it is parsed.
const MAX_JSON_BYTES: usize = 256 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Field {
    /// Its method has failed, or its value does not fit. No condition holds for it.
    LeftOut,
    Value(Scalar),
    /// In order, and each once.
    Tags(Vec<Scalar>),
    Text(Scalar),
}

impl Field {
    /// Takes it from what the index's method has returned, or says why it is left out.
    pub fn of(index: &Index, returned: &[u8]) -> Result<Self, String> {
        let json = str::from_utf8(returned).map_err(|_| "its method did not return JSON")?;
        let json = match &index.path {
            Some(path) => path::find(json, path).ok_or_else(|| nothing_at(path, json))?,
            None => json,
        };
        let parsed =
            Some(json).filter(|json| json.len() <= MAX_JSON_BYTES).map(serde_json::from_str::<Value>);
        let value = parsed.and_then(Result::ok).ok_or("its value is too large")?;
        let string = |value: &Value, max_bytes| {
            value.as_str().filter(|text| text.len() <= max_bytes).map(Scalar::of_text)
        };
        let (field, takes) = match (index.kind, &value) {
            (IndexKind::Value, Value::String(_)) => {
                (string(&value, MAX_STRING_BYTES).map(Self::Value), "strings of up to 1024 bytes")
            }
            (IndexKind::Value, _) => {
                (Scalar::of_json(&value).map(Self::Value), "null, booleans, numbers and strings")
            }
            (IndexKind::Tags, _) => {
                let tags = value.as_array().filter(|tags| tags.len() <= MAX_TAGS);
                let tags = tags.and_then(|tags| tags.iter().map(|tag| string(tag, MAX_TAG_BYTES)).collect());
                (tags.map(Self::of_tags), "arrays of up to 100 strings, each of up to 256 bytes")
            }
            (IndexKind::Substring | IndexKind::Phrase, _) => {
                (string(&value, MAX_TEXT_BYTES).map(Self::Text), "strings of up to 4096 bytes")
            }
        };
        field.ok_or_else(|| format!("its value is {}, and this index takes {takes}", describe(&value)))
    }

    fn of_tags(mut tags: Vec<Scalar>) -> Self {
        tags.sort();
        tags.dedup();
        Self::Tags(tags)
    }

    /// What conditions are tested on.
    pub fn scalars(&self) -> &[Scalar] {
        match self {
            Self::LeftOut => &[],
            Self::Value(scalar) | Self::Text(scalar) => std::slice::from_ref(scalar),
            Self::Tags(tags) => tags,
        }
    }

    /// What its actor can be looked up by.
    pub fn entries(&self) -> &[Scalar] {
        if let Self::Text(_) = self { &[] } else { self.scalars() }
    }

    pub fn to_json(&self) -> Option<Value> {
        match self {
            Self::LeftOut => None,
            Self::Value(scalar) | Self::Text(scalar) => Some(scalar.to_json()),
            Self::Tags(tags) => Some(tags.iter().map(Scalar::to_json).collect()),
        }
    }
}

/// The path most often lacks its first name, as `value` is for `kv`.
fn nothing_at(path: &str, json: &str) -> String {
    let begins = &json[..json.floor_char_boundary(60)];
    format!("it has nothing at {path:?} in {begins}{}", if begins.len() < json.len() { "…" } else { "" })
}

fn describe(value: &Value) -> String {
    match value {
        Value::Null => "null".to_owned(),
        Value::Bool(_) => "a boolean".to_owned(),
        Value::Number(_) => "a number".to_owned(),
        Value::String(text) => format!("a string of {} bytes", text.len()),
        Value::Array(elements) => format!("an array of {} elements", elements.len()),
        Value::Object(_) => "an object".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn field(kind: IndexKind, value: Value) -> Result<Option<Value>, String> {
        let index = Index::new("i", "get").with_path("a").with_kind(kind);
        Field::of(&index, json!({"a": value}).to_string().as_bytes()).map(|field| field.to_json())
    }

    #[test]
    fn each_limit_is_exact_and_named() {
        let text = |bytes| Value::from("x".repeat(bytes));
        let tags = |count| Value::from_iter((0..count).map(|tag| format!("{tag:03}")));
        for (kind, limit, value) in [
            (IndexKind::Value, MAX_STRING_BYTES, &text as &dyn Fn(usize) -> Value),
            (IndexKind::Phrase, MAX_TEXT_BYTES, &text),
            (IndexKind::Tags, MAX_TAGS, &tags),
            (IndexKind::Tags, MAX_TAG_BYTES, &|bytes| json!([text(bytes)])),
        ] {
            assert_eq!(field(kind, value(limit)), Ok(Some(value(limit))));
            assert!(field(kind, value(limit + 1)).unwrap_err().contains(&format!("up to {limit} ")));
        }
    }

    #[test]
    fn a_value_of_another_shape_is_left_out() {
        assert_eq!(field(IndexKind::Tags, json!(["b", "a", "b"])), Ok(Some(json!(["a", "b"]))));
        for (kind, value) in [
            (IndexKind::Value, json!([])),
            (IndexKind::Tags, json!([1])),
            (IndexKind::Substring, json!(null)),
        ] {
            assert!(field(kind, value).is_err());
        }
    }
}
