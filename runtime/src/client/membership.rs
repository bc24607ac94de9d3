//! A client's side of a failure group. See [`momonga_model::failure_group`].

use std::{fmt, time::Duration};

use momonga_model::{
    Applied, Error, ErrorCode, Group,
    error::ErrorExt,
    failure_group,
    failure_group::{GroupMember, GroupRequest, PATIENCE, PAUSE},
    hash::key_hash,
    limits,
    protocol::ClientRequest,
};
use tokio::sync::{OwnedSemaphorePermit, watch};

use crate::client::{
    Client,
    transport::{PeerChoice, TRY_TIMEOUT},
};

const NO_TIMEOUT: Duration = Duration::from_hours(24 * 365);

/// A client's place in a failure group. Dropping it fails the group.
///
/// The client keeps its place through any of its peers, so the loss of one peer is no failure.
#[must_use = "dropping a membership fails its group"]
pub struct Membership {
    group: Group,
    /// Nothing is sent: it closes when the group fails.
    alive: watch::Receiver<()>,
}

impl Membership {
    /// To pass on to the other members.
    pub fn group(&self) -> &Group {
        &self.group
    }

    /// Waits until the group has failed.
    pub async fn failed(&self) {
        _ = self.alive.clone().changed().await;
    }
}

impl fmt::Debug for Membership {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Membership").field(&self.group).finish()
    }
}

impl Client {
    /// Makes a failure group with this client as its first member.
    ///
    /// It is kept in the shard of the actor `key` of `service`, and fails if that stays out of reach. The actor
    /// itself need not join.
    pub async fn new_group(&self, service: &str, key: &str) -> Result<Membership, Error> {
        limits::check_service_name(service)?;
        limits::check_name("key", key)?;
        let (member, permit) = self.0.membership_slots.reserve()?;
        let create = GroupRequest::Create { service: service.into(), hash: key_hash(key), member };
        let group = self
            .group_request(create, &mut 0, false)
            .await?
            .ok_or_else(|| Error::unknown_service(service))?;
        Ok(self.spawn_membership(GroupMember { group, member }, permit))
    }

    /// Joins a failure group. If that has failed already, so has the membership.
    ///
    /// If this fails and may have been applied, the group may fail too.
    pub async fn join(&self, group: &Group) -> Result<Membership, Error> {
        let (member, permit) = self.0.membership_slots.reserve()?;
        let group_member = GroupMember { group: group.clone(), member };
        Ok(match self.group_request(GroupRequest::Join(group_member.clone()), &mut 0, false).await? {
            Some(_) => self.spawn_membership(group_member, permit),
            None => Membership { group: group_member.group, alive: watch::channel(()).1 },
        })
    }

    /// Fails a group, of which this client need not be a member.
    pub async fn signal(&self, group: &Group) -> Result<(), Error> {
        self.group_request(GroupRequest::Signal(group.clone()), &mut 0, false).await.map(drop)
    }

    fn spawn_membership(&self, group_member: GroupMember, permit: OwnedSemaphorePermit) -> Membership {
        let (client, group, (sender, alive)) = (self.clone(), group_member.group.clone(), watch::channel(()));
        self.0.transport.spawn(Box::pin(async move {
            let is_known_to_host = tokio::select! {
                biased;
                () = sender.closed() => false,
                is_known_to_host = client.hold_membership(&group_member) => is_known_to_host,
            };
            drop((sender, permit));
            // If this is lost, the host finds out by its own timeout.
            if !is_known_to_host {
                _ = client.group_request(GroupRequest::Signal(group_member.group), &mut 0, true).await;
            }
        }));
        Membership { group, alive }
    }

    /// Keeps a request open at some peer, to show that this member lives, until the group fails.
    /// Returns whether its host said so.
    async fn hold_membership(&self, group_member: &GroupMember) -> bool {
        let (hold, mut rotation) = (ClientRequest::Hold(group_member.clone()), 0);
        loop {
            let began = self.0.transport.now();
            let reply =
                self.0.transport.exchange(PeerChoice { leader: None, rotation }, &hold, NO_TIMEOUT).await;
            let took = self.0.transport.now() - began;
            // A peer that can call the host may yet be unable to open a liveness path to it.
            rotation += usize::from(reply.is_err() || took < PATIENCE / 2);
            if took < PAUSE {
                self.0.transport.sleep(PAUSE).await;
            }
            match self.group_request(GroupRequest::Join(group_member.clone()), &mut rotation, true).await {
                Ok(Some(_)) => {}
                outcome => return outcome.is_ok(),
            }
        }
    }

    /// Returns the group if it lives. `rotation` is left at the peer that answered.
    async fn group_request(
        &self,
        request: GroupRequest,
        rotation: &mut usize,
        outwaits_overload: bool,
    ) -> Result<Option<Group>, Error> {
        let (deadline, mut maybe_applied) = (self.0.transport.now() + PATIENCE, false);
        loop {
            let timeout = (deadline - self.0.transport.now()).clamp(Duration::from_millis(1), TRY_TIMEOUT);
            let (choice, message) = (
                PeerChoice { leader: None, rotation: *rotation },
                ClientRequest::Group(request.clone(), timeout),
            );
            let error = match self.0.transport.exchange(choice, &message, timeout).await {
                Ok(reply) => return failure_group::decode_reply(&reply),
                Err(error) => error,
            };
            maybe_applied |= error.applied() == Applied::Unknown;
            let is_transient = match error.code() {
                ErrorCode::UnknownService => return Ok(None),
                ErrorCode::NoMajority | ErrorCode::Deadline | ErrorCode::Unreachable => true,
                code => code == ErrorCode::Overloaded && outwaits_overload,
            };
            if !is_transient || self.0.transport.now() + PAUSE >= deadline {
                return Err(error.maybe_applied(maybe_applied));
            }
            *rotation += 1;
            self.0.transport.sleep(PAUSE).await;
        }
    }
}
