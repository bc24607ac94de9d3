//! One kind of actor in several variants, all of one version. Each line that it keeps shows the code that wrote it.

use momonga::Kinds;
use serde::{Deserialize, Serialize};

pub(super) const KIND: &str = "journal";

/// The id of a call, and the effect that it had.
pub(super) type Line = (u64, u8);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Contents {
    pub lines: Vec<Line>,
    /// The lines that another journal has sent.
    pub received: Vec<Line>,
}

/// `write` has the literal in its own text, and so in its fingerprint. No fingerprint covers `helper`.
macro_rules! variant {
    ($name:ident, write: $write:tt, helper: $helper:tt, fields: { $($field:tt)* }, methods: { $($method:tt)* }) => {
        mod $name {
            use momonga::Context;

            use super::*;

            fn helper() -> u8 {
                $helper
            }

            #[derive(Default, Serialize, Deserialize)]
            pub(super) struct Journal {
                contents: Contents,
                $($field)*
            }

            #[momonga::actor]
            impl Journal {
                /// Returns the number of lines, and the effect.
                pub fn write(&mut self, context: &mut Context<Self>, id: u64, copy_to: String) -> (usize, u8) {
                    let line = (id, $write + helper());
                    self.contents.lines.push(line);
                    context.send(context.actor(copy_to).receive(line));
                    (self.contents.lines.len(), line.1)
                }

                /// Its outcome shows in the state alone.
                pub fn note(&mut self, id: u64) {
                    self.contents.lines.push((id, helper()));
                }

                pub fn receive(&mut self, line: Line) {
                    self.contents.received.push(line);
                }

                pub fn read(&self) -> Contents {
                    self.contents.clone()
                }

                $($method)*
            }
        }
    };
}

variant!(first, write: 1, helper: 10, fields: {}, methods: {});
variant!(changed_method, write: 2, helper: 10, fields: {}, methods: {});
variant!(changed_helper, write: 1, helper: 20, fields: {}, methods: {});
variant!(added_method, write: 1, helper: 10, fields: { #[serde(default)] stamps: u64, }, methods: {
    pub fn stamp(&mut self, id: u64) -> (usize, u8) {
        self.stamps += 1;
        self.contents.lines.push((id, 3));
        (self.contents.lines.len(), 3)
    }
});

/// `others` with each variant in turn.
pub(crate) fn variants(others: &Kinds) -> Vec<Kinds> {
    vec![
        others.clone().with::<first::Journal>(),
        others.clone().with::<changed_method::Journal>(),
        others.clone().with::<changed_helper::Journal>(),
        others.clone().with::<added_method::Journal>(),
    ]
}
