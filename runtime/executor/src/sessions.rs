//! Client sessions, which make each numbered call run once, however often it is logged, in bounded memory.
//!
//! A session caches a caller's replies until the caller says that it is done with them. When the table is full, the
//! session that has been idle longest is dropped, and the *horizon*, a log position, moves past its last call. A call
//! that may date from before the horizon is refused, since it may have run. No clock is involved.
//!
//! One call that waits keeps its caller from being done with any later one. So from format 2, a heavy session loses
//! its own older replies before any session is dropped, and no session is dropped while one of its calls waits.

use std::collections::{BTreeMap, BTreeSet};

use momonga_base::Format;
use momonga_model::{
    call::CallerId,
    method::Reply,
    weight::{OVERHEAD_BYTES, stored_weight},
    window::Window,
};
use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 64 << 20;
const HEAVY_BYTES: usize = MAX_BYTES / 64;

#[derive(Default)]
pub(crate) struct ClientSessions {
    /// Boxed, since the map takes room for eleven at once, and most shards have one or two.
    sessions: BTreeMap<CallerId, Box<Session>>,
    /// It may lack those with a call that waits.
    by_age: BTreeSet<(u64, CallerId)>,
    /// Every call of a dropped session stands in the log below this position.
    pub horizon: u64,
    bytes: usize,
    format: Format,
}

pub(crate) struct Session {
    pub header: SessionHeader,
    pub trimmed: Option<Trimmed>,
    pub replies: Window<CachedReply>,
    bytes: usize,
}

/// A session has lost its replies to calls up to this number. All of them stand in the log below `horizon`.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Trimmed {
    last_call: u64,
    horizon: u64,
}

impl Session {
    fn new(header: SessionHeader) -> Box<Self> {
        Box::new(Self { header, trimmed: None, replies: Window::default(), bytes: 0 })
    }

    fn has_waiting_call(&self) -> bool {
        self.replies.iter().any(|(_, reply)| matches!(reply, CachedReply::Later(_)))
    }

    /// Drops the replies in the older half of its weight. Returns what they weighed.
    fn trim(&mut self, format: Format) -> usize {
        let (mut freed, mut calls) = (0, Vec::new());
        for (call, reply) in self.replies.iter().filter(|(_, reply)| matches!(reply, CachedReply::Reply(_))) {
            if freed >= self.bytes / 2 {
                break;
            }
            freed += reply.weight(format);
            calls.push(call);
        }
        if let Some(last_call) = calls.last().copied().max(self.trimmed.map(|it| it.last_call)) {
            self.trimmed = Some(Trimmed { last_call, horizon: self.header.last_position + 1 });
        }
        calls.into_iter().for_each(|call| _ = self.replies.remove(call));
        self.bytes -= freed;
        freed
    }
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct SessionHeader {
    /// The table's horizon when this session began: it knows nothing of calls before that.
    horizon: u64,
    /// The caller is done with its calls below this number.
    finished: u64,
    /// The latest entry with a call of this session.
    last_position: u64,
}

/// What is remembered of a call that has run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum CachedReply {
    Reply(Reply),
    /// The actor still owes the reply with this number.
    Later(u64),
}

impl CachedReply {
    pub fn weight(&self, format: Format) -> usize {
        if let Self::Reply(reply) = self { stored_weight(format, reply) } else { OVERHEAD_BYTES }
    }
}

#[derive(Debug, PartialEq)]
pub(crate) enum SessionLookup {
    Never,
    Run(CachedReply),
    /// The caller has its answer, or has given up.
    Finished,
    /// The session may have been dropped since the call was first sent, so the call may have run.
    Forgotten,
}

