//! Client sessions, which make each numbered call run once, however often it is logged, in bounded memory.
//!
//! A session caches a caller's replies until the caller says that it is done with them. When the table is full, the
//! session that has been idle longest is dropped, and the *horizon*, a log position, moves past its last call. A call
//! that may date from before the horizon is refused, since it may have run. No clock is involved.

use momonga_base::Format;
use std::collections::{BTreeMap, BTreeSet};

use momonga_model::{
    call::CallerId,
    method::Reply,
    weight::{OVERHEAD_BYTES, stored_weight},
    window::Window,
};
use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(crate) struct ClientSessions {
    sessions: BTreeMap<CallerId, Session>,
    by_age: BTreeSet<(u64, CallerId)>,
    /// Every call of a dropped session stands in the log below this position.
    pub horizon: u64,
    bytes: usize,
    format: Format,
}

struct Session {
    header: SessionHeader,
    replies: Window<CachedReply>,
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
        let replies = self.sessions.values().flat_map(|session| session.replies.iter());
        (self.bytes, self.format) = (replies.map(|(_, reply)| reply.weight(format)).sum(), format);
    }

    /// Notes that the entry at `position` has calls of `id`, which is done with those below `finished`.
    pub fn visit(&mut self, id: CallerId, finished: u64, position: u64) {
        let header = SessionHeader { horizon: self.horizon, finished, last_position: position };
        let session = self.sessions.entry(id).or_insert_with(|| {
            self.by_age.insert((position, id));
            Session { header, replies: Window::default() }
        });
        if session.header.last_position != position {
            self.by_age.remove(&(session.header.last_position, id));
            self.by_age.insert((position, id));
            session.header.last_position = position;
        }
        session.header.finished = session.header.finished.max(finished);
        while let Some(call) = session.replies.first().filter(|call| *call < finished) {
            self.bytes -= session.replies.remove(call).map_or(0, |reply| reply.weight(self.format));
        }
    }

    /// `since` is a log position that was decided before the call was first sent.
    pub fn look_up(&self, id: CallerId, call: u64, since: u64) -> SessionLookup {
        let Some(session) = self.sessions.get(&id) else { return SessionLookup::Forgotten };
        match session.replies.get(call).filter(|_| !momonga_base::planted("skip-the-duplicate-check")) {
            Some(reply) => SessionLookup::Run(reply.clone()),
            None if call < session.header.finished => SessionLookup::Finished,
            None if since < session.header.horizon => SessionLookup::Forgotten,
            None => SessionLookup::Never,
        }
    }

    pub fn record(&mut self, id: CallerId, call: u64, reply: CachedReply) {
        if let Some(session) = self.sessions.get_mut(&id).filter(|session| call >= session.header.finished) {
            self.bytes += reply.weight(self.format);
            self.bytes -=
                session.replies.insert(call, reply).map_or(0, |replaced| replaced.weight(self.format));
        }
    }

    /// Drops the sessions that have been idle longest, until the table is within its limits.
    pub fn shrink(&mut self, max_callers: usize) {
        while (self.sessions.len() > max_callers || self.bytes > MAX_BYTES)
            && let Some((position, id)) = self.by_age.pop_first()
        {
            self.horizon = self.horizon.max(position + 1);
            let replies = self
                .sessions
                .remove(&id)
                .into_iter()
                .flat_map(|mut session| session.replies.remove_where(|_| true));
            self.bytes -= replies.map(|reply| reply.weight(self.format)).sum::<usize>();
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (CallerId, SessionHeader, &Window<CachedReply>)> {
        self.sessions.iter().map(|(id, session)| (*id, session.header, &session.replies))
    }

    pub fn restore(&mut self, id: CallerId, header: SessionHeader) {
        self.by_age.insert((header.last_position, id));
        self.sessions.insert(id, Session { header, replies: Window::default() });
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
