//! Many calls at once, of which those to one actor run in the order given.
//!
//! The calls to one actor are a *sequence*. It goes into one batch, and so into one entry of the log. What that batch
//! leaves open is sent one call at a time, each once the one before has ended.
//!
//! Alone, a read is not logged, so it would see the later writes of its sequence. The client cannot tell which methods
//! read. So in a sequence of several methods, a call whose batch may have run is not sent again.

use std::{collections::HashMap, sync::Mutex, time::Duration};

use futures_util::{
    StreamExt,
    future::{join, join_all},
    stream::FuturesUnordered,
};
use momonga_base::Time;
use momonga_model::{
    Applied, Error, ErrorCode, JsonCall, batch::BatchResult, call::ClientCall, error::ErrorExt,
    method::Reply, sync::lock, weight::MAX_BATCH_BYTES,
};

use crate::client::{
    Client,
    batches::{BatchKey, Intent},
    calls::{CallTry, OpenCall},
};

/// Each with its place among all calls.
type Sequence = Vec<(usize, ClientCall)>;
/// Gets each call's reply once, with its place.
type TakeReply<'a> = &'a (dyn Fn(usize, Reply) + Sync);

/// Makes the calls, of which none is stale. `timeout` is for all together.
pub async fn call_in_order(client: &Client, calls: Vec<JsonCall>, timeout: Duration) -> Vec<Reply> {
    let replies = Mutex::new(vec![None; calls.len()]);
    let calls = calls.into_iter().map(ClientCall::from).enumerate().collect();
    client.call_sequences(calls, timeout, &|place, reply| lock(&replies)[place] = Some(reply)).await;
    lock(&replies).drain(..).flatten().collect()
}

impl Client {
    pub(crate) async fn call_sequences(
        &self,
        calls: Vec<(usize, ClientCall)>,
        timeout: Duration,
        take_reply: TakeReply<'_>,
    ) {
        let deadline = self.0.transport.now() + timeout;
        let mut by_actor = HashMap::with_capacity(calls.len());
        let sequence_of = calls.iter().map(|(_, call)| {
            let next = by_actor.len();
            *by_actor.entry((&call.service, &call.key)).or_insert(next)
        });
        let indexes = Vec::from_iter(sequence_of);
        let mut sequences = vec![Sequence::new(); by_actor.len()];
        for (index, (place, call)) in indexes.into_iter().zip(calls) {
            match call.check() {
                Ok(()) => sequences[index].push((place, call)),
                Err(error) => take_reply(place, Err(error)),
            }
        }
        let run = |sequence| self.call_sequence(sequence, timeout, deadline, take_reply);
        FuturesUnordered::from_iter(sequences.into_iter().map(run)).count().await;
    }

    async fn call_sequence(
        &self,
        mut rest: Sequence,
        mut timeout: Duration,
        deadline: Time,
        take_reply: TakeReply<'_>,
    ) {
        loop {
            let later = rest.split_off(fitting_calls(&rest));
            let may_go_on = self.call_together(rest, timeout, deadline, take_reply).await;
            if later.is_empty() {
                return;
            }
            (rest, timeout) = (later, deadline - self.0.transport.now());
            if !may_go_on || timeout.is_zero() {
                return rest.into_iter().for_each(|(place, _)| take_reply(place, Err(not_sent())));
            }
        }
    }

