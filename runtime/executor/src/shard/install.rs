//! Puts all of a shard's sandboxed actors on a new module, or none of them.
//!
//! Unlike a native upgrade, this has the same result on every peer. So its trial is simply logged, a step with each
//! [`ShardChange::Install`](momonga_model::change::ShardChange::Install), and the last step switches the module. The
//! actors are then converted as in a native upgrade. Format 1 does all of it in one entry.

use std::sync::Arc;

use bytes::Bytes;
use momonga_base::Format;
use momonga_model::{
    Error, ErrorCode,
    abi::{RESUME, Suspended},
    change::{InstallOptions, InstallStage},
    code::Code,
    error::ErrorExt,
};
use momonga_sandbox::Module;

use crate::{
    cell::Cell,
    installed::{Installed, ModuleChange},
    module_trial::ModuleTrial,
    output::{ApplyOutput, Halt},
    shard::{Shard, upgrade::check_calls},
    snapshot_item::Conversion,
    timers::{Timer, TimerId},
    upload::Upload,
};

// Every member must do the same in one step, so these are part of the format.
const TIMERS_PER_STEP: usize = 256;
/// What an actor counts for at the least, since its conversion makes three instances.
const LEAST_ACTOR_BYTES: usize = 16 << 10;

const NEW_NAME: &str = "the new module";

/// How many suspended methods have been ended, and what is left to do.
type InstallProgress = (u64, Option<InstallStage>);

impl Shard {
    /// Takes the next step in installing the uploaded module, or in a trial only in checking it.
    pub(super) fn install(
        &mut self,
        options: InstallOptions,
        is_trial: bool,
        out: &mut ApplyOutput,
    ) -> Result<Result<InstallProgress, Error>, Halt> {
        if self.upload.interrupted.is_none() {
            let module = match self.try_upload(options) {
                Ok(None) => return Ok(Ok((0, Some(InstallStage::Trying)))),
                Ok(Some(_)) if is_trial => return Ok(Ok((0, None))),
                Ok(Some(module)) => module,
                Err(error) => {
                    self.upload = Upload::default();
                    return Ok(Err(error));
                }
            };
            self.switch_module(module.clone(), options);
            self.convert_some(module.code(self.identity.format), out)?;
        }
        let interrupted = self.upload.interrupted.unwrap_or(0);
        self.upload.interrupted.take_if(|_| self.identity.format < Format::SECOND);
        Ok(Ok((interrupted, self.conversion.as_ref().map(|_| InstallStage::Converting))))
    }

    /// Converts a sandboxed actor that is still in the form of the old module. Returns what it counts for, if so.
    pub(super) fn adopt_actor(&mut self, code: &Code, key: &str, out: &mut ApplyOutput) -> Option<usize> {
        let old = self.actors.upgrades.modules.as_ref()?.old.clone();
        let stored = self.actors.outdated(key)?;
        let (suspended, image_bytes) = (old.suspended(&stored.state).unwrap_or_default(), stored.state.len());
        let before = Cell::bytes(Some(&Cell::restore(stored)));
        let invoker = self.identity.invoker(code, key);
        self.actors.change(invoker, |cell| self.header.count_bytes(code, before, cell.as_ref()));
        self.forget_waits(key);
        self.upload.interrupted.iter_mut().for_each(|count| *count += suspended.len() as u64);
        suspended.into_iter().for_each(|method| self.interrupt(key.to_owned(), method, out));
        Some(image_bytes.max(LEAST_ACTOR_BYTES))
    }

    /// Returns the module once it is known to work on the state as it is now.
    fn try_upload(&mut self, options: InstallOptions) -> Result<Option<Arc<Module>>, Error> {
        let load = || Module::load(Bytes::from(self.upload.chunks.concat()));
        let new = self.upload.module.clone().map_or_else(load, Ok)?;
        self.upload.module = Some(new.clone());
        if self.conversion.is_some() {
            return Ok(None);
        }
        let Some(old) = self.module_other_than(&new) else { return Ok(Some(new)) };
        // Actors that have gone to another shard must not stop it.
        if self.splits.is_splitting() {
            self.upload.trial = None;
            return Ok(None);
        }
        let (mut trial, modules) =
            (self.upload.trial.take().unwrap_or_else(ModuleTrial::new), ModuleChange { old, new });
        self.advance_trial(&mut trial, &modules, options)
            .map_err(|cause| Error::new(ErrorCode::Conflict, cause))?;
        self.upload.trial = Some(trial).filter(|trial| !trial.is_done());
        Ok(self.upload.trial.is_none().then_some(modules.new))
    }

