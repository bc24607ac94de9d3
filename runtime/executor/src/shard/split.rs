//! Splits a shard: makes the child's first state, and leaves each half with what belongs to its own keys.
//!
//! Both halves begin with everything. What is in memory is divided at once. The tables of the store are not, since that
//! would take long: see `pruning`.

use std::sync::Arc;

use momonga_base::{Format, planted};
use momonga_model::{
    Error,
    error::ErrorExt,
    failure_group,
    job::JobId,
    shard_map::{ChildShard, Children, ShardKey, ShardMap},
    shard_request::{Answer, CallResult},
    split::Split,
};
use momonga_store::KeyRange;

use crate::{
    actor_record::stored_range,
    method_fit::MethodFit,
    output::{ApplyOutput, Halt, Seed},
    pending_replies::Recipient,
    shard::{Shard, origin_of},
    snapshot_item::encode_chunk,
    split_state::{PendingSplit, Pruning, SplitState},
    unconfirmed::Unconfirmed,
};

impl Shard {
    pub(super) fn own_map(&self) -> ShardMap {
        ShardMap { service: self.identity.service.clone(), children: self.splits.children.clone() }
    }

    /// Tells its own keys from those that have gone to the other half of a split.
    pub(super) fn ownership(&self) -> impl Fn(ShardKey) -> bool + Clone + use<> {
        let (map, shard) = (self.own_map(), self.identity.shard);
        move |key| map.children.is_empty() || map.owner(key) == shard
    }

    /// Where its own actors lie in their table. The other half of a split may have left much around that.
    pub(super) fn own_records(&self) -> KeyRange {
        if !self.identity.service.deployment.ordered {
            return KeyRange::default();
        }
        let range = self.own_map().range(self.identity.shard);
        stored_range(&range.start, range.end.as_deref())
    }

    /// The child that has taken the key, if one has.
    pub(super) fn moved(&self, key: ShardKey) -> Option<Arc<ChildShard>> {
        let child = self.splits.children.owner(&self.identity.service, key)?;
        (child.number != self.identity.shard && !planted("serve-the-keys-of-a-child")).then(|| child.clone())
    }

    /// Where the actors would best be divided.
    pub(super) fn find_middle(&self, even_if_empty: bool) -> Result<Option<String>, Error> {
        if self.splits.is_splitting() {
            return Err(Error::overloaded("the shard has yet to finish its last split"));
        }
        let (service, range) = (&self.identity.service, self.own_map().range(self.identity.shard));
        let second = self.actors.keys(if service.deployment.ordered { &range.start } else { "" }).nth(1);
        let Some(second) = second.clone().filter(|_| service.deployment.ordered) else {
            return Ok(range.middle(service).filter(|_| second.is_some() || even_if_empty));
        };
        let middle = self.actors.middle_key(self.own_records());
        Ok(middle.max(Some(second)).filter(|middle| range.can_split_at(middle)))
    }

    /// The leader logs this with the digests of all entries before it. So every member that gets here has one state.
    pub(super) fn begin_split(&mut self, split: &Arc<Split>, out: &mut ApplyOutput) -> Result<(), Halt> {
        let born_at = self.position + 1;
        let is_possible = self.identity.format >= Format::SECOND && !self.header.closed;
        if !is_possible
            || self.splits.pending.is_some()
            || !self.splits.children.add([&split.plan.born_at(born_at)])
        {
            return Ok(());
        }
        let code_handle = self.code_handle();
        self.evict_all(code_handle.code()?);
        if self.awaits_state() && self.upload.streamed.is_some_and(|chunks| chunks > 0) {
            // It is the state of a shard with other keys, and must never be started from.
            self.header.upload += 1;
        }
        let (split, header, last_message) = (split.clone(), self.header, self.outbox.last_number);
        self.splits.pending = Some(PendingSplit { split, born_at, header, last_message });
        self.splits.shared_to.get_or_insert(born_at);
        (self.trial, self.upload.trial) = (None, None);
        self.outbox.changed.insert(JobId::AwaitChild);
        out.seeds.extend(self.seed_child()?);
        Ok(())
    }

