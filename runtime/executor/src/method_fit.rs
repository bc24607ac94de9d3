//! How this program's methods compare with those that the log names.

use std::sync::Arc;

use compact_str::CompactString;
use momonga_model::{
    Error, ErrorCode,
    code::{Code, Method},
    error::ErrorExt,
    provenance::MethodList,
};

/// By default, as in format 1, the log names none, and the program's are taken as they are.
#[derive(Default)]
pub(crate) struct MethodFit {
    logged: Option<Arc<MethodList>>,
    /// Named by the log, and missing or different here.
    changed: Vec<CompactString>,
    /// Here, but not named by the log. To call one would rewrite the calls that were refused.
    hidden: Vec<CompactString>,
}

impl MethodFit {
    pub fn new(logged: Arc<MethodList>, code: &Code) -> Self {
        let own = MethodList::of(logged.version, code);
        let changed = own.changes(&logged).cloned().collect();
        let hidden = own.fingerprints.into_keys().filter(|name| !logged.fingerprints.contains_key(name));
        Self { changed, hidden: hidden.collect(), logged: Some(logged) }
    }

    pub fn logged(&self) -> Option<&Arc<MethodList>> {
        self.logged.as_ref()
    }

    pub fn changed(&self) -> &[CompactString] {
        &self.changed
    }

    /// `from_itself` admits the internal methods.
    #[inline]
    pub fn find<'a>(&self, code: &'a Code, name: &str, from_itself: bool) -> Result<&'a Method, Error> {
        let method = code.method(name, from_itself)?;
        if self.hidden.contains(&method.name) {
            let detail = format!(
                "the actor has no method {name:?} yet; it can be called once most of the members run a program that has it"
            );
            return Err(Error::new(ErrorCode::UnknownMethod, detail));
        }
        Ok(method)
    }
}
