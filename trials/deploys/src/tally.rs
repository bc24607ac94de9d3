//! The actor `tally`, as first written and after each kind of edit. Each edit of `put` makes it add at most 5.

/// A private helper, whose change no fingerprint of a method shows.
fn allowed(count: u64) -> u64 {
    if *crate::VARIANT == "changed-helper" { count.min(5) } else { count }
}

/// The variants share their text, so that their methods differ only where an edit is given.
macro_rules! tally {
    ($name:ident, limit: {$($limit:tt)*}, fields: {$($fields:tt)*}, methods: {$($methods:tt)*}) => {
        pub mod $name {
            use momonga::{Context, Later, Outcome};
            use momonga_cli::actors::{Counter, CounterError};
            use serde::{Deserialize, Serialize};

            use super::allowed;

            #[derive(Default, Serialize, Deserialize)]
            pub struct Tally {
                pub total: u64,
                padding: String,
                $($fields)*
            }

            #[momonga::actor]
            impl Tally {
                pub fn put(&mut self, count: u64) -> u64 {
                    self.total += allowed(count) $($limit)*;
                    self.total
                }

                /// Only the state shows what it did.
                pub fn put_quietly(&mut self, count: u64) {
                    self.total += allowed(count);
                }

                /// Not deterministic: it adds one more on a peer that has the file `bonus`.
                pub fn put_with_bonus(&mut self, count: u64) -> u64 {
                    self.total += count + u64::from(std::path::Path::new("bonus").exists());
                    self.total
                }

                pub fn get(&self) -> u64 {
                    self.total
                }

                /// An actor over 2 KiB is stored in another way.
                pub fn pad(&mut self, bytes: usize) {
                    self.padding = "x".repeat(bytes);
                }

                /// Sends so many messages, each of which adds 1 to the counter `visits/home`.
                pub fn notify(&mut self, context: &mut Context<Self>, count: u64) {
                    for _ in 0..allowed(count) $($limit)* {
                        context.send(context.service::<Counter>("visits").actor("home").add(1));
                    }
                }

                /// Adds 1 to that counter, and returns its total.
                pub fn visit(&mut self, context: &mut Context<Self>) -> Later<Option<i64>> {
                    let reply = context.later();
                    let add = context.service::<Counter>("visits").actor("home").add(1);
                    context.call(add, context.me().visited(reply));
                    reply
                }

                #[internal]
                fn visited(
                    &mut self,
                    context: &mut Context<Self>,
                    reply: Later<Option<i64>>,
                    total: Outcome<i64, CounterError>,
                ) {
                    context.reply(reply, Ok(total.ok()));
                }

                $($methods)*
            }
        }
    };
}

tally!(first, limit: {}, fields: {}, methods: {});

tally!(changed_method, limit: { .min(5) }, fields: {}, methods: {});

tally!(new_method, limit: {}, fields: {}, methods: {
    /// The remainder keeps it from overflowing under load.
    pub fn double(&mut self) -> u64 {
        self.total = self.total * 2 % 1_000_003;
        self.total
    }
});

tally!(new_field, limit: {}, fields: { #[serde(default)] note: String }, methods: {});

pub mod new_version {
    use serde::{Deserialize, Serialize};

    use super::first;

    #[derive(Default, Serialize, Deserialize)]
    pub struct Tally {
        tenths: u64,
    }

    #[momonga::actor(version = 2, upgrades = first::Tally)]
    impl Tally {
        pub fn put(&mut self, count: u64) -> u64 {
            self.tenths += count.min(5) * 10;
            self.tenths / 10
        }

        pub fn get(&self) -> u64 {
            self.tenths / 10
        }
    }

    impl From<first::Tally> for Tally {
        fn from(old: first::Tally) -> Self {
            Self { tenths: old.total * 10 }
        }
    }
}
