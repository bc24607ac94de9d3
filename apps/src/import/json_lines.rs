//! Reads rows from JSON Lines.

use std::io::{BufRead, Read};

use serde::{Deserialize, de::IgnoredAny};
use serde_json::value::RawValue;

use super::{MAX_LINE_BYTES, NOT_UTF8, rows::InputRow};

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object")]
struct Line<'a> {
    #[serde(borrow)]
    key: &'a RawValue,
    #[serde(borrow)]
    arguments: Option<&'a RawValue>,
    /// Only for a better error.
    value: Option<IgnoredAny>,
}

/// `first` is the number of the first line.
pub(super) fn read(mut text: impl BufRead, first: u64, send: impl Fn(InputRow)) -> Result<(), String> {
    let mut line = Vec::new();
    for number in first.. {
        let mut read_one = || {
            line.clear();
            match text
                .by_ref()
                .take(MAX_LINE_BYTES)
                .read_until(b'\n', &mut line)
                .map_err(|it| it.to_string())?
            {
                0 => return Ok(false),
                bytes if bytes as u64 == MAX_LINE_BYTES => {
                    return Err(format!("it has over {MAX_LINE_BYTES} bytes"));
                }
                _ => {}
            }
            // Files that have been joined each bring their own byte-order mark.
            let line = str::from_utf8(&line).map_err(|_| NOT_UTF8)?.trim_start_matches('\u{feff}').trim();
            if !line.is_empty() {
                send(parse(number, line)?);
            }
            Ok::<_, String>(true)
        };
        if !read_one().map_err(|cause| format!("line {number}: {cause}"))? {
            break;
        }
    }
    Ok(())
}

fn parse(number: u64, line: &str) -> Result<InputRow, String> {
    const EXAMPLE: &str = r#"{"key": "a", "arguments": {"value": 1}}"#;
    let Line { key, arguments, value } = serde_json::from_str(line).map_err(|cause| {
        let cause = cause.to_string().replace("at line 1 column", "at column");
        format!("it is no row ({cause:.300}); write each on one line, like {EXAMPLE}")
    })?;
    if value.is_some() {
        return Err(format!(
            r#"it has "value", as an export has; put what the method takes under "arguments", like {EXAMPLE}"#
        ));
    }
    let is_integer = key.get().bytes().all(|byte| byte.is_ascii_digit());
    let key = if is_integer { Ok(key.get().to_owned()) } else { serde_json::from_str(key.get()) };
    let key = key.map_err(|_| "its key is neither a string nor a whole number")?;
    InputRow::new(number, key, arguments.map_or("{}", RawValue::get).to_owned())
}