    /// Returns whether none of the calls can still run.
    async fn call_together(
        &self,
        calls: Sequence,
        timeout: Duration,
        deadline: Time,
        take_reply: TakeReply<'_>,
    ) -> bool {
        let Some((_, first)) = calls.first() else { return true };
        let (number, timeout) =
            match self.0.routes.number_if_known(&first.service, &first.key, self.0.transport.now()) {
                Some(number) => (number, timeout),
                None => {
                    let this_try = CallTry { rotation: 0, timeout };
                    match Box::pin(self.locate_and_number(&first.service, &first.key, this_try)).await {
                        Ok(number) => (number, time_left(deadline - self.0.transport.now())),
                        Err(error) => {
                            calls.into_iter().for_each(|(place, _)| take_reply(place, Err(error.clone())));
                            return true;
                        }
                    }
                }
            };
        let mut numbers = Vec::from_iter((1..calls.len()).map(|_| number.another()));
        numbers.insert(0, number);
        let mut pending = Vec::with_capacity(calls.len());
        let is_uniform = calls.iter().all(|(_, call)| call.message.method == first.message.method);
        if let Some(shard) = numbers[0].batch_target {
            let intent =
                if is_uniform { Intent::Unknown(first.message.method.clone()) } else { Intent::Writes };
            let numbered = calls.iter().map(|(_, call)| call).zip(&numbers);
            self.0.batches.add(BatchKey { shard, timeout, intent }, numbered, |added| pending.push(added));
        }
        let (mut pending, mut unsettled, mut is_in_doubt) = (pending.into_iter(), Vec::new(), false);
        for ((place, call), number) in calls.into_iter().zip(numbers) {
            let result = match pending.next() {
                Some(pending) => Some(pending.wait().await),
                None => None,
            };
            match result {
                Some(BatchResult::Done(Ok(reply))) => take_reply(place, Ok(reply)),
                Some(result) if !is_uniform && result.is_in_doubt() => {
                    is_in_doubt = true;
                    take_reply(place, Err(in_doubt(result)));
                }
                result => unsettled.push((
                    place,
                    OpenCall { call, deadline, numbered: Some(number), maybe_applied: false },
                    result,
                )),
            }
        }
        (unsettled.is_empty() || Box::pin(self.settle(unsettled, take_reply)).await) && !is_in_doubt
    }

    /// The calls that have run wait for their replies side by side. The others go one at a time.
    async fn settle<'a>(
        &'a self,
        unsettled: Vec<(usize, OpenCall<'a>, Option<BatchResult>)>,
        take_reply: TakeReply<'_>,
    ) -> bool {
        let (ran, others): (Vec<_>, _) = unsettled.into_iter().partition(|it| it.2 == Some(BatchResult::Ran));
        let awaited = ran.into_iter().map(|(place, open, first)| async move {
            take_reply(place, self.finish_alone(open, first).await)
        });
        let one_at_a_time = async {
            let mut may_go_on = true;
            for (place, open, first) in others {
                let reply = match first {
                    first if may_go_on => self.finish_alone(open, first).await,
                    Some(BatchResult::Done(reply)) => reply,
                    Some(BatchResult::Skipped { maybe_applied }) => {
                        Err(not_sent().maybe_applied(maybe_applied))
                    }
                    _ => Err(not_sent()),
                };
                may_go_on &= !reply.as_ref().is_err_and(|error| error.applied() == Applied::Unknown);
                take_reply(place, reply);
            }
            may_go_on
        };
        join(join_all(awaited), one_at_a_time).await.1
    }
}

fn in_doubt(result: BatchResult) -> Error {
    if let BatchResult::Done(Err(error)) = result {
        return error;
    }
    let detail = "the call's batch was cut short while its leader changed; check whether the call has run";
    Error::new(ErrorCode::Deadline, detail).maybe_applied(true)
}

/// How many of the first calls go into one batch.
fn fitting_calls(sequence: &Sequence) -> usize {
    let weights_before =
        sequence.iter().scan(0, |sum, (_, call)| Some(std::mem::replace(sum, *sum + call.weight())));
    weights_before.take_while(|weight| *weight < MAX_BATCH_BYTES).count()
}

/// Rounded down, so that sequences which have waited about as long can share a batch.
fn time_left(exact: Duration) -> Duration {
    let millis = (exact.as_millis() as u64).max(1);
    let step = 1 << millis.ilog2().saturating_sub(3);
    Duration::from_millis(millis / step * step)
}

fn not_sent() -> Error {
    let detail = "this call was given up, since an earlier one to the same actor has not ended in time; \
                  check the effect of that one, and send this one again";
    Error::new(ErrorCode::Deadline, detail)
}
