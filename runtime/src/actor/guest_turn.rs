//! One run of a method as a WebAssembly actor sees it. It has the methods of the model's `Turn`, which a native
//! actor gets, so that one `Context` serves both.

use std::{cell::OnceCell, sync::Arc};

use momonga_guest as peer;
use momonga_guest::InputPart;
use momonga_model::{Error, Group, action::ActorAction, method::to_json};

/// Asks the peer for each thing only when it is wanted.
#[derive(Default)]
pub(super) struct Turn {
    service: OnceCell<Arc<str>>,
    key: OnceCell<String>,
    /// From an action that could not be encoded. It fails the call once the method ends.
    pub first_error: Option<Error>,
}

impl Turn {
    pub fn service(&self) -> &Arc<str> {
        self.service.get_or_init(|| text(peer::input(InputPart::Service)).into())
    }

    pub fn key(&self) -> &str {
        self.key.get_or_init(|| text(peer::input(InputPart::Key)))
    }

    pub fn unix_millis(&self) -> u64 {
        peer::now()
    }

    pub fn serial(&self) -> u64 {
        peer::turn()
    }

    pub fn draw(&mut self) -> u128 {
        peer::draw()
    }

    pub fn new_group(&mut self) -> Group {
        text(peer::new_group()).parse().expect("the peer makes sound groups")
    }

    pub fn act(&mut self, action: Result<ActorAction, Error>) {
        match action {
            Ok(action) => peer::act(&to_json(&action)),
            Err(error) => _ = self.first_error.get_or_insert(error),
        }
    }
}

fn text(bytes: Vec<u8>) -> String {
    String::from_utf8(bytes).expect("the peer hands over UTF-8")
}
