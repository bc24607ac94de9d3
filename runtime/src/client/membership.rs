//! A client's side of a failure group. See [`momonga_model::failure_group`].

use std::{
    fmt,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use momonga_model::{
    Applied, Error, ErrorCode, Group,
    call::CallerId,
    error::ErrorExt,
    failure_group,
    failure_group::{GroupMember, GroupRequest, PATIENCE, PAUSE},
    hash::key_hash,
    limits,
    protocol::ClientRequest,
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use crate::client::{Choice, Client, TURN};

const MAX_MEMBERSHIPS: usize = 16_384;
const NO_TIMEOUT: Duration = Duration::from_hours(24 * 365);

pub(super) struct Memberships {
    next_member: AtomicU64,
    room: Arc<Semaphore>,
}

impl Memberships {
    pub fn new(id: CallerId) -> Self {
        Self { next_member: AtomicU64::new(id.run), room: Arc::new(Semaphore::new(MAX_MEMBERSHIPS)) }
    }

    fn reserve(&self) -> Result<(u64, OwnedSemaphorePermit), Error> {
        let full = |_| Error::overloaded("this client is in too many failure groups");
        Ok((self.next_member.fetch_add(1, Relaxed), self.room.clone().try_acquire_owned().map_err(full)?))
    }
}

/// A client's place in a failure group. Dropping it fails the group.
///
/// The client keeps its place through any of its peers, so the loss of one peer is no failure.
#[must_use = "dropping a membership fails its group"]
pub struct Membership {
    group: Group,
    /// Nothing is sent: its closing is the news.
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
        let (member, permit) = self.memberships.reserve()?;
        let create = GroupRequest::Create { service: service.into(), hash: key_hash(key), member };
        let group = self.act(create, &mut 0, false).await?.ok_or_else(|| Error::unknown_service(service))?;
        Ok(self.attend(GroupMember { group, member }, permit))
    }

    /// Joins a failure group. If that has failed already, so has the membership.
    ///
    /// If this fails and may have been applied, the group may fail too.
    pub async fn join(&self, group: &Group) -> Result<Membership, Error> {
        let (member, permit) = self.memberships.reserve()?;
        let seat = GroupMember { group: group.clone(), member };
        Ok(match self.act(GroupRequest::Join(seat.clone()), &mut 0, false).await? {
            Some(_) => self.attend(seat, permit),
            None => Membership { group: seat.group, alive: watch::channel(()).1 },
        })
    }

    /// Fails a group, of which this client need not be a member.
    pub async fn signal(&self, group: &Group) -> Result<(), Error> {
        self.act(GroupRequest::Signal(group.clone()), &mut 0, false).await.map(drop)
    }

    fn attend(&self, seat: GroupMember, permit: OwnedSemaphorePermit) -> Membership {
        let (client, group, (sender, alive)) = (self.clone(), seat.group.clone(), watch::channel(()));
        self.transport.spawn(Box::pin(async move {
            let is_known_to_host = tokio::select! {
                biased;
                () = sender.closed() => false,
                is_known_to_host = client.keep(&seat) => is_known_to_host,
            };
            drop((sender, permit));
            // If this is lost, the host finds out by its own patience.
            if !is_known_to_host {
                _ = client.act(GroupRequest::Signal(seat.group), &mut 0, true).await;
            }
        }));
        Membership { group, alive }
    }

    /// Until the group fails. Returns whether its host said so.
    async fn keep(&self, seat: &GroupMember) -> bool {
        let (hold, mut turn) = (ClientRequest::Hold(seat.clone()), 0);
        loop {
            let began = self.transport.now();
            let reply = self.transport.exchange(Choice { leader: None, turn }, &hold, NO_TIMEOUT).await;
            let took = self.transport.now() - began;
            // A peer that can call the host may yet be unable to lay a tether to it.
            turn += usize::from(reply.is_err() || took < PATIENCE / 2);
            if took < PAUSE {
                self.transport.sleep(PAUSE).await;
            }
            match self.act(GroupRequest::Join(seat.clone()), &mut turn, true).await {
                Ok(Some(_)) => {}
                outcome => return outcome.is_ok(),
            }
        }
    }

    /// Returns the group if it lives. `turn` is left at the peer that answered.
    async fn act(
        &self,
        act: GroupRequest,
        turn: &mut usize,
        outwaits_overload: bool,
    ) -> Result<Option<Group>, Error> {
        let (deadline, mut in_doubt) = (self.transport.now() + PATIENCE, false);
        loop {
            let timeout = (deadline - self.transport.now()).clamp(Duration::from_millis(1), TURN);
            let (choice, request) =
                (Choice { leader: None, turn: *turn }, ClientRequest::Group(act.clone(), timeout));
            let error = match self.transport.exchange(choice, &request, timeout).await {
                Ok(reply) => return failure_group::decode_reply(&reply),
                Err(error) => error,
            };
            in_doubt |= error.applied() == Applied::Unknown;
            let may_pass = match error.code() {
                ErrorCode::UnknownService => return Ok(None),
                ErrorCode::NoMajority | ErrorCode::Deadline | ErrorCode::Unreachable => true,
                code => code == ErrorCode::Overloaded && outwaits_overload,
            };
            if !may_pass || self.transport.now() + PAUSE >= deadline {
                return Err(error.maybe_applied(in_doubt));
            }
            *turn += 1;
            self.transport.sleep(PAUSE).await;
        }
    }
}
