//! What Momonga's figures should be, mostly as ratios to others of the same run.

use super::{
    figures::{Figure::*, Figures, short},
    ours::NAME,
    tracker::RIVAL,
};
use crate::Failure;

#[derive(Clone, Copy)]
enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Under(f64),
}

impl Bound {
    /// The bound in words, and whether the value keeps it.
    fn judge(self, value: f64) -> (String, bool) {
        match self {
            Self::AtLeast(bound) => (format!("at least {}", short(bound)), value >= bound),
            Self::AtMost(bound) => (format!("at most {}", short(bound)), value <= bound),
            Self::Under(bound) => (format!("under {}", short(bound)), value < bound),
        }
    }
}

/// Judges the targets of the parts that were run.
pub(super) fn report(figures: &Figures) -> Result<(), Failure> {
    use Bound::*;
    let (ours, etcd, nats) =
        (|it| figures.get(NAME, it), |it| figures.get("etcd", it), |it| figures.get("JetStream", it));
    let better = |figure| Some(etcd(figure)?.min(nats(figure)?));
    let itself = Some(1.0);
    let announces = |is_udp, are_new| {
        let figure = Announces { is_udp, are_new };
        (figure, "opentracker's", figures.get(RIVAL, figure), AtLeast(0.5))
    };
    let targets = [
        (Writes, "etcd's", etcd(Writes), AtLeast(15.0)),
        (Writes, "JetStream's", nats(Writes), AtLeast(6.0)),
        (WritesP99, "the better rival's", better(WritesP99), Under(1.0)),
        (HttpWrites, "etcd's native client's", etcd(Writes), AtLeast(4.0)),
        (OneClient, "the better rival's", better(OneClient), AtMost(0.5)),
        (HttpOneClient, "the better rival's", better(OneClient), AtMost(0.5)),
        (Reads, "etcd's", etcd(Reads), AtLeast(10.0)),
        (KilledStall, "etcd's", etcd(KilledStall), AtMost(0.1)),
        (FrozenStall, "etcd's", etcd(FrozenStall), AtMost(0.5)),
        (FalseElections, "", itself, AtMost(0.0)),
        (ReplacedStall, "etcd's after a kill", etcd(KilledStall), Under(0.05)),
        (StoppedStall, "etcd's after a kill", etcd(KilledStall), Under(0.05)),
        (IdleMemory, "", itself, AtMost(32.0)),
        (IdleProcessor, "", itself, Under(2.0)),
        (IdleLedAgain, "etcd's stall for one", etcd(KilledStall), AtMost(1.0)),
        (SpreadWrites, "one shard's", ours(Writes), AtLeast(1.0 / 3.0)),
        (SandboxedAdds, "the native one's", ours(NativeAdds), AtLeast(0.25)),
        (SandboxedMemory, "", itself, Under(64.0)),
        (SandboxedSnapshot, "", itself, Under(64.0)),
        announces(true, false),
        announces(false, false),
        announces(true, true),
        announces(false, true),
    ];
    println!("\n{:<42} {:<24} {:>8}  TARGET", "MOMONGA'S", "OVER", "IS");
    let mut missed = 0;
    for (figure, over, base, bound) in targets {
        let Some(own) = ours(figure) else { continue };
        let Some(value) = base.map(|base| own / base) else {
            println!("{figure:<42} {over:<24} {:>8}  not compared in this run", "?");
            continue;
        };
        let (target, is_met) = bound.judge(value);
        missed += usize::from(!is_met);
        println!(
            "{figure:<42} {over:<24} {:>8}  {target}{}",
            short(value),
            if is_met { "" } else { "  MISSED" }
        );
    }
    if missed == 0 { Ok(()) } else { Err(format!("{missed} target(s) missed").into()) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missed_target_fails_the_run() {
        for (reads, is_met) in [(9.0, false), (10.0, true)] {
            let mut figures = Figures::default();
            figures.note("etcd", Reads, [1.0]);
            figures.note(NAME, Reads, [0.0, reads, 99.0]);
            assert_eq!(report(&figures).is_ok(), is_met);
        }
    }
}
