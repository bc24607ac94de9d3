//! A compiled module, and the pool of instances that its actors borrow.

use std::sync::{Arc, Mutex};

use momonga_model::{
    Error,
    limits::{MAX_FUEL, MAX_MEMORY_BYTES},
    method::{MethodInput, Returned, brief, broken},
    sync::lock,
    turn::Turn,
};
use wasmi::{CompilationMode, Config, Engine, ExternType, Linker};

use crate::{
    binary::{self, START},
    image::{Image, PAGE_BYTES},
    imports::{self, HostState, InputKind, NAMES, NAMESPACE, TurnRights},
    instance::{Instance, lacks},
    tracking,
};

/// An actor with no more memory than this borrows an instance for each call.
pub const SMALL_MEMORY_BYTES: usize = 2 << 20;
const MAX_IDLE_INSTANCES: usize = 8;
const STACK_BYTES: usize = 1_000_000;
const MAX_GLOBALS: usize = 1024;
/// For saving or loading a state, which may fill the memory.
const UPGRADE_FUEL: u64 = 20 * MAX_FUEL;

pub(super) struct CompiledModule {
    module: wasmi::Module,
    linker: Linker<HostState>,
    /// The export names of the mutable globals.
    globals: Vec<String>,
    /// The memory of an actor that has never been called.
    fresh: Vec<u8>,
    /// The image of such an actor.
    blank: Vec<u8>,
    /// Instances that hold no actor, oldest first.
    idle: Mutex<Vec<Instance>>,
}

/// An instance that holds one actor. When dropped, it returns to the pool unless its memory is large.
pub(super) struct ActorInstance {
    compiled: Arc<CompiledModule>,
    /// `None` only while it is being dropped.
    instance: Option<Instance>,
}

impl CompiledModule {
    /// Also returns the module's description of itself.
    pub fn new(bytes: &[u8]) -> Result<(Self, Vec<u8>), String> {
        let (module, globals) = compile(&Engine::new(&config()), bytes)?;
        Self::start(module, globals)
    }

    /// The same module with [`tracking`], for one that [`Self::new`] has taken. `None` if it would be over a limit.
    pub fn with_tracking(bytes: &[u8]) -> Option<Self> {
        let mut config = config();
        // Its frames are a little larger.
        config
            .wasm_multi_memory(true)
            .operator_cost(tracking::prices())
            .set_max_stack_height(STACK_BYTES / 10 * 11);
        let instrumented = binary::instrument(bytes, true).ok()?;
        let module = wasmi::Module::new(&Engine::new(&config), &instrumented.bytes).ok()?;
        Some(Self::start(module, instrumented.globals).ok()?.0)
    }

    fn start(module: wasmi::Module, globals: Vec<String>) -> Result<(Self, Vec<u8>), String> {
        let linker = imports::linker(module.engine()).map_err(brief)?;
        let mut compiled =
            Self { module, linker, globals, fresh: Vec::new(), blank: Vec::new(), idle: Mutex::default() };
        let mut first = compiled.new_instance()?;
        first.call_export(START, None, MAX_FUEL)?;
        let description =
            first.call_export("momonga_describe", None, MAX_FUEL)?.ok_or(lacks("momonga_describe"))?;
        compiled.fresh = first.memory().to_vec();
        first.capture(&compiled.fresh, &mut compiled.blank);
        Ok((compiled, description))
    }

    /// An instance that holds the actor with this image, or without one, a new actor.
    pub fn instantiate(self: &Arc<Self>, image: Option<&[u8]>) -> Result<ActorInstance, Error> {
        let unfit = |cause| broken("the actor's state cannot be loaded", cause);
        let image = Image::read(image.unwrap_or(&self.blank), self.globals.len())
            .filter(|image| {
                (self.fresh.len()..=MAX_MEMORY_BYTES).contains(&image.pages.saturating_mul(PAGE_BYTES))
            })
            .ok_or_else(|| unfit("it is not an image for this module".to_owned()))?;
        let mut instance =
            self.take_idle(image.pages).map_or_else(|| self.new_instance(), Ok).map_err(unfit)?;
        instance.load_image(&self.fresh, &image).map_err(unfit)?;
        Ok(ActorInstance { compiled: self.clone(), instance: Some(instance) })
    }

