//! The failure groups that one shard hosts, and those that its actors have joined.

use std::collections::{BTreeMap, BTreeSet};

use momonga_model::{
    Group,
    failure_group::GroupMember,
    group::GroupExt,
    job::{Job, JobId},
    method::MethodCall,
};
use serde::{Deserialize, Serialize};

/// The limit on hosted groups, their members and actors' memberships together. As many signals may be under way.
const MAX_ITEMS: usize = 100_000;

#[derive(Default)]
pub(crate) struct GroupTable {
    /// Each hosted group, with the ids of its members in other shards and in clients.
    hosted: BTreeMap<Group, BTreeSet<u64>>,
    member_count: usize,
    /// For each group, the actors here that have joined it, and the method that each wants called if it fails.
    joined: BTreeMap<Group, BTreeMap<String, Option<MethodCall>>>,
    by_actor: BTreeSet<(String, Group)>,
    /// Groups that have failed here, and whose hosts may not know yet.
    signals: BTreeSet<Group>,
    /// Not replicated: the jobs that the leader should look at again.
    pub changed: BTreeSet<JobId>,
}

/// One fact of the table, as it is added and as a snapshot holds it.
#[derive(Serialize, Deserialize)]
pub(crate) enum GroupItem {
    Hosted(Group),
    Member(GroupMember),
    Joined { group: Group, key: String, handler: Option<MethodCall> },
    Signal(Group),
}

impl GroupTable {
    pub fn is_full(&self) -> bool {
        self.hosted.len() + self.member_count + self.by_actor.len() >= MAX_ITEMS
    }

    pub fn may_signal(&self) -> bool {
        self.signals.len() < MAX_ITEMS
    }

    pub fn hosts(&self, group: &Group) -> bool {
        self.hosted.contains_key(group)
    }

    pub fn hosts_member(&self, member: &GroupMember) -> bool {
        self.hosted.get(&member.group).is_some_and(|ids| ids.contains(&member.member))
    }

    pub fn has_joined(&self, key: &str, group: &Group) -> bool {
        self.joined.get(group).is_some_and(|actors| actors.contains_key(key))
    }

    pub fn is_signalled(&self, group: &Group) -> bool {
        self.signals.contains(group)
    }

    pub fn of_actor(&self, key: &str) -> Vec<Group> {
        let from_first = self.by_actor.range((key.to_owned(), Group::new(("".into(), 0), 0))..);
        from_first.take_while(|(own, _)| own == key).map(|(_, group)| group.clone()).collect()
    }

    /// Each membership that has a handler: the group, the actor's key and the handler.
    pub fn memberships(&self) -> impl Iterator<Item = (&Group, &str, &MethodCall)> {
        self.joined.iter().flat_map(|(group, actors)| {
            actors.iter().filter_map(move |(key, handler)| Some((group, key.as_str(), handler.as_ref()?)))
        })
    }

    pub fn add(&mut self, item: GroupItem) {
        let job = match item {
            GroupItem::Hosted(group) => {
                self.hosted.entry(group).or_default();
                None
            }
            GroupItem::Member(member) => {
                let is_new = self.hosted.entry(member.group.clone()).or_default().insert(member.member);
                self.member_count += usize::from(is_new);
                is_new.then_some(JobId::ExpectMember(member))
            }
            GroupItem::Joined { group, key, handler } => {
                let is_first = !self.joined.contains_key(&group);
                self.by_actor.insert((key.clone(), group.clone()));
                self.joined.entry(group.clone()).or_default().insert(key, handler);
                is_first.then_some(JobId::JoinGroup(group))
            }
            GroupItem::Signal(group) => {
                self.signals.insert(group.clone()).then_some(JobId::SignalGroup(group))
            }
        };
        self.changed.extend(job);
    }

    /// Forgets the group. Returns the actors to tell.
    pub fn end(&mut self, group: &Group) -> Vec<(String, MethodCall)> {
        for member in self.hosted.remove(group).into_iter().flatten() {
            self.member_count -= 1;
            self.changed.insert(JobId::ExpectMember(GroupMember { group: group.clone(), member }));
        }
        let actors =
            self.joined.remove(group).inspect(|_| _ = self.changed.insert(JobId::JoinGroup(group.clone())));
        let told = actors.into_iter().flatten().filter_map(|(key, handler)| {
            self.by_actor.remove(&(key.clone(), group.clone()));
            Some((key, handler?))
        });
        told.collect()
    }

    /// The group's host has heard of the failure.
    pub fn drop_signal(&mut self, group: &Group) {
        self.changed.extend(self.signals.take(group).map(JobId::SignalGroup));
    }

    /// Keeps this shard's half after a split. `other_member` is the id under which the other half joins groups.
    ///
    /// Hosts know the parent as the member for all its actors. So it stays one, even if all of them have gone.
    pub fn divide(
        &mut self,
        has_actor: impl Fn(&str) -> bool,
        is_host: impl Fn(&Group) -> bool,
        other_member: Option<u64>,
        is_parent: bool,
    ) {
        let old = std::mem::take(self);
        self.changed = old.job_ids().chain(old.changed.iter().cloned()).collect();
        for item in old.items() {
            let kept = match item {
                GroupItem::Hosted(ref group) | GroupItem::Member(GroupMember { ref group, .. }) => {
                    is_host(group).then_some(item)
                }
                GroupItem::Joined { ref key, .. } if !key.is_empty() && has_actor(key) => Some(item),
                GroupItem::Joined { group, .. } if old.hosts(&group) => other_member
                    .filter(|_| is_host(&group))
                    .map(|member| GroupItem::Member(GroupMember { group, member })),
                GroupItem::Joined { group, .. } => {
                    is_parent.then_some(GroupItem::Joined { group, key: String::new(), handler: None })
                }
                GroupItem::Signal(_) => Some(item),
            };
            kept.into_iter().for_each(|item| self.add(item));
        }
    }

    pub fn job_ids(&self) -> impl Iterator<Item = JobId> {
        (self.members().map(JobId::ExpectMember))
            .chain(self.joined.keys().cloned().map(JobId::JoinGroup))
            .chain(self.signals.iter().cloned().map(JobId::SignalGroup))
    }

    /// `member` is the id under which all of this shard's actors join a group elsewhere.
    pub fn job(&self, id: &JobId, member: u64) -> Option<Job> {
        match id {
            JobId::ExpectMember(expected) if self.hosts_member(expected) => Some(Job::ExpectMember),
            JobId::JoinGroup(group) if self.joined.contains_key(group) && !self.hosts(group) => {
                Some(Job::JoinGroup(GroupMember { group: group.clone(), member }))
            }
            JobId::SignalGroup(group) if self.is_signalled(group) => Some(Job::SignalGroup(group.clone())),
            _ => None,
        }
    }

    pub fn items(&self) -> impl Iterator<Item = GroupItem> {
        let joined = self.joined.iter().flat_map(|(group, actors)| {
            actors.iter().map(|(key, it)| GroupItem::Joined {
                group: group.clone(),
                key: key.clone(),
                handler: it.clone(),
            })
        });
        (self.hosted.keys().cloned().map(GroupItem::Hosted))
            .chain(self.members().map(GroupItem::Member))
            .chain(joined)
            .chain(self.signals.iter().cloned().map(GroupItem::Signal))
    }

    fn members(&self) -> impl Iterator<Item = GroupMember> {
        self.hosted.iter().flat_map(|(group, members)| {
            members.iter().map(|member| GroupMember { group: group.clone(), member: *member })
        })
    }
}
