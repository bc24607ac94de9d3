//! The limits that users meet, and the checks of input against them.

use std::time::Duration;

use crate::error::{Error, ErrorCode, ErrorExt};

pub const DIRECTORY: &str = "_directory";
pub const MAX_NAME_BYTES: usize = 1024;
pub const MAX_JSON_BYTES: usize = 1 << 20;
pub const MAX_JSON_DEPTH: usize = 64;
/// The weight of the messages, effects and timers that one call asks for.
pub const MAX_TURN_BYTES: usize = 16 << 20;
pub const MIN_PERIOD_MILLIS: u64 = 10;
pub const MAX_MODULE_BYTES: usize = 16 << 20;
/// The memory of one sandboxed actor.
pub const MAX_MEMORY_BYTES: usize = 64 << 20;
/// For one turn of a sandboxed actor: about one for each instruction.
pub const MAX_FUEL: u64 = 250_000_000;
pub const MAX_SHARDS: u32 = 4096;
/// A split cannot be undone, so a size that lacks its unit must not lead to thousands.
pub const LEAST_SPLIT_BYTES: u64 = 1 << 20;
pub const MAX_PAGE: usize = 200;
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_TIMEOUT: Duration = Duration::from_secs(300);

pub fn check_name(what: &str, name: &str) -> Result<(), Error> {
    if (1..=MAX_NAME_BYTES).contains(&name.len()) {
        return Ok(());
    }
    Err(Error::bad_request(format!("the {what} has {} bytes; use 1 to {MAX_NAME_BYTES}", name.len())))
}

/// The directory is called only by the platform. Other reserved names are for the peers' own program.
pub fn check_service_name(name: &str) -> Result<(), Error> {
    if name == DIRECTORY { check_own_name(name) } else { check_name("service name", name) }
}

/// Checks the name of a service that is created or called from outside the peers' own program.
pub fn check_own_name(name: &str) -> Result<(), Error> {
    check_name("service name", name)?;
    if name.starts_with('_') {
        return Err(Error::bad_request(format!(
            "{name:?} is reserved; use a service name that does not start with `_`"
        )));
    }
    Ok(())
}

pub fn check_timeout(timeout: Duration) -> Result<(), Error> {
    if timeout.is_zero() || timeout > MAX_TIMEOUT {
        return Err(Error::bad_request(format!(
            "the timeout is {timeout:?}; use more than 0 and at most {MAX_TIMEOUT:?}"
        )));
    }
    Ok(())
}

pub fn too_large(what: &str, limit: usize) -> Error {
    Error::new(
        ErrorCode::TooLarge,
        format!("{what} is over the limit of {limit} bytes; split the data over several keys"),
    )
}

pub fn check_module_size(bytes: usize) -> Result<(), Error> {
    if bytes <= MAX_MODULE_BYTES {
        return Ok(());
    }
    let detail = format!(
        "the module is over the limit of {MAX_MODULE_BYTES} bytes; build it for release, without debugging information"
    );
    Err(Error::new(ErrorCode::TooLarge, detail))
}

/// Checks JSON that an actor or a worker has made.
pub fn check_output(what: &str, json: &[u8]) -> Result<(), Error> {
    if json.len() > MAX_JSON_BYTES {
        return Err(too_large(what, MAX_JSON_BYTES));
    }
    if is_too_deep(json) {
        return Err(Error::new(
            ErrorCode::TooLarge,
            format!("{what} is nested over {MAX_JSON_DEPTH} deep; flatten it"),
        ));
    }
    Ok(())
}

/// Drops a byte-order mark and outer white space.
pub fn trim_json(text: &[u8]) -> &[u8] {
    text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii()
}

/// The same, and reads nothing at all as an empty object.
pub fn tidy_json(text: &[u8]) -> &[u8] {
    match trim_json(text) {
        b"" => b"{}",
        text => text,
    }
}

