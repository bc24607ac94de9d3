//! Keeps a shard's indexes in step with its actors: in the turn of each write, and by a pass over all actors after
//! an index or the code has changed.

use std::collections::BTreeSet;

use momonga_base::planted;
use momonga_model::{
    Error, ErrorCode,
    code::Code,
    error::ErrorExt,
    limits::MAX_FUEL,
    method::{Reply, brief},
    program::Build,
    provenance::ObstacleCause,
    weight::OVERHEAD_BYTES,
};
use momonga_query::{Field, Index, MAX_INDEXES, check_index};
use momonga_store::KeyRange;
use smallvec::SmallVec;

use crate::{
    cell::Cell,
    indexes::{Fields, IndexList, Indexes},
    invoker::TurnInput,
    output::ApplyOutput,
    quota::Quota,
    shard::Shard,
    trace::TurnTrace,
};

// Every member must do the same, so these are part of the format.
/// For one run of a sandboxed index's method.
const INDEX_FUEL: u64 = MAX_FUEL / 10;
/// What one entry spends on a pass. It leaves most of the fuel to timers and calls.
const FUEL_PER_STEP: u64 = MAX_FUEL / 4;

impl Shard {
    /// A shard that has never had an index does without their tables.
    pub(super) fn indexes_mut(&mut self) -> &mut Indexes {
        self.indexes
            .get_or_insert_with(|| Box::new(Indexes::new(&self.resources.reader, &self.files.manifest)))
    }

    pub(super) fn index_list(&self) -> Option<&IndexList> {
        self.indexes.as_ref().map(|indexes| &indexes.list)
    }

    pub(super) fn index_definitions(&self) -> impl Iterator<Item = &Index> {
        self.index_list().into_iter().flat_map(|list| &list.kept).map(|kept| &kept.index)
    }

    /// Returns whether it is new.
    pub(super) fn add_index(&mut self, code: &Code, index: &Index) -> Result<bool, Error> {
        let index = check_index(index.clone()).map_err(Error::bad_request)?;
        self.check_method(code, &index.method)?;
        self.keep_index(index)
    }

    /// The same for one that has served before, and so may be over a method that an upgrade has removed.
    pub(super) fn keep_index(&mut self, index: Index) -> Result<bool, Error> {
        let name = index.name.clone();
        let is_new = self.list_index(index)?;
        self.look_up_suffixes(|other, _| other == name);
        Ok(is_new)
    }

    fn list_index(&mut self, index: Index) -> Result<bool, Error> {
        let (name, service) = (&index.name, &self.identity.name);
        let conflict = match self.index_list().and_then(|list| list.find(name)).map(|kept| &kept.index) {
            Some(other) if *other == index => return Ok(false),
            Some(Index { method, path, kind, .. }) => format!(
                "{service:?} has an index {name:?} already, of the kind {kind}, over {}the method {method:?}; \
                 drop that first, or use another name",
                path.as_ref().map(|path| format!("{path:?} of ")).unwrap_or_default()
            ),
            None if self.index_definitions().count() >= MAX_INDEXES => {
                format!("{service:?} has {MAX_INDEXES} indexes, which is the most; drop one first")
            }
            None => {
                self.indexes_mut().list.add(index);
                return Ok(true);
            }
        };
        Err(Error::new(ErrorCode::Conflict, conflict))
    }

    /// Fails unless an index or a query can run it.
    pub(super) fn check_method(&self, code: &Code, name: &str) -> Result<(), Error> {
        let flaw = match self.methods.find(code, name, false)? {
            method if method.writes => "writes",
            method if !(method.takes)(b"{}") => "needs arguments",
            _ => return Ok(()),
        };
        Err(Error::bad_request(format!(
            "the method {name:?} {flaw}; name one that only reads, and needs no arguments"
        )))
    }

    pub(super) fn is_indexing(&self) -> bool {
        !self.header.closed && self.index_list().is_some_and(|list| list.pass.is_some())
    }

    /// Takes the next step of the pass, if there is one.
    pub(super) fn index_some(&mut self, code: &Code, out: &mut ApplyOutput) {
        let Some(indexes) = self.indexes.as_ref().filter(|_| self.is_indexing() && self.conversion.is_none())
        else {
            return;
        };
        let (start, count) = (indexes.list.pass.clone().unwrap_or_default(), self.limits.actors_per_step);
        // A conversion may have deleted actors that still have fields.
        let indexed = indexes.fields.scan(KeyRange::starting_at(start.clone().into())).take(count + 1);
        let indexed = indexed.map(|(key, _)| String::from_utf8_lossy(&key).into_owned());
        // Members' records of a large actor differ in size, so sizes must not decide where a step ends.
        let keys = BTreeSet::from_iter(indexed.chain(self.actors.keys(&start).take(count + 1)));
        let has_more = keys.len() > count;
        self.index_keys(code, keys.into_iter().take(count + 1).collect(), has_more, out);
    }