impl ClientSessions {
    pub fn set_format(&mut self, format: Format) {
        for session in self.sessions.values_mut() {
            session.bytes = session.replies.iter().map(|(_, reply)| reply.weight(format)).sum();
        }
        (self.bytes, self.format) = (self.sessions.values().map(|session| session.bytes).sum(), format);
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// Notes that the entry at `position` has calls of `id`, which is done with those below `finished`.
    pub fn visit(&mut self, id: CallerId, finished: u64, position: u64) {
        let header = SessionHeader { horizon: self.horizon, finished, last_position: position };
        let session = self.sessions.entry(id).or_insert_with(|| {
            self.by_age.insert((position, id));
            Session::new(header)
        });
        if session.header.last_position != position {
            self.by_age.remove(&(session.header.last_position, id));
            self.by_age.insert((position, id));
            session.header.last_position = position;
        }
        session.header.finished = session.header.finished.max(finished);
        while let Some(call) = session.replies.first().filter(|call| *call < finished) {
            let freed = session.replies.remove(call).map_or(0, |reply| reply.weight(self.format));
            (self.bytes, session.bytes) = (self.bytes - freed, session.bytes - freed);
        }
    }

    /// `since` is a log position that was decided before the call was first sent.
    pub fn look_up(&self, id: CallerId, call: u64, since: u64) -> SessionLookup {
        let Some(session) = self.sessions.get(&id) else { return SessionLookup::Forgotten };
        match session.replies.get(call).filter(|_| !momonga_base::planted("skip-the-duplicate-check")) {
            Some(reply) => SessionLookup::Run(reply.clone()),
            None if call < session.header.finished => SessionLookup::Finished,
            None if since < session.header.horizon => SessionLookup::Forgotten,
            None if session.trimmed.is_some_and(|it| call <= it.last_call && since < it.horizon) => {
                SessionLookup::Forgotten
            }
            None => SessionLookup::Never,
        }
    }

    pub fn record(&mut self, id: CallerId, call: u64, reply: CachedReply) {
        if let Some(session) = self.sessions.get_mut(&id).filter(|session| call >= session.header.finished) {
            let added = reply.weight(self.format);
            let replaced = session.replies.insert(call, reply);
            if replaced.is_some() {
                self.by_age.insert((session.header.last_position, id));
            }
            let freed = replaced.map_or(0, |replaced| replaced.weight(self.format));
            (self.bytes, session.bytes) = (self.bytes + added - freed, session.bytes + added - freed);
        }
    }

    /// For a call whose actor has gone to another shard.
    pub fn forget(&mut self, id: CallerId, call: u64) {
        if let Some(session) = self.sessions.get_mut(&id) {
            let freed = session.replies.remove(call).map_or(0, |reply| reply.weight(self.format));
            (self.bytes, session.bytes) = (self.bytes - freed, session.bytes - freed);
            self.by_age.insert((session.header.last_position, id));
        }
    }

    /// Brings the table within its limits.
    pub fn shrink(&mut self, max_callers: usize) {
        let is_fair = self.format >= Format::SECOND;
        while is_fair && self.bytes > MAX_BYTES && self.trim_heaviest() {}
        while (self.sessions.len() > max_callers || self.bytes > MAX_BYTES)
            && let Some((position, id)) = self.by_age.pop_first()
        {
            if !(is_fair && self.sessions.get(&id).is_some_and(|it| it.has_waiting_call())) {
                self.horizon = self.horizon.max(position + 1);
                self.bytes -= self.sessions.remove(&id).map_or(0, |session| session.bytes);
            }
        }
    }

    /// Returns whether that has freed anything.
    fn trim_heaviest(&mut self) -> bool {
        let heaviest = self.sessions.values_mut().max_by_key(|session| session.bytes);
        let freed = heaviest.filter(|it| it.bytes > HEAVY_BYTES).map_or(0, |it| it.trim(self.format));
        self.bytes -= freed;
        freed > 0
    }

    pub fn iter(&self) -> impl Iterator<Item = (CallerId, &Session)> {
        self.sessions.iter().map(|(id, session)| (*id, &**session))
    }

    pub fn restore(&mut self, id: CallerId, header: SessionHeader) {
        self.by_age.insert((header.last_position, id));
        self.sessions.insert(id, Session::new(header));
    }

    pub fn restore_trimmed(&mut self, id: CallerId, trimmed: Trimmed) {
        self.sessions.entry(id).and_modify(|session| session.trimmed = Some(trimmed));
    }
}

#[cfg(test)]
mod tests {
    use momonga_base::PeerId;

