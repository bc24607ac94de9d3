//! A service as a user asks for it.

mod encoding;

use std::fmt;

use bytes::Bytes;
use momonga_base::{Format, Zone};
use momonga_consensus::MAX_MEMBERS;

use crate::{
    error::{Error, ErrorExt},
    limits,
    limits::{LEAST_SPLIT_BYTES, MAX_SHARDS},
};

/// A service to deploy.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Deployment {
    /// Any text of 1 to 1,024 bytes that does not start with `_`.
    pub name: String,
    /// The kind of actor.
    pub actor: String,
    /// The members of each virtual peer: 1 to 9.
    pub replicas: u32,
    /// The virtual peers that share the keys: 1 to 4,096.
    pub shards: u32,
    /// Keeps all members within this zone, such as `eu`. Without one they are spread over all zones.
    pub zone: Option<String>,
    /// In a listing: it runs a module. To deploy one, use a [`ModuleDeployment`].
    pub wasm: bool,
    /// Its shards own ranges of keys, bytewise, in place of ranges of hashes.
    pub ordered: bool,
    /// A shard whose actors take more bytes than this splits by itself. Zero means never; the least is 1 MiB.
    pub split_at: u64,
}

/// A WebAssembly module to run as a new service, or in place of the module of one that exists.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ModuleDeployment {
    /// The service's name.
    pub name: String,
    /// The content of a `.wasm` file, up to 16 MiB.
    pub module: Bytes,
    /// This and the next two are as in [`Deployment`]. If not set, they are the service's own, or else the defaults.
    pub replicas: Option<u32>,
    /// The virtual peers that share the keys.
    pub shards: Option<u32>,
    /// The zone to keep all members in.
    pub zone: Option<String>,
    /// Lets an upgrade end suspended methods, with an error to their callers. Otherwise they stop the upgrade.
    pub interrupt: bool,
    /// Lets its actors fork their service, and so create services without limit.
    pub allow_fork: bool,
    /// This and the next are as in [`Deployment`]. If false or zero, they are those of a service that exists.
    pub ordered: bool,
    /// The size at which a shard splits by itself.
    pub split_at: u64,
}

impl ModuleDeployment {
    /// With nothing else set.
    pub fn new(name: impl Into<String>, module: impl Into<Bytes>) -> Self {
        let (replicas, shards, zone, interrupt, allow_fork, ordered, split_at) = Default::default();
        Self {
            name: name.into(),
            module: module.into(),
            replicas,
            shards,
            zone,
            interrupt,
            allow_fork,
            ordered,
            split_at,
        }
    }
}

impl fmt::Debug for ModuleDeployment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ModuleDeployment").field("name", &self.name).finish_non_exhaustive()
    }
}

impl Deployment {
    /// One shard of three members.
    pub fn new(name: impl Into<String>, actor: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            actor: actor.into(),
            replicas: 3,
            shards: 1,
            zone: None,
            wasm: false,
            ordered: false,
            split_at: 0,
        }
    }

    /// With so many shards.
    #[must_use]
    pub fn with_shards(self, shards: u32) -> Self {
        Self { shards, ..self }
    }

    /// With so many members for each shard.
    #[must_use]
    pub fn with_replicas(self, replicas: u32) -> Self {
        Self { replicas, ..self }
    }

    /// With shards that own ranges of keys.
    #[must_use]
    pub fn ordered(self) -> Self {
        Self { ordered: true, ..self }
    }

    /// With shards that split by themselves, once their actors take so many bytes.
    #[must_use]
    pub fn with_split_at(self, split_at: u64) -> Self {
        Self { split_at, ..self }
    }

    /// Pinned to a zone.
    #[must_use]
    pub fn with_zone(self, zone: impl Into<String>) -> Self {
        Self { zone: Some(zone.into()), ..self }
    }
}

pub fn parse_zone(text: &str) -> Result<Zone, Error> {
    text.parse::<Zone>().map_err(|cause| Error::bad_request(cause.to_string()))
}

/// What only the platform does with a deployment.
pub trait DeploymentExt: Sized {
    /// Checks it against the limits, and returns it with its zone in the normal form.
    fn checked(self) -> Result<Self, Error>;
}

#[doc(hidden)]
impl DeploymentExt for Deployment {
    fn checked(self) -> Result<Self, Error> {
        let zone = parse_zone(self.zone.as_deref().unwrap_or_default())?;
        limits::check_service_name(&self.name)?;
        limits::check_name("actor kind", &self.actor)?;
        check_counts(Some(self.replicas), Some(self.shards))?;
        if (1..LEAST_SPLIT_BYTES).contains(&self.split_at) {
            return Err(Error::bad_request(format!(
                "split_at is {} bytes; use {LEAST_SPLIT_BYTES} (1MiB) or more, or 0 for never",
                self.split_at
            )));
        }
        Ok(Self { zone: zone.name().map(str::to_owned), ..self })
    }
}

pub fn check_counts(replicas: Option<u32>, shards: Option<u32>) -> Result<(), Error> {
    for (what, value, most) in [("replicas", replicas, MAX_MEMBERS as u32), ("shards", shards, MAX_SHARDS)] {
        if let Some(value) = value.filter(|value| !(1..=most).contains(value)) {
            return Err(Error::bad_request(format!("{what} is {value}; use 1 to {most}")));
        }
    }
    Ok(())
}

/// The earliest format that has services with these options.
pub fn least_format(ordered: bool, split_at: u64) -> Format {
    if ordered || split_at > 0 { Format::SECOND } else { Format::FIRST }
}

/// What `wanted` asks for, with `usual` for the rest.
pub fn for_module(wanted: &ModuleDeployment, usual: &Deployment, kind: &str) -> Result<Deployment, Error> {
    Deployment {
        replicas: wanted.replicas.unwrap_or(usual.replicas),
        shards: wanted.shards.unwrap_or(usual.shards),
        zone: wanted.zone.clone().or(usual.zone.clone()),
        wasm: true,
        ordered: wanted.ordered || usual.ordered,
        split_at: if wanted.split_at > 0 { wanted.split_at } else { usual.split_at },
        ..Deployment::new(&wanted.name, kind)
    }
    .checked()
}