    /// With `has_more`, the last of the keys is left for the next step.
    fn index_keys(&mut self, code: &Code, mut keys: BTreeSet<String>, has_more: bool, out: &mut ApplyOutput) {
        let fuel_limit = self.fuel_burnt + FUEL_PER_STEP;
        self.actors.prefetch(keys.iter().map(String::as_str));
        while keys.len() > usize::from(has_more)
            && self.fuel_burnt < fuel_limit
            && let Some(key) = keys.pop_first()
        {
            let large_bytes = self.reindex(code, &key, out);
            self.note_call(code, &key, large_bytes.unwrap_or(OVERHEAD_BYTES), large_bytes);
        }
        self.indexes_mut().list.advance_pass(keys.pop_first());
    }

    /// Brings the indexes up to date with one actor. Returns its size, if it is large and has been decoded for that.
    pub(super) fn reindex(&mut self, code: &Code, key: &str, out: &mut ApplyOutput) -> Option<usize> {
        let mut indexes = self.indexes.take()?;
        let (mut replies, mut large_bytes) = (SmallVec::<[(&str, Option<Reply>); 2]>::new(), None);
        let (mut fields, mut causes) = (Fields::new(), Vec::new());
        for (place, kept) in indexes.list.kept.iter().enumerate() {
            let method = kept.index.method.as_str();
            let known = replies.iter().position(|(other, _)| *other == method).unwrap_or_else(|| {
                replies.push((method, self.run_for_index(code, (key, method), &mut large_bytes, out)));
                replies.len() - 1
            });
            let field = match &replies[known].1 {
                None => break,
                Some(Ok(json)) => Field::of(&kept.index, json),
                Some(Err(error)) => Err(format!("its method failed: {}", describe_failure(error))),
            };
            fields.push((
                kept.id,
                field.map_err(|cause| causes.push((place, cause))).unwrap_or(Field::LeftOut),
            ));
        }
        drop(replies);
        for (place, cause) in causes {
            indexes.list.kept[place].latest_left_out = Some((key.to_owned(), cause));
        }
        if !(fields.is_empty() && planted("keep-deleted-actors-in-indexes")) {
            indexes.update(key, &fields, Some(self.header.time));
        }
        self.indexes = Some(indexes);
        large_bytes
    }

    /// `None` if the actor does not exist.
    fn run_for_index(
        &mut self,
        code: &Code,
        (key, method): (&str, &str),
        large_bytes: &mut Option<usize>,
        out: &mut ApplyOutput,
    ) -> Option<Reply> {
        let refusal = match self.methods.find(code, method, false) {
            Ok(found) => found.writes.then(|| Error::bad_request("it writes")),
            Err(error) => Some(error),
        };
        let (invoker, mut quota) =
            (self.identity.invoker(code, key), Quota { fuel: INDEX_FUEL, room: u64::MAX });
        let (unix_millis, serial) = (self.header.time, self.header.serial);
        let input =
            TurnInput { method: method.into(), arguments: b"{}".into(), outcome: None, unix_millis, serial };
        let read = self.actors.read(invoker, |cell| {
            let cell = cell?;
            *large_bytes = cell.large_bytes();
            Some(match refusal {
                Some(error) => Some(Err(error)),
                // As for a logged read: see `is_changed_by_reads`.
                None if code.is_sandboxed() && large_bytes.is_some() => None,
                None => Some(Cell::read(Some(cell), invoker, &input, &mut quota.fuel).map(|it| it.0)),
            })
        })?;
        let returned = read.unwrap_or_else(|| {
            self.write_actor(code, key, input, &mut quota, false, &mut out.scratch).0.map(|it| it.returned)
        });
        self.fuel_burnt += INDEX_FUEL - quota.fuel;
        Some(returned.map(|returned| returned.into_json()))
    }

    /// Any write runs the indexes' methods, so no entry may run with one that differs from the log's.
    pub(super) fn changed_index_method(&self) -> Option<ObstacleCause> {
        let is_indexed = |method: &&_| self.index_definitions().any(|index| index.method == *method);
        let method = self.methods.changed().iter().find(is_indexed)?.clone();
        Some(ObstacleCause::ChangedMethod { method, is_called: false })
    }

    /// Ends an entry. `build` is its author's, if it names one.
    pub(super) fn settle_indexes(&mut self, build: Option<Build>, out: &mut ApplyOutput) {
        let Some(indexes) = &mut self.indexes else { return };
        indexes.write_pending();
        // What a method returns for an index is an outcome too.
        if let Some((digest, key, id)) = indexes.digest.take() {
            let method = indexes.list.kept.iter().find(|kept| kept.id == id).map(|kept| &*kept.index.method);
            let trace = TurnTrace::of_all_actors(self.header.serial, digest.finalize());
            out.traces.push(TurnTrace { key, method: method.unwrap_or_default().into(), ..trace });
        }
        let logged = self.methods.logged();
        let fingerprint = |method: &str| logged.map(|it| it.fingerprints.get(method).copied().unwrap_or(0));
        indexes.list.follow_code(self.actors.upgrades.count, build, fingerprint);
    }
}

/// With the method's own error, if it has returned one.
pub(super) fn describe_failure(error: &Error) -> String {
    error.actor_error().map_or_else(|| error.to_string(), |own| format!("it returned {}", brief(own)))
}
