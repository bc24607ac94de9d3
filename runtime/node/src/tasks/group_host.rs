//! The host's side of failure groups: which members have a liveness path to this leader. See
//! [`momonga_model::failure_group`].

use std::collections::{BTreeMap, BTreeSet};

use momonga_base::{Time, VirtualPeerId, codec};
use momonga_model::failure_group::{GroupMember, PATIENCE};
use momonga_overlay::PathId;

#[derive(Default)]
pub struct GroupHost {
    members: BTreeMap<VirtualPeerId, BTreeMap<GroupMember, MemberPresence>>,
    paths: BTreeMap<PathId, (VirtualPeerId, GroupMember)>,
    deadlines: BTreeSet<(Time, VirtualPeerId, GroupMember)>,
    /// Closing a path makes its member join again, which is how it learns that the group has failed.
    pub paths_to_close: Vec<PathId>,
    is_stalled: bool,
}

enum MemberPresence {
    /// Until this deadline.
    Absent(Time),
    Connected(PathId),
}

impl GroupHost {
    /// Changes nothing for a member that is expected already.
    pub fn expect(&mut self, now: Time, host: VirtualPeerId, member: GroupMember) {
        if !self.has(host, &member) {
            self.wait_for(now, host, member);
        }
    }

    /// A leader that cannot log a signal must not seem to be in touch.
    pub fn set_stalled(&mut self, is_stalled: bool) {
        if is_stalled && !self.is_stalled {
            self.paths_to_close.extend(self.paths.keys());
        }
        self.is_stalled = is_stalled;
    }

    pub fn is_waiting(&self, host: VirtualPeerId) -> bool {
        self.deadlines.iter().any(|(_, id, _)| *id == host)
    }

    pub fn dismiss(&mut self, host: VirtualPeerId, member: GroupMember) {
        if let Some(presence) = self.members.get_mut(&host).and_then(|members| members.remove(&member)) {
            self.forget(host, member, presence);
        }
    }

    pub fn dismiss_all(&mut self, host: VirtualPeerId) {
        let members = self.members.remove(&host).into_iter().flatten();
        members.for_each(|(member, presence)| self.forget(host, member, presence));
    }

    pub fn handle_path_opened(&mut self, path: PathId, label: &[u8]) {
        let is_known = |(host, member): &(_, _)| !self.is_stalled && self.has(*host, member);
        let Some((host, member)) = codec::decode(label).ok().filter(is_known) else {
            return self.paths_to_close.push(path);
        };
        self.set(host, member.clone(), MemberPresence::Connected(path));
        self.paths.insert(path, (host, member));
    }

    pub fn handle_path_broken(&mut self, now: Time, path: PathId) {
        if let Some((host, member)) = self.paths.remove(&path) {
            self.wait_for(now, host, member);
        }
    }

    /// A member that has stayed away for too long. It is expected no more.
    pub fn poll_absent(&mut self, now: Time) -> Option<(VirtualPeerId, GroupMember)> {
        self.deadlines.first().filter(|(due, ..)| *due <= now)?;
        let (_, host, member) = self.deadlines.pop_first()?;
        self.dismiss(host, member.clone());
        Some((host, member))
    }

    fn has(&self, host: VirtualPeerId, member: &GroupMember) -> bool {
        self.members.get(&host).is_some_and(|members| members.contains_key(member))
    }

    fn wait_for(&mut self, now: Time, host: VirtualPeerId, member: GroupMember) {
        self.set(host, member.clone(), MemberPresence::Absent(now + PATIENCE));
        self.deadlines.insert((now + PATIENCE, host, member));
    }

    fn set(&mut self, host: VirtualPeerId, member: GroupMember, presence: MemberPresence) {
        if let Some(earlier) = self.members.entry(host).or_default().insert(member.clone(), presence) {
            self.forget(host, member, earlier);
        }
    }

    fn forget(&mut self, host: VirtualPeerId, member: GroupMember, presence: MemberPresence) {
        match presence {
            MemberPresence::Absent(due) => _ = self.deadlines.remove(&(due, host, member)),
            MemberPresence::Connected(path) => {
                self.paths_to_close.extend(self.paths.remove(&path).map(|_| path))
            }
        }
    }
}