/// Checks what is published to a topic.
pub fn check_message(json: &[u8]) -> Result<(), Error> {
    check_output("the message", json)?;
    serde_json::from_slice::<&serde_json::value::RawValue>(json).map(drop).map_err(|cause| {
        Error::bad_request(format!(
            r#"the message is not valid JSON ({cause}); send UTF-8 JSON, such as "hello" with its quotes"#
        ))
    })
}

/// Checks that `text` is a JSON object within the limits.
pub fn check_arguments(text: &[u8]) -> Result<(), Error> {
    const EXAMPLE: &str = r#"send UTF-8 JSON with the arguments by name, such as {"amount": 1}"#;
    if text.len() > MAX_JSON_BYTES {
        return Err(too_large("the JSON of the arguments", MAX_JSON_BYTES));
    }
    if is_too_deep(text) {
        return Err(Error::bad_request(format!(
            "the arguments are nested over {MAX_JSON_DEPTH} deep; flatten them"
        )));
    }
    if let Err(cause) = serde_json::from_slice::<&serde_json::value::RawValue>(text) {
        return Err(Error::bad_request(format!("the arguments are not valid JSON ({cause}); {EXAMPLE}")));
    }
    if !text.starts_with(b"{") {
        return Err(Error::bad_request(format!("the arguments are not a JSON object; {EXAMPLE}")));
    }
    Ok(())
}

/// The same for text that is known to be valid JSON, which then need not be parsed.
pub fn check_valid_arguments(json: &[u8]) -> Result<(), Error> {
    let is_fit = json.starts_with(b"{") && json.len() <= MAX_JSON_BYTES && !is_too_deep(json);
    if is_fit { Ok(()) } else { check_arguments(json) }
}

fn is_too_deep(json: &[u8]) -> bool {
    if json.len() <= MAX_JSON_DEPTH {
        return false;
    }
    // Counting is many times faster than following strings, and nearly always settles it.
    let opened =
        |part: &[u8]| usize::from(part.iter().map(|byte| u8::from(matches!(byte, b'{' | b'['))).sum::<u8>());
    json.chunks(128).map(opened).sum::<usize>() > MAX_JSON_DEPTH && depth(json) > MAX_JSON_DEPTH
}

fn depth(json: &[u8]) -> usize {
    let (mut depth, mut deepest, mut in_string) = (0_usize, 0, false);
    let mut bytes = json.iter();
    while let Some(byte) = bytes.next() {
        match (byte, in_string) {
            (b'"', _) => in_string = !in_string,
            (b'\\', true) => _ = bytes.next(),
            (b'{' | b'[', false) => {
                depth += 1;
                deepest = deepest.max(depth);
            }
            (b'}' | b']', false) => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn code(text: &str) -> Option<ErrorCode> {
        check_arguments(tidy_json(text.as_bytes())).err().map(|error| error.code())
    }

    #[test]
    fn arguments_as_people_save_them_are_accepted() {
        for text in ["", " \r\n", "\u{feff}", "\u{feff} {\"a\": 1}\r\n"] {
            assert_eq!(code(text), None, "{text:?}");
        }
        for text in ["{", "[1]", "5", "{} {}", "{'a': 1}"] {
            assert_eq!(code(text), Some(ErrorCode::BadRequest), "{text:?}");
        }
    }

    #[test]
    fn each_limit_is_exact() {
        let nested = |depth: usize| format!("{{\"a\":{}{}}}", "[".repeat(depth - 1), "]".repeat(depth - 1));
        assert_eq!((code(&nested(64)), code(&nested(65))), (None, Some(ErrorCode::BadRequest)));
        let sized = |bytes: usize| format!("{{\"a\":\"{}\"}}", "[".repeat(bytes - 8));
        assert_eq!((code(&sized(1 << 20)), code(&sized((1 << 20) + 1))), (None, Some(ErrorCode::TooLarge)));
        assert!(
            check_name("key", &"k".repeat(1024)).is_ok() && check_name("key", &"k".repeat(1025)).is_err()
        );
    }

    #[test]
    fn brackets_in_strings_are_not_nesting() {
        assert_eq!(depth(br#"{"a": "\"[[[\\", "b": [1]}"#), 2);
    }
}
