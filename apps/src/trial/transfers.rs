//! Checks the answers to transfers against each other, and against the balances that are there in the end.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

pub(super) const ACCOUNTS: usize = 6;
pub(super) const FIRST_BALANCE: u64 = 100;
/// Of the bank's random transfers, so many in a row succeed by chance less than once in ten billion times.
const MAX_WITHOUT_REFUSAL: usize = 200;

pub(super) type Balances = [i64; ACCOUNTS];

/// A transfer that was answered.
#[derive(Clone, Copy, Debug)]
pub(super) struct AnsweredTransfer {
    pub from: usize,
    pub to: usize,
    pub amount: u64,
    /// When its first attempt began.
    pub began: Duration,
    pub ended: Duration,
    /// If it was refused for want of funds: the balance that the refusal named.
    pub refused_at_balance: Option<u64>,
}

impl AnsweredTransfer {
    fn apply(&self, balances: &mut Balances) {
        if self.refused_at_balance.is_none() {
            balances[self.from] -= self.amount as i64;
            balances[self.to] += self.amount as i64;
        }
    }

    /// What it may have added to an account while it is under way: the withdrawal comes first, and the deposit later.
    fn partial_effects(&self, account: usize) -> [i64; 3] {
        let amount_if = |party: usize| if party == account { self.amount as i64 } else { 0 };
        [0, -amount_if(self.from), amount_if(self.to) - amount_if(self.from)]
    }
}

pub(super) fn check(transfers: &[AnsweredTransfer], balances: Balances) -> Result<(), String> {
    let mut expected = [FIRST_BALANCE as i64; ACCOUNTS];
    transfers.iter().for_each(|transfer| transfer.apply(&mut expected));
    if balances.iter().sum::<i64>() != expected.iter().sum::<i64>() {
        Err(format!("money is not conserved: the balances are {balances:?}, and should be {expected:?}"))
    } else if balances != expected {
        Err(format!(
            "a transfer was lost or doubled: the balances are {balances:?}, and should be {expected:?}"
        ))
    } else if let Some(refusal) = first_wrong_refusal(transfers) {
        Err(format!("a transfer was refused for a want of funds that the others cannot explain: {refusal:?}"))
    } else if transfers.len() > MAX_WITHOUT_REFUSAL
        && transfers.iter().all(|it| it.refused_at_balance.is_none())
    {
        Err(format!("none of {} transfers was refused for want of funds", transfers.len()))
    } else {
        Ok(())
    }
}

/// A refusal must name a balance that is below the amount, and that the account may have had at some moment of the
/// call.
fn first_wrong_refusal(transfers: &[AnsweredTransfer]) -> Option<AnsweredTransfer> {
    // At equal times the starts come first, so that those calls overlap.
    let mut events = Vec::new();
    for (index, transfer) in transfers.iter().enumerate() {
        events.extend([(transfer.began, false, index), (transfer.ended, true, index)]);
    }
    events.sort_unstable();

    let mut settled = [FIRST_BALANCE as i64; ACCOUNTS];
    let (mut under_way, mut unexplained) = (BTreeMap::new(), BTreeMap::new());
    for (_, is_end, index) in events {
        let transfer = transfers[index];
        match (is_end, transfer.refused_at_balance) {
            (false, None) => _ = under_way.insert(index, transfer),
            (false, Some(balance)) => _ = unexplained.insert(index, balance),
            (true, None) => {
                under_way.remove(&index);
                transfer.apply(&mut settled);
            }
            (true, Some(balance)) if balance >= transfer.amount || unexplained.contains_key(&index) => {
                return Some(transfer);
            }
            (true, Some(_)) => {}
        }
        unexplained.retain(|index, balance| {
            !possible_balances(transfers[*index].from, &settled, under_way.values())
                .contains(&(*balance as i64))
        });
    }
    None
}

/// Each client has one transfer under way at most, so these are few.
fn possible_balances<'a>(
    account: usize,
    settled: &Balances,
    under_way: impl Iterator<Item = &'a AnsweredTransfer>,
) -> BTreeSet<i64> {
    under_way.fold(BTreeSet::from([settled[account]]), |balances, transfer| {
        let effects = transfer.partial_effects(account);
        balances.iter().flat_map(|balance| effects.map(|effect| balance + effect)).collect()
    })
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::*;

    fn paid(from: usize, to: usize, amount: u64, seconds: Range<u64>) -> AnsweredTransfer {
        let [began, ended] = [seconds.start, seconds.end].map(Duration::from_secs);
        AnsweredTransfer { from, to, amount, began, ended, refused_at_balance: None }
    }

    /// A transfer of 50 from account 0.
    fn refused(balance: u64, seconds: Range<u64>) -> AnsweredTransfer {
        AnsweredTransfer { refused_at_balance: Some(balance), ..paid(0, 1, 50, seconds) }
    }

    #[test]
    fn a_refusal_must_name_a_balance_that_the_account_had_during_the_call() {
        // Account 0 has 100, then 40, then 45, then 145.
        let others = [paid(0, 1, 60, 10..20), paid(1, 0, 5, 30..40), paid(2, 0, 100, 50..60)];
        let result = |refusal| check(&[&others[..], &[refusal]].concat(), [145, 155, 0, 100, 100, 100]);
        for (balance, seconds) in
            [(40, 5..10), (40, 22..24), (40, 35..36), (45, 35..36), (45, 0..99), (45, 60..70)]
        {
            assert_eq!(result(refused(balance, seconds)), Ok(()));
        }
        // Too early, too late, never, and enough for the transfer.
        for (balance, seconds) in
            [(40, 0..9), (45, 22..24), (40, 41..99), (45, 61..70), (41, 0..99), (100, 0..9)]
        {
            assert!(result(refused(balance, seconds)).unwrap_err().contains("cannot explain"));
        }
    }

    #[test]
    fn money_that_an_account_sends_to_itself_is_away_only_meanwhile() {
        let result = |seconds| check(&[paid(0, 0, 60, 10..20), refused(40, seconds)], [100; ACCOUNTS]);
        assert_eq!(result(12..14), Ok(()));
        assert!(result(22..24).is_err());
    }

    #[test]
    fn a_long_run_must_meet_a_refusal() {
        let transfers = vec![paid(0, 0, 1, 0..1); MAX_WITHOUT_REFUSAL + 1];
        assert_eq!(check(&transfers[1..], [100; ACCOUNTS]), Ok(()));
        assert!(check(&transfers, [100; ACCOUNTS]).unwrap_err().contains("none of 201"));
    }

    #[test]
    fn wrong_final_balances_are_caught() {
        let error = |balances| check(&[paid(0, 1, 10, 0..1)], balances).unwrap_err();
        assert!(error([90, 120, 100, 100, 100, 100]).contains("not conserved"));
        assert!(error([80, 120, 100, 100, 100, 100]).contains("lost or doubled"));
    }
}