    /// The largest idle instance with at most so many pages. Memory cannot shrink, and an actor would notice more.
    fn take_idle(&self, pages: usize) -> Option<Instance> {
        let mut idle = lock(&self.idle);
        let fitting = idle.iter().enumerate().filter(|(_, instance)| instance.pages() <= pages);
        let best = fitting.max_by_key(|(_, instance)| instance.pages()).map(|(index, _)| index);
        best.map(|index| idle.remove(index))
    }

    fn new_instance(&self) -> Result<Instance, String> {
        Instance::new(&self.module, &self.linker, &self.globals)
    }
}

/// Checks, instruments and compiles a module. Also returns the export names of its mutable globals.
fn compile(engine: &Engine, bytes: &[u8]) -> Result<(wasmi::Module, Vec<String>), String> {
    if !bytes.starts_with(b"\0asm") {
        return Err("it is not WebAssembly in the binary format, which starts with `\\0asm`".to_owned());
    }
    binary::validate(bytes).map_err(malformed)?;
    wasmi::Module::validate(engine, bytes).map_err(malformed)?;
    let instrumented = binary::instrument(bytes, false).map_err(brief)?;
    let module = wasmi::Module::new(engine, &instrumented.bytes);
    // A foreign import is reported first, since it may well be why the instrumented module fails to compile.
    check_imports(
        &module.as_ref().cloned().or_else(|_| wasmi::Module::new(engine, bytes)).map_err(malformed)?,
    )?;
    if instrumented.globals.len() > MAX_GLOBALS {
        return Err(format!("it has over {MAX_GLOBALS} mutable globals"));
    }
    Ok((module.map_err(malformed)?, instrumented.globals))
}

/// All of this decides outcomes, so it is part of the format.
fn config() -> Config {
    let mut config = Config::default();
    config
        .consume_fuel(true)
        // Lazy compiling is paid for by whichever call comes first on each peer.
        .compilation_mode(CompilationMode::Eager)
        .wasm_multi_memory(false)
        .ignore_custom_sections(true)
        .set_max_recursion_depth(1000)
        .set_max_stack_height(STACK_BYTES);
    config
}

fn check_imports(module: &wasmi::Module) -> Result<(), String> {
    let is_ours = |import: &wasmi::ImportType| {
        import.module() == NAMESPACE
            && NAMES.contains(&import.name())
            && matches!(import.ty(), ExternType::Func(_))
    };
    module.imports().find(|import| !is_ours(import)).map_or(Ok(()), |import| {
        let name = brief(format_args!("{:?} from {:?}", import.name(), import.module()));
        Err(format!("it imports {name}, and an actor gets only the functions of {NAMESPACE:?}"))
    })
}

fn malformed(cause: impl std::fmt::Display) -> String {
    format!("it is cut short, malformed, or needs a feature that is off ({})", brief(cause))
}

impl ActorInstance {
    pub fn memory_bytes(&self) -> usize {
        self.instance.as_ref().map_or(0, Instance::pages) * PAGE_BYTES
    }

    pub fn capture(&mut self, image: &mut Vec<u8>) {
        self.instance.iter_mut().for_each(|instance| instance.capture(&self.compiled.fresh, image));
    }

    pub fn call(
        &mut self,
        method: u32,
        turn: Turn,
        input: MethodInput,
        rights: TurnRights,
    ) -> (Turn, Result<Returned, Error>) {
        self.instance().call(method, turn, input, rights)
    }

    pub fn call_export(
        &mut self,
        export: &str,
        argument: Option<u32>,
        (kind, bytes): (InputKind, &[u8]),
    ) -> Result<Option<Vec<u8>>, String> {
        self.instance().set_input(kind, bytes);
        self.instance().call_export(export, argument, UPGRADE_FUEL)
    }

    fn instance(&mut self) -> &mut Instance {
        self.instance.as_mut().expect("the instance is taken only by `drop`")
    }
}

impl Drop for ActorInstance {
    fn drop(&mut self) {
        if self.memory_bytes() <= SMALL_MEMORY_BYTES && !std::thread::panicking() {
            let mut idle = lock(&self.compiled.idle);
            idle.extend(self.instance.take());
            if idle.len() > MAX_IDLE_INSTANCES {
                idle.remove(0);
            }
        }
    }
}
