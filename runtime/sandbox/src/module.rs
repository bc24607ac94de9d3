//! A module as the rest of the platform sees it: checked, compiled once for each process, and offered as [`Code`].

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::{Arc, Mutex, Weak},
};

use bytes::Bytes;
use momonga_base::Format;
use momonga_model::{
    Error, ErrorCode,
    abi::{Declaration, Manifest, Suspended},
    code::{Code, LiveActor, Method},
    error::ErrorExt,
    limits,
    method::{MethodInput, brief},
    sync::lock,
    turn::Turn,
};
use serde::de::DeserializeOwned;

use crate::{
    compiled::{ActorInstance, CompiledModule},
    imports::{self, InputKind},
};

const MAX_METHODS: usize = 1024;

/// A module that has been checked and compiled.
pub struct Module {
    pub bytes: Bytes,
    /// SHA-256, as `sha256sum` prints it.
    pub hash: String,
    pub kind: String,
    pub version: u32,
    code: Code,
    /// It has the same outcomes, but for how deep a call may recurse before its stack is full.
    tracking_code: Code,
    compiled: Arc<CompiledModule>,
    /// Keeps its entry in [`MODULE_CACHE`] alive.
    _slot: Arc<CacheSlot>,
}

/// One module's entry in the cache. The thread that holds its lock compiles, and the others wait for the result.
type CacheSlot = Mutex<Weak<Module>>;

/// By hash. A module stays for as long as some shard uses it.
static MODULE_CACHE: Mutex<BTreeMap<String, Weak<CacheSlot>>> = Mutex::new(BTreeMap::new());

impl Module {
    /// The same bytes give the same result on every peer. It may take a second.
    pub fn load(bytes: Bytes) -> Result<Arc<Self>, Error> {
        limits::check_module_size(bytes.len())?;
        let hash = hex::encode(ring::digest::digest(&ring::digest::SHA256, &bytes).as_ref());
        let slot = cache_slot(&hash);
        let mut known = lock(&slot);
        if let Some(module) = known.upgrade() {
            return Ok(module);
        }
        let module = Self::compile(bytes, hash, slot.clone()).map(Arc::new).map_err(|cause| {
            Error::new(
                ErrorCode::BadModule,
                format!("the module is refused: {cause}; see docs/webassembly.md"),
            )
        })?;
        *known = Arc::downgrade(&module);
        Ok(module)
    }

    fn compile(bytes: Bytes, hash: String, slot: Arc<CacheSlot>) -> Result<Self, String> {
        let (compiled, description) = CompiledModule::new(&bytes)?;
        let Manifest { kind, version, methods, .. } = read_manifest(&description)?;
        let compiled = Arc::new(compiled);
        let tracking = CompiledModule::with_tracking(&bytes).map_or_else(|| compiled.clone(), Arc::new);
        let (code, tracking_code) = (code(&compiled, &methods), code(&tracking, &methods));
        Ok(Self { bytes, hash, kind, version, code, tracking_code, compiled, _slot: slot })
    }

    /// For a state of this format.
    pub fn code(&self, format: Format) -> &Code {
        if format >= Format::SECOND { &self.tracking_code } else { &self.code }
    }

    pub fn methods(&self) -> &[Method] {
        &self.code.methods
    }

    /// The methods that are suspended in an actor's image.
    pub fn suspended(&self, image: &[u8]) -> Result<Vec<Suspended>, String> {
        let mut actor = self.compiled.instantiate(Some(image)).map_err(brief)?;
        let listed = actor.call_export("momonga_suspended", None, (InputKind::State, &[]))?;
        listed.map_or(Ok(Vec::new()), |json| read_json("its list of suspended methods", &json))
    }

    /// The declared state of the actor with this image, or of a new one. `None` if the module does not tell.
    pub fn declared_state(&self, image: Option<&[u8]>) -> Result<Option<Vec<u8>>, String> {
        let mut actor = self.compiled.instantiate(image).map_err(brief)?;
        actor.call_export("momonga_save", None, (InputKind::State, &[]))
    }

