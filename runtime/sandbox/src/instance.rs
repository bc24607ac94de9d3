//! One wasmi instance of a module. It serves one actor after another, by loading their images.

use std::ops::Range;

use momonga_model::{
    Error,
    abi::Ending,
    limits::MAX_MEMORY_BYTES,
    method::{MethodInput, Returned, brief, broken},
    turn::Turn,
};
use wasmi::{
    F32, F64, Global, Linker, Memory, Store, TrapCode, TypedFunc, Val,
    errors::{ErrorKind, InstantiationError, MemoryError, TableError},
};

use crate::{
    image::{self, Image, PAGE_BYTES},
    imports::{self, HostState, InputKind, TurnRights},
    limiter::{MAX_TABLE_ELEMENTS, out_of_memory},
    tracking,
};

pub(super) struct Instance {
    store: Store<HostState>,
    exports: wasmi::Instance,
    memory: Memory,
    globals: Vec<Global>,
    call: TypedFunc<u32, ()>,
    /// Where the memory may differ from a fresh one, beside what the map has noted.
    dirty: Vec<Range<usize>>,
}

pub(super) fn lacks(export: &str) -> String {
    format!("it does not export `{export}` as the ABI has it; in Rust, add `momonga::export!(YourActor);`")
}

impl Instance {
    pub fn new(
        module: &wasmi::Module,
        linker: &Linker<HostState>,
        global_names: &[String],
    ) -> Result<Self, String> {
        let mut store = Store::new(module.engine(), HostState::new());
        store.limiter(|host| &mut host.limiter);
        let exports = linker.instantiate_and_start(&mut store, module).map_err(|cause| {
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
        let globals = global_names.iter().filter_map(|name| exports.get_global(&store, name)).collect();
        (store.data_mut().memory, store.data_mut().map) =
            (Some(memory), exports.get_memory(&store, tracking::MAP));
        let mut instance = Self { store, exports, memory, globals, call, dirty: Vec::new() };
        instance.mark_all_dirty();
        Ok(instance)
    }

    pub fn pages(&self) -> usize {
        self.memory.data_size(&self.store) / PAGE_BYTES
    }

    pub fn memory(&self) -> &[u8] {
        self.memory.data(&self.store)
    }

    pub fn set_input(&mut self, kind: InputKind, bytes: &[u8]) {
        self.store.data_mut().set_input(kind, bytes);
    }

    fn mark_all_dirty(&mut self) {
        self.dirty.clear();
        self.dirty.push(0..usize::MAX);
    }

    fn take_notes(&mut self) {
        let Some(map) = self.store.data().map else { return };
        let memory_bytes = self.memory.data_size(&self.store);
        tracking::take_notes(map.data_mut(&mut self.store), memory_bytes, |range| self.dirty.push(range));
    }

    /// Makes this instance the actor of `image`. Only what may differ from `fresh` is reset.
    pub fn load_image(&mut self, fresh: &[u8], image: &Image) -> Result<(), String> {
        self.take_notes();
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

    /// Writes the actor's image to `bytes`.
    pub fn capture(&mut self, fresh: &[u8], bytes: &mut Vec<u8>) {
        self.take_notes();
        self.dirty.sort_unstable_by_key(|range| range.start);
        let globals = self.globals.iter().map(|global| match global.get(&self.store) {
            Val::I32(value) => u64::from(value as u32),
            Val::F32(value) => value.to_bits().into(),
            Val::F64(value) => value.to_bits(),
            other => other.i64().unwrap_or_default() as u64,
        });
        Image::write(bytes, (self.memory.data(&self.store), &self.dirty), fresh, globals);
        if let Some(image) = Image::read(bytes, self.globals.len()) {
            self.dirty.clear();
            self.dirty.extend(image.runs().map(|(range, _)| range));
        }
    }

    /// Runs the method with this index in the manifest.
    pub fn call(
        &mut self,
        method: u32,
        turn: Turn,
        input: MethodInput,
        rights: TurnRights,
    ) -> (Turn, Result<Returned, Error>) {
        let (host, fuel, call) = (self.store.data_mut(), turn.fuel, self.call);
        host.set_input(InputKind::Arguments, input.arguments);
        host.set_input(InputKind::Key, turn.key().as_bytes());
        host.set_input(InputKind::Service, turn.service().as_bytes());
        input
            .outcome
            .into_iter()
            .for_each(|outcome| host.set_input(InputKind::Outcome, &Ending::write(outcome)));
        (host.turn, host.rights) = (Some(turn), rights);
        let (fuel, result) = self.run(fuel, |store| call.call(store, method));

        let host = self.store.data_mut();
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

    /// Returns the fuel that is left.
    fn run(
        &mut self,
        fuel: u64,
        run: impl FnOnce(&mut Store<HostState>) -> Result<(), wasmi::Error>,
    ) -> (u64, Result<(), Error>) {
        let result = self.store.set_fuel(fuel).and_then(|()| run(&mut self.store));
        // The fuel can run out between a write and its note.
        if result.is_err() || self.store.data().map.is_none() {
            self.mark_all_dirty();
        }
        let result = result.map_err(|trap| match trap.as_trap_code() {
            Some(TrapCode::OutOfSystemMemory) => out_of_memory(),
            _ => imports::explain_trap(&trap, &self.store.data().output),
        });
        (self.store.get_fuel().unwrap_or(0), result)
    }

    /// Runs an export outside any call, and returns its output. `None` if there is no such export.
    pub fn call_export(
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