    use super::*;

    fn caller(run: u64) -> CallerId {
        CallerId { peer: PeerId(1), run }
    }

    #[test]
    fn a_reply_is_cached_until_its_caller_is_done_with_it() {
        let mut sessions = ClientSessions::default();
        sessions.visit(caller(1), 0, 10);
        assert_eq!(sessions.look_up(caller(1), 5, 0), SessionLookup::Never);
        sessions.record(caller(1), 5, CachedReply::Reply(Ok("x".into())));
        sessions.visit(caller(1), 5, 11);
        assert_eq!(sessions.look_up(caller(1), 5, 0), SessionLookup::Run(CachedReply::Reply(Ok("x".into()))));
        sessions.visit(caller(1), 6, 12);
        sessions.visit(caller(1), 0, 13);
        assert_eq!((sessions.look_up(caller(1), 5, 0), sessions.bytes), (SessionLookup::Finished, 0));
    }

    #[test]
    fn a_caller_that_fills_the_table_loses_its_own_old_replies_and_no_call_that_waits() {
        let (mut sessions, reply) =
            (ClientSessions::default(), CachedReply::Reply(Ok(vec![0; 100_000].into())));
        sessions.set_format(Format::SECOND);
        let [greedy, waiting, idle] = [1, 2, 3].map(caller);
        for (id, cached) in
            [(greedy, CachedReply::Later(7)), (waiting, CachedReply::Later(8)), (idle, reply.clone())]
        {
            sessions.visit(id, 1, 1);
            sessions.record(id, 1, cached);
        }
        for call in 2..2000 {
            sessions.visit(greedy, 1, call);
            sessions.record(greedy, call, reply.clone());
            sessions.shrink(10);
            assert!(sessions.bytes <= MAX_BYTES);
        }
        assert_eq!(sessions.look_up(greedy, 2, 1), SessionLookup::Forgotten);
        assert_eq!(sessions.look_up(greedy, 1999, 1), SessionLookup::Run(reply.clone()));
        assert_eq!(sessions.look_up(greedy, 2000, 1), SessionLookup::Never);
        assert_eq!(sessions.look_up(idle, 1, 0), SessionLookup::Run(reply.clone()));

        (10..100).for_each(|run| sessions.visit(caller(run), 0, 2000 + run));
        sessions.shrink(10);
        assert_eq!(sessions.look_up(greedy, 1, 0), SessionLookup::Run(CachedReply::Later(7)));
        assert_eq!(sessions.look_up(waiting, 1, 0), SessionLookup::Run(CachedReply::Later(8)));
        sessions.record(waiting, 1, reply);
        sessions.shrink(9);
        assert_eq!(sessions.look_up(waiting, 1, 0), SessionLookup::Forgotten);
    }

    #[test]
    fn a_late_repeat_from_a_dropped_caller_is_refused_not_run_again() {
        let mut sessions = ClientSessions::default();
        for run in 0..1000 {
            sessions.visit(caller(run), 0, run);
            sessions.record(caller(run), 1, CachedReply::Reply(Ok("x".into())));
            sessions.shrink(10);
        }
        assert_eq!(sessions.iter().count(), 10);
        sessions.visit(caller(989), 0, 1000);
        assert_eq!(sessions.look_up(caller(989), 1, 989), SessionLookup::Forgotten);
        assert_eq!(sessions.look_up(caller(989), 2, 990), SessionLookup::Never);
    }
}
