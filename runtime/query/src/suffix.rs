//! The suffixes by which texts are found (Banno and Shudo, "Skip Suffix Array").
//!
//! A text contains a word just if one of its suffixes begins with that word. For phrases, suffixes begin only at words,
//! and each word ends with a space. Suffixes are stored, so all this is part of the format.

use std::collections::BTreeSet;

use crate::{filter::Test, index::IndexKind, text};

/// Longer ones are cut, so a longer word finds some texts that then fail its test.
const MAX_SUFFIX_BYTES: usize = 48;
/// No suffix has it, or begins with anything less.
pub const SUFFIX_END: char = '\u{1}';

pub fn suffixes(kind: IndexKind, text: &str) -> BTreeSet<String> {
    let (folded, is_phrase) = (text::fold(text), kind == IndexKind::Phrase);
    let text = if is_phrase { joined(&text::words(&folded)) } else { folded };
    let starts = text.char_indices().map(|(start, _)| start);
    starts
        .filter(|start| !is_phrase || *start == 0 || text[..*start].ends_with(' '))
        .map(|start| cut(&text[start..]))
        .collect()
}

impl Test {
    /// If it holds for a text, some suffix of that begins with this.
    pub fn suffix_start(&self) -> Option<String> {
        match self {
            Self::Contains(part) if !part.is_empty() => Some(cut(part)),
            Self::Phrase(words) => Some(cut(&joined(words))),
            _ => None,
        }
    }
}

fn joined(words: &[impl AsRef<str>]) -> String {
    words.iter().flat_map(|word| [word.as_ref(), " "]).collect()
}

fn cut(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_SUFFIX_BYTES)].replace(['\0', SUFFIX_END], "\u{2}")
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::{filter::Filter, scalar::Scalar};

    #[test]
    fn the_suffixes_of_a_phrase_begin_at_words() {
        assert!(suffixes(IndexKind::Substring, "Foo").iter().eq(["foo", "o", "oo"]));
        assert!(suffixes(IndexKind::Phrase, "A red-hot").iter().eq(["a red hot ", "hot ", "red hot "]));
    }

    #[test]
    fn whatever_a_test_holds_for_has_a_suffix_for_it() {
        let (mut rng, mut matches) = (fastrand::Rng::with_seed(0), 0);
        let pieces = ["a", "B", " ", "ß", "e\u{301}", "東", "\0", "\u{1}", "-", "ﷺ", "Σ", "🙂"];
        for _ in 0..2000 {
            let text = Vec::from_iter((0..rng.usize(1..60)).map(|_| pieces[rng.usize(..pieces.len())]));
            let start = rng.usize(..text.len());
            let (part, text) = (text[start..=rng.usize(start..text.len())].concat(), text.concat());
            for (operator, kind) in [("$contains", IndexKind::Substring), ("$phrase", IndexKind::Phrase)] {
                let filter =
                    Filter::parse(json!({"f": {operator: part}}).as_object().unwrap()).unwrap_or_default();
                for condition in filter.0.iter().filter(|it| it.test.holds_for_one(&Scalar::of_text(&text))) {
                    let start = condition.test.suffix_start().unwrap();
                    assert!(
                        suffixes(kind, &text).iter().any(|it| it.starts_with(&start)),
                        "{part:?} in {text:?}"
                    );
                    matches += 1;
                }
            }
        }
        assert!(matches > 2500, "{matches}");
    }
}
