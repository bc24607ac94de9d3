//! The flags of every command that talks to a peer.

use std::path::PathBuf;

use clap::Args;

#[derive(Args)]
pub(crate) struct RemoteArgs {
    /// The HTTP address of any peer (repeatable)
    #[arg(long, env = "MOMONGA_URL", default_value = "http://127.0.0.1:7480", value_delimiter = ',')]
    pub url: Vec<String>,
    /// From `momonga token`, if the peer asks for one
    #[arg(long, env = "MOMONGA_TOKEN", hide_env_values = true)]
    pub token: Option<String>,
    /// The certificates to trust for HTTPS, in place of the system's
    #[arg(long, env = "MOMONGA_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}