    /// Upgrades an actor from `old` to this module: `old` saves its declared state, and this module loads that.
    /// Returns the new image, and the size of its memory.
    pub fn adopt(&self, old: &Self, image: &[u8]) -> Result<(Vec<u8>, usize), String> {
        let state = old.declared_state(Some(image))?;
        let state = state.ok_or("the running module does not export `momonga_save`")?;
        let mut actor = self.compiled.instantiate(None).map_err(brief)?;
        let ending = actor.call_export("momonga_load", Some(old.version), (InputKind::State, &state))?;
        imports::read_ending(&ending.ok_or("the new module does not export `momonga_load`")?)
            .map_err(|error| brief(error.actor_error().map_or_else(|| error.to_string(), str::to_owned)))?;
        let mut image = Vec::new();
        actor.capture(&mut image);
        Ok((image, actor.memory_bytes()))
    }
}

impl fmt::Debug for Module {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Module").field(&self.hash).finish()
    }
}

/// Finds or makes the slot for a hash, and drops those of modules that are no longer used.
fn cache_slot(hash: &str) -> Arc<CacheSlot> {
    let mut cache = lock(&MODULE_CACHE);
    cache.retain(|_, slot| slot.strong_count() > 0);
    let slot = cache.get(hash).and_then(Weak::upgrade).unwrap_or_default();
    cache.insert(hash.to_owned(), Arc::downgrade(&slot));
    slot
}

fn code(compiled: &Arc<CompiledModule>, methods: &[Declaration]) -> Code {
    let loader = compiled.clone();
    Code {
        methods: (0..).zip(methods).map(|(index, it)| method(compiled, index, it)).collect(),
        load: Box::new(move |image| Ok(Box::new(loader.instantiate(image)?))),
        store: |actor, _, image| {
            downcast(actor).capture(image);
            Ok(())
        },
        memory_bytes: Some(|actor| actor.downcast_ref().map_or(0, ActorInstance::memory_bytes)),
        ..Code::vacant()
    }
}

fn downcast(actor: &mut LiveActor) -> &mut ActorInstance {
    actor.downcast_mut().expect("an actor is run by the code that loaded it")
}

fn method(
    compiled: &Arc<CompiledModule>,
    index: u32,
    &Declaration { ref name, writes, internal, quiet }: &Declaration,
) -> Method {
    let compiled = compiled.clone();
    let takes = move |arguments: &[u8]| {
        let ask = |mut actor: ActorInstance| {
            actor.call_export("momonga_takes", Some(index), (InputKind::Arguments, arguments)).ok()
        };
        compiled.instantiate(None).ok().and_then(ask).is_some_and(|ending| {
            ending.is_none_or(|it| imports::read_ending(&it).is_ok_and(|it| it.into_json() == "true"))
        })
    };
    let run = move |actor: &mut LiveActor, turn: Turn, input: MethodInput| {
        downcast(actor).call(index, turn, input, imports::TurnRights { writes, acts: writes && !quiet })
    };
    Method {
        name: name.clone(),
        writes,
        internal,
        takes_context: !quiet,
        fingerprint: 0,
        arguments: &[],
        takes: Box::new(takes),
        run: Box::new(run),
    }
}

fn read_json<T: DeserializeOwned>(what: &str, json: &[u8]) -> Result<T, String> {
    serde_json::from_slice(json).map_err(|cause| format!("{what} cannot be read ({})", brief(cause)))
}

fn read_manifest(json: &[u8]) -> Result<Manifest, String> {
    let manifest: Manifest = read_json("what `momonga_describe` puts out", json)?;
    if manifest.abi != 1 {
        return Err(format!("it is for version {} of the ABI, and this peer has version 1", manifest.abi));
    }
    if !(1..=MAX_METHODS).contains(&manifest.methods.len()) {
        return Err(format!("it has {} methods, and not 1 to {MAX_METHODS}", manifest.methods.len()));
    }
    limits::check_name("actor kind", &manifest.kind).map_err(brief)?;
    let mut names = BTreeSet::new();
    for Declaration { name, .. } in &manifest.methods {
        limits::check_name("method name", name).map_err(brief)?;
        if !names.insert(name) {
            return Err(format!("it has two methods named {name:?}"));
        }
    }
    Ok(manifest)
}
