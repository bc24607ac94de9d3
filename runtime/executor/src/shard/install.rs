//! Puts all of a shard's sandboxed actors on a new module, or none of them.
//!
//! Unlike a native upgrade, this has the same result on every peer. So it is simply logged, and may fail when applied.

use std::sync::Arc;

use bytes::Bytes;
use momonga_model::{
    Error, ErrorCode,
    abi::{RESUME, Suspended},
    change::InstallOptions,
    code::Code,
    error::ErrorExt,
};
use momonga_sandbox::Module;

use crate::{
    cell::Cell,
    installed::Installed,
    output::ApplyOutput,
    shard::{Shard, upgrade::check_calls},
    timers::{Timer, TimerId},
};

/// The actors as they will be under a new module, and the suspended methods that it will end.
#[derive(Default)]
struct ConvertedActors {
    cells: Vec<(String, Option<Cell>)>,
    suspended: Vec<(String, Suspended)>,
}

impl Shard {
    /// Installs the uploaded module, or in a trial only checks it. Returns how many suspended methods it has ended.
    pub(super) fn install(
        &mut self,
        options: InstallOptions,
        is_trial: bool,
        out: &mut ApplyOutput,
    ) -> Result<u64, Error> {
        let old = self.installed.clone();
        let converted = self.prepare_install(old.as_deref(), options);
        if is_trial && converted.is_ok() {
            return Ok(0);
        }
        self.upload = Default::default();
        let (module, ConvertedActors { cells, suspended }) = converted?;
        let old_code = &old.as_ref().map_or(&module, |old| &old.module).code;
        for (key, cell) in cells {
            self.replace_actor(old_code, &key, cell);
            self.forget_waits(&key);
        }
        let count = suspended.len() as u64;
        suspended.into_iter().for_each(|(key, method)| self.interrupt(key, method, out));
        let mut writers = old.map(|old| old.writers.clone()).unwrap_or_default();
        writers.extend(module.code.methods.iter().filter(|it| it.writes).map(|it| it.name.clone()));
        self.header.version = module.version;
        self.installed = Some(Arc::new(Installed { module, writers, allow_fork: options.allow_fork }));
        Ok(count)
    }

    /// Compiles the uploaded module, and converts the actors unless they run it already. Nothing is replaced yet.
    fn prepare_install(
        &mut self,
        old: Option<&Installed>,
        options: InstallOptions,
    ) -> Result<(Arc<Module>, ConvertedActors), Error> {
        let new = Module::load(Bytes::from(self.upload.chunks.concat()))?;
        let conversion = match old.filter(|old| old.module.hash != new.hash) {
            None => ConvertedActors::default(),
            Some(old) => self
                .convert_to(&old.module, &new, options)
                .map_err(|cause| Error::new(ErrorCode::Conflict, cause))?,
        };
        Ok((new, conversion))
    }

    fn replace_actor(&mut self, old_code: &Code, key: &str, new: Option<Cell>) {
        self.actors.change(self.identity.invoker(old_code, key), |cell| {
            let before = Cell::bytes(std::mem::replace(cell, new).as_ref());
            self.header.count_bytes(old_code, before, cell.as_ref());
        });
    }

    fn convert_to(
        &mut self,
        old: &Module,
        new: &Module,
        options: InstallOptions,
    ) -> Result<ConvertedActors, String> {
        let check_timer = |((key, _), timer): (TimerId, Timer)| {
            check_calls([(&*key, &timer.message)].into_iter(), &old.code, &new.code, "the new module")
        };
        self.own_timers().try_for_each(check_timer)?;
        self.check_pending(&old.code, &new.code, "the new module")?;
        let (mut conversion, mut bytes) = (ConvertedActors::default(), 0);
        for key in self.own_keys("") {
            let image = self.encoded_state(&old.code, &key);
            let unfit = |cause| format!("the actor {key:?} cannot be upgraded: {cause}");
            let suspended = old.suspended(&image).map_err(unfit)?;
            if let Some(Suspended { method, .. }) = suspended.first().filter(|_| !options.interrupt) {
                return Err(format!(
                    "the method {method:?} of the actor {key:?} is suspended; deploy when none is, or end them with `--interrupt`"
                ));
            }
            let (mut image, memory_bytes) = new.adopt(old, &image).map_err(unfit)?;
            let cell = Cell::encoded(&new.code, &mut image, memory_bytes, None);
            bytes += Cell::bytes(cell.as_ref());
            if bytes > self.limits.sandboxed_bytes {
                return Err(
                    "under the new module the actors would take more memory than a shard may".to_owned()
                );
            }
            conversion.cells.push((key.to_owned(), cell));
            conversion.suspended.extend(suspended.into_iter().map(|method| (key.to_owned(), method)));
        }
        Ok(conversion)
    }

    fn interrupt(&mut self, key: String, Suspended { method, later }: Suspended, out: &mut ApplyOutput) {
        let detail = format!("an upgrade ended the suspended method {method:?} of the actor {key:?}");
        let error = Error::new(ErrorCode::Interrupted, format!("{detail}; check how far it had come"));
        out.warnings.push(detail);
        let waiters = self.pending_replies.take(&(key, later));
        self.reply_to_all(waiters, &Err(error.maybe_applied(true)), 0, out);
    }

    /// A new instance numbers its waits afresh, so what an old one waited for must never reach it.
    fn forget_waits(&mut self, key: &str) {
        self.timers.cancel_where(key, |message| message.method == RESUME);
        self.outbox.drop_callbacks(key, |message| message.method == RESUME);
    }
}
