//! The command `simulate`: runs seeds side by side, and reports on them.

mod event_log;
mod seed;

use std::{
    collections::BTreeMap,
    io::{self, IsTerminal},
    ops::Range,
    sync::{Mutex, mpsc},
    thread,
    time::{Duration, Instant},
};

use event_log::RARE_EVENTS;
use seed::{MIN_WRITES, SeedRun};

use crate::{
    Failure, arguments,
    output::{print, printable},
};

/// How much of a failing seed's trace is shown without `--trace`.
const TAIL_LINES: usize = 60;

pub(crate) fn run(arguments: &arguments::SimulateArgs) -> Result<(), Failure> {
    if arguments.plant.as_deref().is_some_and(|bug| !momonga::__private::plant(bug)) {
        return Err("a release build has no bugs to plant; use a debug build".into());
    }
    // The event log shows a failed check, or a panic, in its place among the other events.
    std::panic::set_hook(Box::new(|panic| tracing::error!("{}", panic.to_string().replace('\n', " "))));
    let seeds = match arguments.seed {
        Some(seed) => seed..seed.checked_add(1).ok_or("the seed is too large; use a smaller one")?,
        None => arguments.seeds.clone(),
    };
    if arguments.trace {
        let run = seed::run(seeds.start, true);
        run.log.lines.iter().for_each(|line| print(&printable(line)));
        let passed = run.result.map_err(|flaw| format!("seed {} failed: {flaw}", seeds.start))?;
        print(&format!(
            "seed {} passed: {} calls checked, digest {:08x}",
            seeds.start, passed.calls, passed.digest
        ));
        return Ok(());
    }

    let totals = run_all(seeds.clone(), arguments.keep_going);
    let Some((&first, flaw)) = totals.failures.first_key_value() else {
        totals.check_writes()?;
        print(&totals.report(&seeds));
        return Ok(());
    };
    let lines = seed::run(first, true).log.lines;
    print(&format!("The end of the trace of seed {first}:"));
    lines[lines.len().saturating_sub(TAIL_LINES)..].iter().for_each(|line| print(&printable(line)));

    Err(format!("seed {first} failed: {flaw}; replay it with: momonga simulate --seed {first} --trace")
        .into())
}

#[derive(Default)]
struct SeedTotals {
    seeds: u64,
    calls: usize,
    /// The seeds that had fewer than [`MIN_WRITES`] writes acknowledged under their faults.
    seeds_with_few_writes: u64,
    failures: BTreeMap<u64, String>,
    /// For each of [`RARE_EVENTS`]: in how many seeds, and how often in all.
    events: BTreeMap<usize, (u64, u64)>,
}

fn run_all(seeds: Range<u64>, keep_going: bool) -> SeedTotals {
    let (count, queue) = (seeds.end - seeds.start, Mutex::new(seeds));
    let (sender, runs) = mpsc::channel();
    let (mut totals, mut progress) = (SeedTotals::default(), ProgressLine::new(count));
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
            let (sender, next) = (sender.clone(), || queue.lock().ok()?.next());
            scope.spawn(move || {
                std::iter::from_fn(next).try_for_each(|seed| sender.send((seed, seed::run(seed, false))).ok())
            });
        }
        drop(sender);
        for (seed, run) in runs {
            if let (Err(flaw), true) = (&run.result, keep_going) {
                progress.clear();
                eprintln!("{}", printable(&format!("seed {seed} failed: {flaw}")));
            }
            totals.add(seed, run);
            progress.show(&totals);
            if !keep_going && !totals.failures.is_empty() {
                break;
            }
        }
    });
    progress.clear();
    totals
}

impl SeedTotals {
    fn add(&mut self, seed: u64, SeedRun { result, log }: SeedRun) {
        self.seeds += 1;
        match result {
            Ok(passed) => {
                self.calls += passed.calls;
                self.seeds_with_few_writes += u64::from(passed.writes_under_faults < MIN_WRITES);
            }
            Err(flaw) => _ = self.failures.insert(seed, flaw),
        }
        for (event, count) in log.counts {
            let (seeds, total) = self.events.entry(event).or_default();
            (*seeds, *total) = (*seeds + 1, *total + count);
        }
    }

    /// The faults of about one seed in 150 leave a sound network next to no time to work. Many more are a bug.
    fn check_writes(&self) -> Result<(), String> {
        let Self { seeds, seeds_with_few_writes: few, .. } = *self;
        if few <= 3 + seeds / 20 {
            return Ok(());
        }
        Err(format!(
            "{few} of {seeds} seeds had fewer than {MIN_WRITES} writes acknowledged under their faults"
        ))
    }

    fn report(&self, seeds: &Range<u64>) -> String {
        let mut report = format!("{:>8} {:>10}  RARE EVENT\n", "SEEDS", "TIMES");
        for (event, name) in RARE_EVENTS.iter().enumerate() {
            let (seeds, total) = self.events.get(&event).copied().unwrap_or_default();
            report += &format!("{seeds:>8} {total:>10}  {name}\n");
        }
        let which =
            if self.seeds == 1 { format!("seed {}", seeds.start) } else { format!("seeds {seeds:?}") };
        report + &format!("\n{which} passed: {} calls checked", self.calls)
    }
}

/// One line that is redrawn on a terminal, or else a new one now and then.
struct ProgressLine {
    count: u64,
    began: Instant,
    shown: Instant,
    is_terminal: bool,
}

impl ProgressLine {
    fn new(count: u64) -> Self {
        Self { count, began: Instant::now(), shown: Instant::now(), is_terminal: io::stderr().is_terminal() }
    }

    fn show(&mut self, totals: &SeedTotals) {
        if self.shown.elapsed() < Duration::from_millis(if self.is_terminal { 200 } else { 10_000 }) {
            return;
        }
        self.shown = Instant::now();
        let left =
            self.began.elapsed().as_secs_f64() * (self.count - totals.seeds) as f64 / totals.seeds as f64;
        let line = format!(
            "{} of {} seeds, {} failed, {} calls checked, about {} to go",
            totals.seeds,
            self.count,
            totals.failures.len(),
            totals.calls,
            humantime::format_duration(Duration::from_secs(left as u64))
        );
        self.clear();
        eprint!("{line}{}", if self.is_terminal { "" } else { "\n" });
    }

    fn clear(&self) {
        if self.is_terminal {
            eprint!("\r\x1b[K");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_fails_if_many_of_its_seeds_had_next_to_no_write_acknowledged() {
        let verdict = |seeds_with_few_writes: u64| {
            let mut totals = SeedTotals::default();
            for seed in 0..100 {
                let writes_under_faults = MIN_WRITES - usize::from(seed < seeds_with_few_writes);
                let result = Ok(seed::PassedSeed { calls: 50, writes_under_faults, digest: 0 });
                totals.add(seed, SeedRun { result, log: Default::default() });
            }
            totals.check_writes()
        };
        assert_eq!(verdict(8), Ok(()));
        assert!(verdict(9).unwrap_err().starts_with("9 of 100 seeds"));
    }
}
