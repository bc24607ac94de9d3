//! What Momonga's figures should be, mostly as ratios to others of the same run.

use super::{
    figures::{Figure::*, Figures, short},
    floor,
    ours::{NAME, RELEASED},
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
    let released = |figure, bound| (figure, "0.1.0's", figures.get(RELEASED, figure), bound);
    let floor = figures.get(floor::NAME, OneClient);
    let announces = |is_udp, are_new| {
        let figure = Announces { is_udp, are_new };
        (figure, "opentracker's", figures.get(RIVAL, figure), AtLeast(if are_new { 0.4 } else { 0.5 }))
    };
    let targets = [
        released(Writes, AtLeast(1.8)),
        released(HttpWrites, AtLeast(1.5)),
        (HttpBatchWrites, "0.1.0's plain HTTP", figures.get(RELEASED, HttpWrites), AtLeast(3.0)),
        released(OneClient, AtMost(0.8)),
        released(HttpOneClient, AtMost(0.8)),
        released(Reads, AtLeast(1.4)),
        released(SpreadWrites, AtLeast(2.5)),
        released(SandboxedAdds, AtLeast(2.0)),
        released(Announces { is_udp: true, are_new: true }, AtLeast(2.0)),
        released(KilledStall, AtMost(1.0)),
        released(FrozenStall, AtMost(1.0)),
        released(IdleMemory, AtMost(1.0)),
        released(IdleProcessor, AtMost(1.0)),
        (Writes, "etcd's", etcd(Writes), AtLeast(15.0)),
        (Writes, "JetStream's", nats(Writes), AtLeast(5.0)),
        (WritesP99, "the better rival's", better(WritesP99), Under(1.0)),
        (HttpWrites, "etcd's native client's", etcd(Writes), AtLeast(5.0)),
        (HttpWrites, "JetStream's own client's", nats(Writes), AtLeast(1.0)),
        (HttpBatchWrites, "etcd's native client's", etcd(Writes), AtLeast(10.0)),
        (OneClient, "the better rival's", better(OneClient), Under(0.5)),
        (HttpOneClient, "the better rival's", better(OneClient), Under(0.5)),
        (OneClient, "the floor", floor, AtMost(1.7)),
        (HttpOneClient, "the floor", floor, AtMost(1.7)),
        (Reads, "etcd's", etcd(Reads), AtLeast(12.0)),
        (KilledStall, "etcd's", etcd(KilledStall), AtMost(0.1)),
        (FrozenStall, "etcd's", etcd(FrozenStall), AtMost(0.5)),
        (FalseElections, "", itself, AtMost(0.0)),
        (ReplacedStall, "etcd's after a kill", etcd(KilledStall), Under(0.05)),
        (StoppedStall, "etcd's after a kill", etcd(KilledStall), Under(0.05)),
        (IdleMemory, "", itself, AtMost(32.0)),
        (IdleProcessor, "", itself, Under(2.0)),
        (IdleLedAgain, "etcd's stall for one", etcd(KilledStall), AtMost(1.0)),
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
        for (reads, is_met) in [(11.0, false), (12.0, true)] {
            let mut figures = Figures::default();
            figures.note("etcd", Reads, 1.0);
            [99.0, 0.0, reads].into_iter().for_each(|sample| figures.note(NAME, Reads, sample));
            assert_eq!(report(&figures).is_ok(), is_met);
        }
    }
}
