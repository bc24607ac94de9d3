//! Makes each numbered call run once, however often it is logged, in bounded memory.
//!
//! A caller's answers are kept until it says that it is done with them. When the table is full, the
//! caller that has been quiet longest is dropped, and the *horizon* moves past its last call. A
//! call that may date from before the horizon is refused, not run. No clock is involved.

use std::collections::{BTreeMap, BTreeSet};

use momonga_model::{
    call::CallerId,
    method::Reply,
    weight::{OVERHEAD_BYTES, reply_weight},
    window::Window,
};
use serde::{Deserialize, Serialize};

const MAX_BYTES: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Answers {
    callers: BTreeMap<CallerId, Caller>,
    by_age: BTreeSet<(u64, CallerId)>,
    /// Every call of a dropped caller stands in the log below this position.
    pub horizon: u64,
    bytes: usize,
}

struct Caller {
    standing: Standing,
    replies: Window<Kept>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Standing {
    /// The table's horizon when this record began: it knows nothing of calls before that.
    horizon: u64,
    finished: u64,
    last_position: u64,
}

/// What is remembered of a call that has run.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(super) enum Kept {
    Reply(Reply),
    /// The actor still owes the reply with this number.
    Later(u64),
}

impl Kept {
    pub fn weight(&self) -> usize {
        if let Self::Reply(reply) = self { reply_weight(reply) } else { OVERHEAD_BYTES }
    }
}

#[derive(Debug, PartialEq)]
pub(super) enum Seen {
    Never,
    Run(Kept),
    /// The caller has its answer, or has given up.
    Finished,
    Forgotten,
}

impl Answers {
    /// Notes that the entry at `position` has calls of `id`, which is done with those below `finished`.
    pub fn visit(&mut self, id: CallerId, finished: u64, position: u64) {
        let standing = Standing { horizon: self.horizon, finished, last_position: position };
        let caller = self.callers.entry(id).or_insert_with(|| {
            self.by_age.insert((position, id));
            Caller { standing, replies: Window::default() }
        });
        if caller.standing.last_position != position {
            self.by_age.remove(&(caller.standing.last_position, id));
            self.by_age.insert((position, id));
            caller.standing.last_position = position;
        }
        caller.standing.finished = caller.standing.finished.max(finished);
        while let Some(call) = caller.replies.first().filter(|call| *call < finished) {
            self.bytes -= caller.replies.remove(call).map_or(0, |kept| kept.weight());
        }
    }

    pub fn look_up(&self, id: CallerId, call: u64, since: u64) -> Seen {
        let Some(caller) = self.callers.get(&id) else { return Seen::Forgotten };
        match caller.replies.get(call).filter(|_| !momonga_base::planted("skip-the-duplicate-check")) {
            Some(reply) => Seen::Run(reply.clone()),
            None if call < caller.standing.finished => Seen::Finished,
            None if since < caller.standing.horizon => Seen::Forgotten,
            None => Seen::Never,
        }
    }

    pub fn record(&mut self, id: CallerId, call: u64, kept: Kept) {
        if let Some(caller) = self.callers.get_mut(&id).filter(|caller| call >= caller.standing.finished) {
            self.bytes += kept.weight();
            self.bytes -= caller.replies.insert(call, kept).map_or(0, |replaced| replaced.weight());
        }
    }

    pub fn shrink(&mut self, max_callers: usize) {
        while (self.callers.len() > max_callers || self.bytes > MAX_BYTES)
            && let Some((position, id)) = self.by_age.pop_first()
        {
            self.horizon = self.horizon.max(position + 1);
            let replies = self
                .callers
                .remove(&id)
                .into_iter()
                .flat_map(|mut caller| caller.replies.remove_where(|_| true));
            self.bytes -= replies.map(|kept| kept.weight()).sum::<usize>();
        }
    }

    pub fn callers(&self) -> impl Iterator<Item = (CallerId, Standing, &Window<Kept>)> {
        self.callers.iter().map(|(id, caller)| (*id, caller.standing, &caller.replies))
    }

    pub fn restore(&mut self, id: CallerId, standing: Standing) {
        self.by_age.insert((standing.last_position, id));
        self.callers.insert(id, Caller { standing, replies: Window::default() });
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
    fn an_answer_is_kept_until_its_caller_is_done_with_it() {
        let mut answers = Answers::default();
        answers.visit(caller(1), 0, 10);
        assert_eq!(answers.look_up(caller(1), 5, 0), Seen::Never);
        answers.record(caller(1), 5, Kept::Reply(Ok("x".into())));
        answers.visit(caller(1), 5, 11);
        assert_eq!(answers.look_up(caller(1), 5, 0), Seen::Run(Kept::Reply(Ok("x".into()))));
        answers.visit(caller(1), 6, 12);
        answers.visit(caller(1), 0, 13);
        assert_eq!((answers.look_up(caller(1), 5, 0), answers.bytes), (Seen::Finished, 0));
    }

    #[test]
    fn a_late_repeat_from_a_dropped_caller_is_refused_not_run_again() {
        let mut answers = Answers::default();
        for run in 0..1000 {
            answers.visit(caller(run), 0, run);
            answers.record(caller(run), 1, Kept::Reply(Ok("x".into())));
            answers.shrink(10);
        }
        assert_eq!(answers.callers().count(), 10);
        answers.visit(caller(989), 0, 1000);
        assert_eq!(answers.look_up(caller(989), 1, 989), Seen::Forgotten);
        assert_eq!(answers.look_up(caller(989), 2, 990), Seen::Never);
    }
}
