//! What an index is over.

use std::fmt;

use serde::{Deserialize, Serialize};

/// For one service.
pub const MAX_INDEXES: usize = 16;
pub const MAX_NAME_BYTES: usize = 64;
const MAX_PATH_BYTES: usize = 256;
const MAX_METHOD_BYTES: usize = 1024;

/// An index over what one read method of a service's actors returns.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Index {
    /// What queries call it.
    pub name: String,
    /// A method that only reads, and needs no arguments.
    pub method: String,
    /// The part of the method's result to take, such as `address.city` or `lines.0`. Without it, all is taken.
    pub path: Option<String>,
    /// Which values it takes, and so what queries can ask of it.
    pub kind: IndexKind,
}

/// Which values an [`Index`] takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IndexKind {
    /// Null, booleans, numbers and strings, to compare, sort by and add up.
    #[default]
    Value,
    /// An array of strings.
    Tags,
    /// A text, to find by any part of it.
    Substring,
    /// A text, to find by words in a row.
    Phrase,
}

impl Index {
    /// Of the kind [`IndexKind::Value`], over all that the method returns.
    pub fn new(name: impl Into<String>, method: impl Into<String>) -> Self {
        Self { name: name.into(), method: method.into(), path: None, kind: IndexKind::Value }
    }

    /// Sets [`Self::path`].
    #[must_use]
    pub fn with_path(self, path: impl Into<String>) -> Self {
        Self { path: Some(path.into()), ..self }
    }

    /// Sets [`Self::kind`].
    #[must_use]
    pub fn with_kind(self, kind: IndexKind) -> Self {
        Self { kind, ..self }
    }
}

/// As in JSON and on the command line.
impl fmt::Display for IndexKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

/// Whether an index of this kind is searched by suffixes.
pub fn is_text(kind: IndexKind) -> bool {
    matches!(kind, IndexKind::Substring | IndexKind::Phrase)
}

/// Returns it without stray spaces.
pub fn check_index(Index { name, method, path, kind }: Index) -> Result<Index, String> {
    let (name, method) = (name.trim(), method.trim());
    let path = path.as_deref().map(str::trim).filter(|path| !path.is_empty());
    if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Err(format!("the index's name has {} bytes; use 1 to {MAX_NAME_BYTES}", name.len()));
    }
    if name.starts_with(['-', '$']) {
        return Err(format!("a query could not name the index {name:?}; begin it with neither - nor $"));
    }
    if !(1..=MAX_METHOD_BYTES).contains(&method.len()) {
        return Err("the index needs the name of a method that only reads, such as `get`".to_owned());
    }
    if path.is_some_and(|path| path.len() > MAX_PATH_BYTES || path.split('.').any(str::is_empty)) {
        return Err(format!(
            "the path is not one; join names by single dots, such as value.status, in up to {MAX_PATH_BYTES} bytes"
        ));
    }
    Ok(Index { name: name.to_owned(), method: method.to_owned(), path: path.map(str::to_owned), kind })
}
