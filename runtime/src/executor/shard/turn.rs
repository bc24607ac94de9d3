//! One run of one method, and all that it asked its context for.

use momonga_base::codec;

use super::Shard;
use crate::{
    Error, ErrorCode,
    actor::{
        Action, Code, Message,
        support::{Returned, broken},
    },
    call::{Answer, Reply, Verdict},
    executor::{
        Output, Trace,
        answers::Kept,
        cell::{Cell, Stage, Step, Written},
        laters::Recipient,
        post::Effect,
        timers::Timer,
    },
    mail::{Body, Letter},
    service::key_hash,
};

pub(super) struct Cause {
    pub key: String,
    pub message: Message,
    pub outcome: Option<Reply>,
    pub from_itself: bool,
    pub depth: u32,
}

impl Shard {
    /// If a reply is left owing, the caller must add its recipients to the laters.
    pub(super) fn run(&mut self, code: &Code, cause: Cause, out: &mut Output) -> Kept {
        let Cause { key, message, outcome, from_itself, depth } = cause;
        let signature = match code.method(&message.method, from_itself) {
            Ok(method) => method.signature,
            Err(error) => return Kept::Reply(Err(error)),
        };
        self.head.serial += 1;
        let (serial, turn) = (self.head.serial, self.place.turn(&key));
        let (stage, step) =
            (Stage { code, turn: &turn }, Step { message, outcome, unix_millis: self.head.time, serial });
        let check = |returned: &Returned| match *returned {
            Returned::Later(later) if later != serial && !self.laters.contains(&(key.clone(), later)) => {
                Err(broken("the method returned a reply that is not owed", "it was given already"))
            }
            Returned::Later(_) if self.laters.is_full() => {
                Err(Error::overloaded("the actors of this shard owe too many replies"))
            }
            _ => Ok(()),
        };
        let written = if signature.writes {
            self.actors.change(&key, |cell| cell.store(stage), |cell| Cell::write(cell, stage, step, check))
        } else {
            Cell::read(self.actors.get(&key), stage, &step).map(|(returned, turn)| Written {
                returned,
                turn,
                fingerprint: None,
            })
        };
        let digest = digest(&written);
        let kept = written.map_or_else(
            |error| Kept::Reply(Err(error)),
            |written| self.commit(stage, written, depth.saturating_add(1), out),
        );
        out.traces.push(Trace { serial, digest, key, method: signature.name });
        kept
    }

    /// For timers, sends and callbacks, whose reply goes nowhere.
    pub(super) fn run_unheard(&mut self, code: &Code, cause: Cause, out: &mut Output) {
        let (key, method) = (cause.key.clone(), cause.message.method.clone());
        if let Kept::Reply(Err(error)) = self.run(code, cause, out) {
            out.complaints
                .push(format!("{method:?} of the actor {key:?} failed, and nobody waits for it: {error}"));
        }
    }

    pub(super) fn run_for(&mut self, code: &Code, cause: Cause, caller: Recipient, out: &mut Output) {
        let (key, depth) = (cause.key.clone(), cause.depth.saturating_add(1));
        match self.run(code, cause, out) {
            Kept::Reply(reply) => self.settle(vec![caller], &reply, depth, out),
            Kept::Later(later) => self.laters.add((key, later), self.keyed.age, [caller]),
        }
    }

    pub(super) fn settle(&mut self, recipients: Vec<Recipient>, reply: &Reply, depth: u32, out: &mut Output) {
        for recipient in recipients {
            let reply = reply.clone();
            match recipient {
                Recipient::Asker(caller, attempt) => {
                    out.answers.push((caller, Answer { attempt, verdict: Verdict::Done(reply) }))
                }
                Recipient::Call(caller, number) => self.answers.record(caller, number, Kept::Reply(reply)),
                Recipient::IdempotencyKey { key, later } => self.keyed.answer(key, later, reply),
                Recipient::Actor { service, shard, key, callback } => {
                    self.post.send(
                        &service,
                        shard,
                        Letter { to: key, body: Body::Response { callback, reply }, depth },
                    );
                }
            }
        }
    }

    fn commit(
        &mut self,
        stage: Stage,
        Written { returned, turn, .. }: Written,
        depth: u32,
        out: &mut Output,
    ) -> Kept {
        let (key, mut is_deleted) = (&turn.key, false);
        let mut kept = match returned {
            Returned::Now(json) => Kept::Reply(Ok(json)),
            Returned::Later(later) => Kept::Later(later),
        };
        for action in turn.actions {
            match action {
                Action::Send { service, key: to, message, callback } => {
                    let callback = callback.map(|message| self.post.expect(key, message));
                    let letter =
                        Letter { to, body: Body::Request { from: key.clone(), message, callback }, depth };
                    let own = &self.place.service;
                    if service == self.place.name {
                        self.post.send(own, own.shard_of(key_hash(&letter.to)), letter);
                    } else {
                        self.post.send_by_name(service, letter);
                    }
                }
                Action::Perform { effect, idempotency_key, callback } => {
                    let id = self.post.expect(key, callback);
                    self.post
                        .perform(id, Effect { key: key.clone(), message: effect, idempotency_key, depth });
                }
                Action::SetTimer { name, delay, repeats, message } => {
                    // Never in the entry that sets it, so a timer that sets itself cannot spin.
                    let due = self.head.time.saturating_add(delay.max(1));
                    self.timers
                        .set((key.clone(), name), Timer { due, period: repeats.then_some(delay), message });
                }
                Action::CancelTimer(name) => _ = self.timers.cancel(&(key.clone(), name)),
                Action::Reply { later, reply } => {
                    let recipients = self.laters.take(&(key.clone(), later));
                    self.settle(recipients, &reply, depth, out);
                    if kept == Kept::Later(later) {
                        kept = Kept::Reply(reply);
                    }
                }
                Action::Delete => is_deleted = true,
            }
        }
        if is_deleted {
            let reply = self.delete(stage, depth, out);
            if let Kept::Later(_) = kept {
                kept = Kept::Reply(reply);
            }
        }
        kept
    }

    /// Returns what becomes of the replies that the actor owes.
    fn delete(&mut self, stage: Stage, depth: u32, out: &mut Output) -> Reply {
        let key = &stage.turn.key;
        self.actors.change(key, |cell| cell.store(stage), |cell| *cell = None);
        self.timers.cancel_all(key);
        self.post.drop_callbacks(key);
        let error = Error::new(
            ErrorCode::ActorDeleted,
            "the actor took the call, and deleted itself without replying; check its effect",
        );
        let (recipients, reply) = (self.laters.take_all(Some(key)), Err(error.in_doubt(true)));
        self.settle(recipients, &reply, depth, out);
        reply
    }
}

/// The text of a panic is left out, since it may hold addresses.
fn digest(written: &Result<Written, Error>) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    match written {
        Ok(Written { returned, turn, fingerprint }) => {
            if let Returned::Now(json) = returned {
                hasher.update(json);
            }
            hasher.update(&codec::encode(&(&turn.actions, fingerprint)));
        }
        Err(error) => hasher.update(&codec::encode(&(error.code(), error.actor_error()))),
    }
    hasher.finalize()
}
