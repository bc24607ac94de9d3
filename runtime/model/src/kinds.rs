//! The actors and workers that a program has, with their types erased.

use std::{collections::BTreeMap, fmt, sync::Arc};

use crate::{
    code::{Code, Versions},
    deployment::Deployment,
    directory,
    effect::ErasedWorker,
    error::{Error, ErrorCode, ErrorExt},
    hash::digest,
    program::Build,
    provenance::MethodList,
    service::ServiceRecord,
    suffixes,
};

/// Every version of one kind that the program has. For a sandboxed service it has none.
#[derive(Default)]
pub struct Kind {
    versions: Versions,
    methods: BTreeMap<u32, Arc<MethodList>>,
}

impl Kind {
    pub fn code(&self, version: u32) -> Option<&Code> {
        self.versions.get(&version)
    }

    pub fn methods(&self, version: u32) -> Option<&Arc<MethodList>> {
        self.methods.get(&version)
    }

    pub fn is_empty(&self) -> bool {
        self.versions.is_empty()
    }

    pub fn newest(&self) -> u32 {
        self.versions.keys().next_back().copied().unwrap_or_default()
    }

    /// The version that a service at `version` moves to next.
    pub fn successor(&self, version: u32) -> Option<u32> {
        self.code(version).and(self.versions.keys().copied().find(|newer| *newer > version))
    }

    /// Whether the method only reads, in every version that has it.
    pub fn only_reads(&self, name: &str) -> bool {
        let mut found = self.versions.values().filter_map(|code| code.find(name)).peekable();
        found.peek().is_some() && found.all(|method| !method.writes)
    }

    /// Differs between programs that may have different code for this kind.
    pub fn shape(&self, build: u32) -> u32 {
        let mut hasher = crc32fast::Hasher::new_with_initial(build);
        self.versions.values().for_each(|code| hasher.update(code.type_name.as_bytes()));
        hasher.finalize()
    }
}

/// All kinds of actor, and all workers, by name.
#[derive(Clone, Default)]
pub struct KindTable {
    kinds: BTreeMap<&'static str, Arc<Kind>>,
    workers: BTreeMap<&'static str, Arc<dyn ErasedWorker>>,
}

impl KindTable {
    pub fn insert(&mut self, name: &'static str, versions: Versions) {
        let list = |(version, code): (&u32, &Code)| (*version, Arc::new(MethodList::of(*version, code)));
        let methods = versions.iter().map(list).collect();
        self.kinds.insert(name, Arc::new(Kind { versions, methods }));
    }

    pub fn insert_worker(&mut self, effect: &'static str, worker: Arc<dyn ErasedWorker>) {
        self.workers.insert(effect, worker);
    }

    pub fn get(&self, name: &str) -> Result<&Arc<Kind>, Error> {
        self.kinds.get(name).ok_or_else(|| self.unknown(name))
    }

    /// The native code that a service needs.
    pub fn of(&self, service: &ServiceRecord) -> Result<Arc<Kind>, Error> {
        if service.deployment.wasm {
            Ok(Arc::default())
        } else {
            self.get(&service.deployment.actor).cloned()
        }
    }

    /// Whether this program can run the service from its first entry on.
    pub fn can_begin(&self, service: &ServiceRecord) -> bool {
        service.deployment.wasm || self.of(service).is_ok_and(|kind| kind.code(service.version).is_some())
    }

    pub fn worker(&self, name: &str) -> Option<&Arc<dyn ErasedWorker>> {
        self.workers.get(name)
    }

    /// The same for programs with the same kinds, in the same versions.
    pub fn fingerprint(&self) -> u32 {
        // The first release lacks this kind, and its peers must still count as alike.
        let kinds = self.kinds.iter().filter(|(name, _)| **name != suffixes::KIND);
        let kinds = Vec::from_iter(kinds.map(|(name, kind)| (name, kind.newest())));
        crc32fast::hash(&momonga_base::codec::encode(&kinds))
    }

    /// The build of the program that has these kinds, given a digest of its executable.
    pub fn build(&self, executable: u64) -> Build {
        let mut bytes = executable.to_le_bytes().to_vec();
        for code in self.kinds.values().flat_map(|kind| kind.versions.values()) {
            let methods = Vec::from_iter(code.methods.iter().map(|it| (&it.name, it.fingerprint)));
            momonga_base::codec::encode_into(&(code.type_name, methods), &mut bytes);
        }
        Build((digest(&[&bytes]) as u64).max(1))
    }

    /// The kinds that users can deploy.
    pub fn deployable(&self) -> impl Iterator<Item = (&'static str, &Kind)> {
        self.kinds.iter().map(|(name, kind)| (*name, &**kind)).filter(|(name, _)| !name.starts_with('_'))
    }

    pub fn unknown(&self, name: &str) -> Error {
        let known = self.deployable().map(|(name, _)| name).collect::<Vec<_>>().join(", ");
        Error::new(
            ErrorCode::UnknownActor,
            format!("this program has no actor kind {name:?}; use one of: {known}"),
        )
    }

    /// The version of a native actor to start with.
    pub fn starting_version(&self, deployment: &Deployment) -> Result<u32, Error> {
        if deployment.wasm {
            Err(Error::bad_request("a WebAssembly service needs its module; deploy that"))
        } else if deployment.actor == directory::NAME
            || deployment.actor.starts_with('_') && !deployment.name.starts_with('_')
        {
            Err(self.unknown(&deployment.actor))
        } else {
            self.get(&deployment.actor).map(|kind| kind.newest())
        }
    }
}

impl fmt::Debug for KindTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.deployable().map(|(name, _)| name)).entries(self.workers.keys()).finish()
    }
}
