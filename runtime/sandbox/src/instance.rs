//! A compiled module and its instances. An instance serves one actor after another, by taking on their images.

use std::{
    alloc::Layout,
    ops::Range,
    sync::{Arc, Mutex},
};

use momonga_model::{
    Error,
    abi::Ending,
    limits::{MAX_FUEL, MAX_MEMORY_BYTES},
    method::{MethodInput, Returned, brief, broken},
    sync::lock,
    turn::Turn,
};
use wasmi::{
    CompilationMode, Config, Engine, ExternType, F32, F64, Global, Linker, Memory, Store, StoreLimitsBuilder,
    TrapCode, TypedFunc, Val,
    errors::{ErrorKind, InstantiationError, MemoryError, TableError},
};

use crate::{
    binary,
    binary::START,
    image,
    image::{Image, PAGE_BYTES},
    imports,
    imports::{HostState, InputKind, NAMES, NAMESPACE, TurnRights},
};

/// An actor with no more memory than this borrows an instance for each call.
pub const SMALL_MEMORY_BYTES: usize = 2 << 20;
const MAX_IDLE_INSTANCES: usize = 8;
const MAX_TABLE_ELEMENTS: usize = 100_000;
const MAX_GLOBALS: usize = 1024;
/// For saving or loading a state, which may fill the memory.
const UPGRADE_FUEL: u64 = 20 * MAX_FUEL;

pub(super) struct CompiledModule {
    module: wasmi::Module,
    linker: Linker<HostState>,
    globals: Vec<String>,
    /// The memory of an actor that has never been called, and its image.
    fresh: Vec<u8>,
    blank: Vec<u8>,
    idle: Mutex<Vec<Instance>>,
}

struct Instance {
    store: Store<HostState>,
    exports: wasmi::Instance,
    memory: Memory,
    globals: Vec<Global>,
    call: TypedFunc<u32, ()>,
    /// Where the memory may differ from a fresh one.
    dirty: Vec<Range<usize>>,
}

/// An instance that holds one actor.
pub(super) struct ActorInstance {
    compiled: Arc<CompiledModule>,
    /// Until it is given back.
    instance: Option<Instance>,
}

impl CompiledModule {
    /// Also returns the module's description of itself.
    pub fn new(bytes: &[u8]) -> Result<(Self, Vec<u8>), String> {
        if !bytes.starts_with(b"\0asm") {
            return Err("it is not WebAssembly in the binary format, which starts with `\\0asm`".to_owned());
        }
        let engine = engine();
        binary::validate(bytes).map_err(malformed)?;
        wasmi::Module::validate(&engine, bytes).map_err(malformed)?;
        let instrumented = binary::instrument(bytes).map_err(brief)?;
        let module = wasmi::Module::new(&engine, &instrumented.bytes);
        // The imports may well be the cause of any other complaint.
        check_imports(
            &module.as_ref().cloned().or_else(|_| wasmi::Module::new(&engine, bytes)).map_err(malformed)?,
        )?;
        if instrumented.globals.len() > MAX_GLOBALS {
            return Err(format!("it has over {MAX_GLOBALS} mutable globals"));
        }
        let mut compiled = Self {
            module: module.map_err(malformed)?,
            linker: imports::linker(&engine).map_err(brief)?,
            globals: instrumented.globals,
            fresh: Vec::new(),
            blank: Vec::new(),
            idle: Mutex::default(),
        };
        let mut first = Instance::new(&compiled)?;
        first.call_export(START, None, MAX_FUEL)?;
        let description =
            first.call_export("momonga_describe", None, MAX_FUEL)?.ok_or(lacks("momonga_describe"))?;
        compiled.fresh = first.memory.data(&first.store).to_vec();
        first.capture(&compiled.fresh, &mut compiled.blank);
        Ok((compiled, description))
    }