    fn module_other_than(&self, new: &Module) -> Option<Arc<Module>> {
        self.installed.as_ref().map(|installed| installed.module.clone()).filter(|old| old.hash != new.hash)
    }

    fn advance_trial(
        &mut self,
        trial: &mut ModuleTrial,
        modules: &ModuleChange,
        options: InstallOptions,
    ) -> Result<(), String> {
        let steps = self.steps_per_entry();
        let [old, new] = [&modules.old, &modules.new].map(|module| module.code(self.identity.format));
        let check_timer = |((key, _), timer): (TimerId, Timer)| {
            check_calls([(&*key, &timer.message)].into_iter(), old, new, NEW_NAME)
        };
        if let Some(start) = trial.next_timer.take() {
            let mut timers = self.timers.starting_at(&start);
            timers.by_ref().take(TIMERS_PER_STEP.saturating_mul(steps)).try_for_each(check_timer)?;
            trial.next_timer = timers.next().map(|(id, _)| id);
            if trial.next_timer.is_none() {
                self.check_pending(old, new, NEW_NAME)?;
            }
        }
        if let Some(start) = trial.next_key.take_if(|_| trial.next_timer.is_none()) {
            trial.next_key = self.visit_actors(&start, steps, |shard, key| {
                let (image_bytes, sandboxed_bytes) = shard.try_module_on(key, modules, options)?;
                trial.sandboxed_bytes += sandboxed_bytes;
                if trial.sandboxed_bytes > shard.limits.sandboxed_bytes {
                    return Err(format!(
                        "under {NEW_NAME} the actors would take more memory than a shard may"
                    ));
                }
                Ok(image_bytes.max(LEAST_ACTOR_BYTES))
            })?;
        }
        for key in trial.take_changed() {
            self.timers.of_actor(&key).try_for_each(check_timer)?;
            self.try_module_on(&key, modules, options)?;
        }
        if trial.is_done() { self.check_pending(old, new, NEW_NAME) } else { Ok(()) }
    }

    /// Returns the size of the actor's image, and what it would take under the new module.
    fn try_module_on(
        &mut self,
        key: &str,
        modules: &ModuleChange,
        options: InstallOptions,
    ) -> Result<(usize, u64), String> {
        let image = self.encoded_state(modules.old.code(self.identity.format), key);
        if image.is_empty() {
            return Ok((0, 0));
        }
        let unfit = |cause| format!("the actor {key:?} cannot be upgraded: {cause}");
        let suspended = modules.old.suspended(&image).map_err(unfit)?;
        if let Some(Suspended { method, .. }) = suspended.first().filter(|_| !options.interrupt) {
            return Err(format!(
                "the method {method:?} of the actor {key:?} is suspended; deploy when none is, or end them with `--interrupt`"
            ));
        }
        Ok((image.len(), Cell::bytes(modules.convert(&image).map_err(unfit)?.as_ref())))
    }

    fn switch_module(&mut self, module: Arc<Module>, options: InstallOptions) {
        if let Some(old) = self.module_other_than(&module) {
            self.evict_all(old.code(self.identity.format));
            self.actors.upgrades.count += 1;
            self.actors.upgrades.modules = Some(ModuleChange { old, new: module.clone() });
            self.conversion = Some(Conversion::new(module.version));
        }
        self.upload = Upload { interrupted: Some(0), ..Upload::default() };
        let mut writers = self.installed.as_ref().map(|old| old.writers.clone()).unwrap_or_default();
        writers.extend(module.methods().iter().filter(|it| it.writes).map(|it| it.name.clone()));
        self.header.version = module.version;
        self.installed = Some(Arc::new(Installed { module, writers, allow_fork: options.allow_fork }));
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
