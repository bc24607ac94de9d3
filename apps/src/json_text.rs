//! Lays out users' JSON without parsing it, so that no number is rounded and no field moved.

use std::fmt::Write;

pub(crate) fn on_one_line(json: &str) -> String {
    lay_out(json, false)
}

pub(crate) fn indented(json: &str) -> String {
    lay_out(json, true)
}

/// It escapes what JSON allows in a string, and what a terminal or a reader of lines would act on.
fn lay_out(json: &str, is_indented: bool) -> String {
    let (mut text, mut depth, mut in_string) = (String::with_capacity(json.len()), 0_usize, false);
    let (mut characters, mut before) = (json.chars(), ' ');
    while let Some(character) = characters.next() {
        if in_string {
            match character {
                '\\' => text.extend([character].into_iter().chain(characters.next())),
                '\u{7f}'..='\u{9f}' | '\u{2028}' | '\u{2029}' => {
                    _ = write!(text, "\\u{:04x}", character as u32)
                }
                _ => text.push(character),
            }
            in_string = character != '"';
        } else if !character.is_ascii_whitespace() {
            let (has_opened, closes) = (matches!(before, '{' | '['), matches!(character, '}' | ']'));
            depth = (depth + usize::from(has_opened)).saturating_sub(usize::from(closes));
            if is_indented && (before == ',' || has_opened != closes) {
                _ = write!(text, "\n{:1$}", "", 2 * depth);
            }
            text.push(character);
            text.extend((is_indented && character == ':').then_some(' '));
            (before, in_string) = (character, character == '"');
        }
    }
    text
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_space_between_values_changes() {
        let json = "{ \"a \\\" {\":\r\n[1.10, {} ],\"b\": \"\u{2028}\u{9b}\"}";
        assert_eq!(super::on_one_line(json), r#"{"a \" {":[1.10,{}],"b":"\u2028\u009b"}"#);
        assert_eq!(
            super::indented(r#"{"a":[1,[]],"b":2}"#),
            "{\n  \"a\": [\n    1,\n    []\n  ],\n  \"b\": 2\n}"
        );
    }
}
