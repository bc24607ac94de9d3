//! Compares texts without regard to letter case or Unicode normal form.

use unicode_normalization::UnicodeNormalization;
use unicode_segmentation::UnicodeSegmentation;

pub(crate) fn fold(text: &str) -> String {
    if text.is_ascii() {
        return text.to_ascii_lowercase();
    }
    // The way through upper case makes "ß" and "ss" alike, and both forms of sigma.
    let lower = text.nfkd().flat_map(char::to_lowercase);
    lower.flat_map(char::to_uppercase).flat_map(char::to_lowercase).nfkc().collect()
}

/// By Unicode's rules (UAX #29). In scripts that are written without spaces, most characters count as words.
pub(crate) fn words(folded: &str) -> Vec<&str> {
    folded.unicode_words().collect()
}