    /// The first snapshot of the child that this shard waits for.
    pub fn seed_child(&self) -> Result<Option<Seed>, Halt> {
        let Some(pending) = self.splits.pending.clone() else { return Ok(None) };
        let mut child = self.copy_as(pending.split.plan.child)?;
        child.become_child_of(self, &pending);

        let (mut items, mut chunks) = (child.unflushed_items(), Vec::new());
        loop {
            let (chunk, is_last) = encode_chunk(&mut items, self.resources.settings.chunk_bytes);
            chunks.push(chunk.into());
            if is_last {
                let manifest = Arc::new(self.files.manifest.as_of(pending.born_at));
                return Ok(Some(Seed { split: pending.split, born_at: pending.born_at, chunks, manifest }));
            }
        }
    }

    fn copy_as(&self, shard: u16) -> Result<Self, Halt> {
        let mut copy =
            Self::new(self.identity.service.clone(), shard, self.kind.clone(), self.resources.clone());
        self.items_beside_tables().into_iter().try_for_each(|item| copy.load_item(item))?;
        copy.tables_mut().zip(self.tables()).for_each(|(own, table)| *own = table.clone());
        copy.timers.restore(self.timers.totals());
        Ok(copy)
    }

    fn become_child_of(&mut self, parent: &Self, pending: &PendingSplit) {
        self.header = pending.header;
        // Its first leader logs the methods, as in any new shard.
        (self.methods, self.unconfirmed) = (MethodFit::default(), Unconfirmed::default());
        self.unconfirmed.confirmed = pending.born_at;
        self.identity.earlier_origins.push((pending.header.serial, parent.identity.origin));
        self.outbox.descend_from(parent.identity.shard, pending.last_message);
        self.topics.subscribe_anew();
        let children = vec![pending.split.plan.born_at(pending.born_at)].into();
        self.splits = SplitState { children, pending: None, ..parent.splits.clone() };
        self.keep_own_half(Some(parent.identity.shard), &mut ApplyOutput::default());
    }

    pub(super) fn finish_split(&mut self, child: u16, out: &mut ApplyOutput) {
        if self.splits.pending.take_if(|pending| pending.split.plan.child == child).is_some() {
            self.outbox.changed.insert(JobId::AwaitChild);
            self.keep_own_half(Some(child), out);
            // A restart would else make the child's state again.
            out.wants_snapshot = true;
        }
    }

    /// After a forced recovery. The survivor's log may end before some of the splits.
    pub(super) fn adopt_children(&mut self, children: &Children, out: &mut ApplyOutput) -> Result<(), Halt> {
        self.set_format(self.identity.format.max(Format::SECOND))?;
        let births = children.iter().map(|child| child.born_at);
        self.splits.shared_to = self.splits.shared_to.into_iter().chain(births).min();
        if self.splits.children.add(children.iter()) && self.splits.pending.is_none() {
            let code_handle = self.code_handle();
            self.evict_all(code_handle.code()?);
            self.keep_own_half(None, out);
        }
        Ok(())
    }

    /// `other` is the shard that has the rest. It is older than this one if this is the child.
    fn keep_own_half(&mut self, other: Option<u16>, out: &mut ApplyOutput) {
        let (owns, map) = (self.ownership(), self.own_map());
        let has_actor = |key: &str| owns(ShardKey::Actor(key));
        let is_parent = other.is_none_or(|other| other > self.identity.shard);

        for waiter in self.pending_replies.take_where(|key| !has_actor(key)) {
            if let Recipient::Call { call, latest_attempt: (caller, attempt), .. } = waiter.recipient {
                self.sessions.forget(call.0, call.1);
                let moved = self.moved(ShardKey::Actor(&waiter.later.0));
                out.answers.extend(
                    moved.map(|child| (caller, Answer { attempt, result: CallResult::Moved(child) })),
                );
            }
        }
        self.outbox.keep_senders(has_actor, is_parent);
        self.outbox.reroute(&map, self.binding_clock());
        self.topics.keep_actors(has_actor);
        let other_member = other.map(|other| origin_of(&map, other) as u64);
        self.groups.divide(has_actor, |group| owns(failure_group::shard_key(group)), other_member, is_parent);
        self.splits.pruning = Some(Pruning::Actors(String::new()));
    }
}
