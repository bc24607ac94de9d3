//! Takes in a module, or the state for a fork, piece by piece. See [`crate::change`].

use bytes::Bytes;
use momonga_base::codec;

use super::Shard;
use crate::{
    Error, ErrorCode,
    call::Reply,
    change::{Begun, Change},
    executor::{Halt, Output},
};

impl Shard {
    pub(super) fn take_change(&mut self, change: &Change, out: &mut Output) -> Result<Reply, Halt> {
        let done = match *change {
            Change::Begin { cargo, is_state } => {
                return Ok(self.begin(cargo, is_state).map(|begun| codec::encode(&begun).into()));
            }
            Change::Start { .. } if self.head.birth.is_some() => Ok(()),
            Change::Piece { cargo, .. } | Change::Install { cargo, .. } | Change::Start { cargo, .. }
                if cargo != self.head.cargo =>
            {
                Err(overtaken())
            }
            Change::Piece { index, ref bytes, .. } => {
                self.cargo.truncate(index as usize);
                self.cargo.push(bytes.clone());
                Ok(())
            }
            Change::Install { terms, is_trial, .. } => {
                return Ok(self.install(terms, is_trial, out).map(|count| codec::encode(&count).into()));
            }
            Change::Start { source, key, .. } => self.start_as_fork(source, key, out)?,
            Change::Place(ref placement) => {
                let effect = placement.effect;
                if effect.is_none_or(|effect| effect > self.head.placed_by) {
                    self.head.placed_by = effect.unwrap_or(self.head.placed_by);
                    self.placement = Some(placement.clone());
                }
                Ok(())
            }
        };
        Ok(done.map(|()| Bytes::new()))
    }

    /// Why it cannot take calls yet.
    pub(super) fn check_ready(&self) -> Result<(), Error> {
        let lacks = if self.awaits_state() {
            "the state that it is forked or restored from; if that was cut short, repeat it"
        } else if self.place.service.deployment.wasm && self.installed.is_none() {
            "its module; if the deployment was cut short, repeat it"
        } else {
            return Ok(());
        };
        Err(Error::new(ErrorCode::NotReady, format!("{:?} has yet to get {lacks}", self.place.name)))
    }

    fn awaits_state(&self) -> bool {
        self.place.service.source.is_some() && self.head.birth.is_none()
    }

    fn begin(&mut self, cargo: Option<u64>, is_state: bool) -> Result<Begun, Error> {
        if let Some(birth) = self.head.birth.filter(|_| is_state) {
            return Ok(Begun::Started(birth));
        }
        if self.awaits_state() && !is_state {
            self.check_ready()?;
        }
        let cargo = cargo.unwrap_or(self.head.cargo + 1);
        if cargo < self.head.cargo {
            return Err(overtaken());
        }
        (self.head.cargo, self.cargo) = (cargo, Vec::new());
        Ok(Begun::Cargo(cargo))
    }
}

fn overtaken() -> Error {
    Error::new(
        ErrorCode::Conflict,
        "another deployment, fork or restore of this name began meanwhile; let it finish",
    )
}
