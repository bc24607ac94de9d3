//! The multi-key Skip Graph. Internal to Momonga.