    pub fn instantiate(self: &Arc<Self>, image: Option<&[u8]>) -> Result<ActorInstance, Error> {
        let unfit = |cause| broken("the actor's state cannot be loaded", cause);
        let image = Image::read(image.unwrap_or(&self.blank), self.globals.len())
            .filter(|image| {
                (self.fresh.len()..=MAX_MEMORY_BYTES).contains(&image.pages.saturating_mul(PAGE_BYTES))
            })
            .ok_or_else(|| unfit("it is not an image for this module".to_owned()))?;
        let reused = {
            // Memory cannot shrink, and an actor would notice more of it.
            let mut idle = lock(&self.idle);
            let fitting = idle.iter().enumerate().filter(|(_, reused)| reused.pages() <= image.pages);
            let best = fitting.max_by_key(|(_, reused)| reused.pages()).map(|(index, _)| index);
            best.map(|index| idle.remove(index))
        };
        let mut instance = reused.map_or_else(|| Instance::new(self), Ok).map_err(unfit)?;
        instance.load_image(&self.fresh, &image).map_err(unfit)?;
        Ok(ActorInstance { compiled: self.clone(), instance: Some(instance) })
    }
}

/// All of this decides outcomes, so it is part of the format.
fn engine() -> Engine {
    let mut config = Config::default();
    config
        .consume_fuel(true)
        // Lazy compiling is paid for by whichever call comes first on each peer.
        .compilation_mode(CompilationMode::Eager)
        .wasm_multi_memory(false)
        .ignore_custom_sections(true)
        .set_max_recursion_depth(1000)
        .set_max_stack_height(1_000_000);
    Engine::new(&config)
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

fn lacks(export: &str) -> String {
    format!("it does not export `{export}` as the ABI has it; in Rust, add `momonga::export!(YourActor);`")
}

/// Failing the call would make this member differ from the others, so the process ends, as for any other allocation.
fn out_of_memory() -> ! {
    std::alloc::handle_alloc_error(Layout::new::<[u8; PAGE_BYTES]>())
}

impl Instance {
    fn new(compiled: &CompiledModule) -> Result<Self, String> {
        let limits = StoreLimitsBuilder::new()
            .memory_size(MAX_MEMORY_BYTES)
            .tables(1)
            .table_elements(MAX_TABLE_ELEMENTS)
            .trap_on_grow_failure(true);
        let mut store = Store::new(compiled.module.engine(), HostState::new(limits.build()));
        store.limiter(|host| &mut host.limits);
        let exports = compiled.linker.instantiate_and_start(&mut store, &compiled.module).map_err(|cause| {
            if let ErrorKind::Instantiation(
                InstantiationError::FailedToInstantiateMemory(MemoryError::OutOfSystemMemory)
                | InstantiationError::FailedToInstantiateTable(TableError::OutOfSystemMemory),
            ) = cause.kind()
            {
                out_of_memory();
            }
            format!(
                "it cannot be set up with {MAX_MEMORY_BYTES} bytes of memory and one table of {MAX_TABLE_ELEMENTS} ({})",
                brief(cause)
            )
        })?;
        let call = exports.get_typed_func(&store, "momonga_call").map_err(|_| lacks("momonga_call"))?;
        let memory = exports.get_memory(&store, "memory").ok_or_else(|| lacks("memory"))?;
        let globals = compiled.globals.iter().filter_map(|name| exports.get_global(&store, name)).collect();
        store.data_mut().memory = Some(memory);
        let mut instance = Self { store, exports, memory, globals, call, dirty: Vec::new() };
        instance.mark_all_dirty();
        Ok(instance)
    }

    fn pages(&self) -> usize {
        self.memory.data_size(&self.store) / PAGE_BYTES
    }

    fn mark_all_dirty(&mut self) {
        self.dirty.clear();
        self.dirty.push(0..usize::MAX);
    }

    fn load_image(&mut self, fresh: &[u8], image: &Image) -> Result<(), String> {
        let missing = image.pages.saturating_sub(self.pages());
        if missing > 0 {
            match self.memory.grow(&mut self.store, missing as u64) {
                Err(MemoryError::OutOfSystemMemory) => out_of_memory(),
                grown => grown.map_err(brief)?,
            };
        }
        let memory = self.memory.data_mut(&mut self.store);
        for range in self.dirty.drain(..) {
            image::reset(memory, fresh, range.start..range.end.min(memory.len()));
        }
        for (range, content) in image.runs() {
            memory[range.clone()].copy_from_slice(content);
            self.dirty.push(range);
        }
        for (global, bits) in self.globals.iter().zip(image.globals()) {
            let value = match global.get(&self.store) {
                Val::I32(_) => Val::I32(bits as i32),
                Val::F32(_) => Val::F32(F32::from_bits(bits as u32)),
                Val::F64(_) => Val::F64(F64::from_bits(bits)),
                _ => Val::I64(bits as i64),
            };
            global.set(&mut self.store, value).map_err(brief)?;
        }
        Ok(())
    }

    fn capture(&mut self, fresh: &[u8], bytes: &mut Vec<u8>) {
        let globals = self.globals.iter().map(|global| match global.get(&self.store) {
            Val::I32(value) => u64::from(value as u32),
            Val::F32(value) => value.to_bits().into(),
            Val::F64(value) => value.to_bits(),
            other => other.i64().unwrap_or_default() as u64,
        });
        Image::write(bytes, self.memory.data(&self.store), fresh, globals);
        if let Some(image) = Image::read(bytes, self.globals.len()) {
            self.dirty.clear();
            self.dirty.extend(image.runs().map(|(range, _)| range));
        }
    }

    /// Returns the fuel that is left.
    fn run(
        &mut self,
        fuel: u64,
        run: impl FnOnce(&mut Store<HostState>) -> Result<(), wasmi::Error>,
    ) -> (u64, Result<(), Error>) {
        self.mark_all_dirty();
        let result = self.store.set_fuel(fuel).and_then(|()| run(&mut self.store));
        let result = result.map_err(|trap| match trap.as_trap_code() {
            Some(TrapCode::OutOfSystemMemory) => out_of_memory(),
            _ => imports::explain_trap(&trap, &self.store.data().output),
        });
        (self.store.get_fuel().unwrap_or(0), result)
    }

    /// Runs an export outside any call, and returns its output. `None` if there is no such export.
    fn call_export(
        &mut self,
        export: &str,
        argument: Option<u32>,
        fuel: u64,
    ) -> Result<Option<Vec<u8>>, String> {
        let function = self.exports.get_func(&self.store, export);
        let argument = argument.map(|number| Val::I32(number as i32));
        let result =
            function.map(|it| self.run(fuel, |store| it.call(store, argument.as_slice(), &mut [])).1);
        let output = std::mem::take(&mut self.store.data_mut().output);
        self.store.data_mut().clear();
        let failed = |error| format!("`{}` failed: {error}", export.trim_start_matches('\0'));
        result.map(|result| result.map(|()| output).map_err(failed)).transpose()
    }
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
        let instance = self.instance();
        let (host, fuel, call) = (instance.store.data_mut(), turn.fuel, instance.call);
        host.set_input(InputKind::Arguments, input.arguments);
        host.set_input(InputKind::Key, turn.key().as_bytes());
        host.set_input(InputKind::Service, turn.service().as_bytes());
        input
            .outcome
            .into_iter()
            .for_each(|outcome| host.set_input(InputKind::Outcome, &Ending::write(outcome)));
        (host.turn, host.rights) = (Some(turn), rights);
        let (fuel, result) = instance.run(fuel, |store| call.call(store, method));

        let host = instance.store.data_mut();
        let result = match result.and_then(|()| imports::read_ending(&host.output)) {
            Ok(Returned::Later(_)) if !rights.writes => {
                Err(broken("a read must answer at once", "it put out `later`"))
            }
            result => result,
        };
        host.clear();
        let mut turn = host.turn.take().expect("no import takes the turn away");
        turn.fuel = fuel;
        (turn, result)
    }

    pub fn call_export(
        &mut self,
        export: &str,
        argument: Option<u32>,
        (kind, bytes): (InputKind, &[u8]),
    ) -> Result<Option<Vec<u8>>, String> {
        self.instance().store.data_mut().set_input(kind, bytes);
        self.instance().call_export(export, argument, UPGRADE_FUEL)
    }

    fn instance(&mut self) -> &mut Instance {
        self.instance.as_mut().expect("it is given back only when the lease is dropped")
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
