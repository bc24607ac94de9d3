//! The command `plan`: how long a virtual peer is expected to live before it loses its majority.

use std::{f64::consts::LN_2, time::Duration};

use serde_json::json;

use crate::{
    arguments,
    output::{print, table},
};

const MEMBERS: std::ops::RangeInclusive<u32> = 1..=9;
const YEAR: f64 = 365.25 * DAY;
const DAY: f64 = 86_400.0;

/// Peers fail for good, independently and at a steady rate. Each lost member is replaced after the repair time.
#[derive(Clone, Copy)]
pub struct Churn {
    /// Of a peer.
    pub half_life: Duration,
    /// Of one member.
    pub repair_time: Duration,
}

impl Churn {
    /// In seconds: the mean time that a birth-death chain takes from no lost member to too many.
    pub fn expected_life(self, members: u32) -> f64 {
        let failure_rate = LN_2 / self.half_life.as_secs_f64();
        let (mut life, mut until_one_more) = (0.0, 0.0);
        for lost in 0..fatal_losses(members) {
            let repair_rate = f64::from(lost) / self.repair_time.as_secs_f64();
            until_one_more =
                (1.0 + repair_rate * until_one_more) / (f64::from(members - lost) * failure_rate);
            life += until_one_more;
        }
        life
    }

    /// In seconds, by Shikano et al. It counts one set of members that fail together, where there are many.
    pub fn life_by_the_paper(self, members: u32) -> f64 {
        let chance = -(-LN_2 * self.repair_time.div_duration_f64(self.half_life)).exp_m1();
        self.repair_time.as_secs_f64() / chance.powi(fatal_losses(members) as i32)
    }
}

fn fatal_losses(members: u32) -> u32 {
    members.div_ceil(2)
}

pub(crate) fn run(arguments: &arguments::PlanArgs) {
    let churn = Churn { half_life: arguments.half_life, repair_time: arguments.repair_time };
    let risk = |members| -(-YEAR / churn.expected_life(members)).exp_m1();
    if arguments.json {
        let item = |members| {
            json!({
                "members": members,
                "survives": fatal_losses(members) - 1,
                "expected_life_seconds": churn.expected_life(members),
                "loss_within_a_year": risk(members),
            })
        };
        return print(&json!({"items": Vec::from_iter(MEMBERS.map(item))}).to_string());
    }
    let row = |members: u32| {
        let life = in_words(churn.expected_life(members));
        [members.to_string(), (fatal_losses(members) - 1).to_string(), life, as_chance(risk(members))]
    };
    print(&table(["MEMBERS", "SURVIVES", "EXPECTED LIFE", "LOST WITHIN A YEAR"], MEMBERS.map(row)));
    print(
        "\nThis is for one virtual peer, on peers that fail independently and for good. Among N, one is lost N times as soon.",
    );
}

fn in_words(seconds: f64) -> String {
    let units = [(YEAR, "years"), (DAY, "days"), (3600.0, "hours"), (60.0, "minutes")];
    let (size, unit) = units.into_iter().find(|(size, _)| seconds >= *size).unwrap_or((1.0, "seconds"));
    match seconds / size {
        count if count >= 1e6 => format!("over a million {unit}"),
        count if count >= 10.0 => format!("{count:.0} {unit}"),
        count if count >= 0.1 => format!("{count:.1} {unit}"),
        _ => "under 0.1 seconds".to_owned(),
    }
}

fn as_chance(chance: f64) -> String {
    match chance {
        ..1e-6 => "under 1 in a million".to_owned(),
        ..0.01 => format!("1 in {:.0}", 1.0 / chance),
        ..0.99 => format!("{:.0}%", chance * 100.0),
        _ => "over 99%".to_owned(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_the_paper_and_with_its_correction_for_rare_failures() {
        let churn = Churn { half_life: Duration::from_hours(1), repair_time: Duration::from_mins(1) };
        let paper = [3, 5, 7].map(|members| in_words(churn.life_by_the_paper(members)));
        assert_eq!(paper, ["5.3 days", "1.3 years", "109 years"]);
        let calm = Churn { half_life: Duration::from_hours(1000), ..churn };
        // With k fatal losses among m members, the paper's figure is k·C(m, k) times too high.
        for (members, factor) in [(1, 1.0), (2, 2.0), (3, 6.0), (5, 30.0), (7, 140.0)] {
            let ratio = calm.life_by_the_paper(members) / calm.expected_life(members);
            assert!((ratio / factor - 1.0).abs() < 0.01, "{members}: {ratio}");
        }
    }
}
