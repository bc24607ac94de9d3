//! Issues bearer tokens, which takes the network's secret from a data folder.

use std::path::Path;

use crate::{
    net::{
        error::PeerError,
        token::{Grant, TokenKey},
    },
    server::folder,
};

impl Grant {
    /// Makes a token that every peer of this data folder's network accepts. The peer need not be running.
    pub fn issue(&self, data: impl AsRef<Path>) -> Result<String, PeerError> {
        self.check_names().map_err(|error| PeerError(error.to_string()))?;
        Ok(TokenKey::new(&folder::read_secret(data.as_ref())?).sign(self))
    }
}
