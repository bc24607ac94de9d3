//! Creates, joins and fails failure groups, in the order of the log. See [`momonga_model::failure_group`].

use momonga_base::codec;
use momonga_model::{
    Error, Group,
    error::ErrorExt,
    failure_group::{self, GroupMember, GroupRequest},
    group::GroupExt,
    hash::digest,
    method::{MethodCall, Reply},
};

use crate::{
    groups::GroupItem,
    output::ApplyOutput,
    shard::Shard,
    timers::{AT_ONCE, Timer},
};

impl Shard {
    /// Serves a client or another shard, as the group's host. The reply is the group, if it lives.
    pub(super) fn apply_group_request(&mut self, request: GroupRequest) -> Reply {
        let joining = match request {
            GroupRequest::Create { hash, member, .. } => {
                let parts =
                    [self.identity.origin, self.position.into(), member.into()].map(u128::to_le_bytes);
                let number = digest(&[parts.as_flattened()]);
                Some(GroupMember { group: Group::new((self.identity.name.clone(), hash), number), member })
            }
            GroupRequest::Join(joining) => self.groups.hosts(&joining.group).then_some(joining),
            GroupRequest::Signal(group) => {
                self.end_group(&group);
                None
            }
        };
        let reply = codec::encode(&joining.as_ref().map(|joining| &joining.group));
        if let Some(joining) = joining.filter(|joining| !self.groups.hosts_member(joining)) {
            if self.groups.is_full() {
                return Err(Error::overloaded("this shard has too many members of failure groups"));
            }
            self.groups.add(GroupItem::Member(joining));
        }
        Ok(reply.into())
    }

    /// Past the limit the group is not made, and so counts as failed.
    pub(super) fn create_group(&mut self, key: &str, group: Group, out: &mut ApplyOutput) {
        if self.has_room_in_groups(key, out) {
            self.groups.add(GroupItem::Hosted(group.clone()));
            self.groups.add(GroupItem::Joined { group, key: key.to_owned(), handler: None });
        }
    }

    pub(super) fn join_group(&mut self, key: &str, group: Group, handler: MethodCall, out: &mut ApplyOutput) {
        let may_live = if self.is_host_of(&group) {
            self.groups.hosts(&group)
        } else {
            !self.groups.is_signalled(&group)
        };
        if may_live && (self.groups.has_joined(key, &group) || self.has_room_in_groups(key, out)) {
            self.groups.add(GroupItem::Joined { group, key: key.to_owned(), handler: Some(handler) });
        } else {
            self.notify_of_failure(key.to_owned(), &group, handler);
            self.fail_group(group, out);
        }
    }

    /// Tells the actors here at once, whether or not the host can be reached.
    pub(super) fn fail_group(&mut self, group: Group, out: &mut ApplyOutput) {
        self.end_group(&group);
        match (self.is_host_of(&group), self.groups.may_signal()) {
            (true, _) => {}
            (false, true) => self.groups.add(GroupItem::Signal(group)),
            (false, false) => {
                out.warnings.push("too many signals wait for their hosts, so one is dropped".to_owned())
            }
        }
    }

    pub(super) fn end_group(&mut self, group: &Group) {
        self.groups
            .end(group)
            .into_iter()
            .for_each(|(key, handler)| self.notify_of_failure(key, group, handler));
    }

    /// Has the handler run by a timer, so that it never runs within another turn, nor for a deleted actor.
    pub(super) fn notify_of_failure(&mut self, key: String, group: &Group, message: MethodCall) {
        let name = format!("\0{:032x}", group.number());
        self.timers.set((key, name), Timer { due: AT_ONCE, period: None, message });
    }

    fn is_host_of(&self, group: &Group) -> bool {
        *self.identity.name == *group.host().0
            && self.own_map().owner(failure_group::shard_key(group)) == self.identity.shard
    }

    fn has_room_in_groups(&self, key: &str, out: &mut ApplyOutput) -> bool {
        if self.groups.is_full() {
            out.warnings
                .push(format!("a failure group of the actor {key:?} fails, since this shard has too many"));
        }
        !self.groups.is_full()
    }
}
