//! Puts into words why a member cannot run a log, and what an operator can do about it.

use momonga_base::PeerId;
use momonga_model::{
    provenance::{Obstacle, ObstacleCause},
    report::shell_word,
};

/// What keeps `peer` from going on.
pub fn describe(peer: PeerId, obstacle: &Obstacle) -> String {
    match &obstacle.cause {
        ObstacleCause::ChangedMethod { method, is_called } => {
            let calls = if *is_called { "calls of" } else { "timers or messages that may have run" };
            format!("the log has {calls} the method {method:?}, which the program on peer {peer} has changed")
        }
        ObstacleCause::Diverged { turn: Some((key, method)), builds_differ: true } => format!(
            "the builds differ: the method {method:?} of the actor {key:?} did something else on peer {peer} than was acknowledged"
        ),
        ObstacleCause::Diverged { turn: Some((key, method)), builds_differ: false } => format!(
            "the actor {key:?} is not deterministic: its method {method:?} did something else on peer {peer} than was \
             acknowledged; take time and randomness only from the context, and do not iterate over hash maps"
        ),
        ObstacleCause::Diverged { turn: None, builds_differ } => {
            let cause = if *builds_differ { ", and the builds differ" } else { "" };
            format!(
                "at a switch of code or format, the actors' states on peer {peer} were not the leader's{cause}"
            )
        }
        ObstacleCause::Replayed => {
            format!("peer {peer} lacks the state that a replay with other code has left")
        }
        ObstacleCause::Unchecked => {
            format!(
                "peer {peer} has run writes to large actors with another build, and needs the state that they left"
            )
        }
    }
}

/// A difference that other code does not explain.
pub fn nondeterminism(peer: PeerId, obstacle: &Obstacle) -> Option<String> {
    matches!(obstacle.cause, ObstacleCause::Diverged { builds_differ: false, .. })
        .then(|| describe(peer, obstacle))
}

/// `method` is one of the calls, if it is known.
pub fn describe_unknown_outcomes(acknowledger: PeerId, method: Option<&str>) -> String {
    let calls = method.map_or(String::new(), |method| format!(", such as one of the method {method:?}"));
    format!(
        "another build has run the last calls{calls}, and only peer {acknowledger} knew their outcomes, which is away or has lost them"
    )
}

pub fn ways_out(service: &str, member: PeerId) -> String {
    format!(
        "start the earlier program once on a member, such as peer {member}, or run `momonga accept-replay {}`, which may change what those calls did",
        shell_word(service)
    )
}
