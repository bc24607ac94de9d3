//! An import into counters that is broken off again and again, and has a bad row that is then removed.

use std::{cell::Cell, time::Duration};

use super::{Environment, HEALTHY_TIMEOUT};
use crate::{
    actors::Counter,
    import::{
        importer::Importer,
        rows::{self, InputRow},
    },
};

pub(super) const SERVICE: &str = "tallies";
const ROWS: u64 = 60;
const KEYS: [&str; 7] = ["0", "8", "G", "U", "c", "p", "z"];
const LAST_TRIES: usize = 3;

pub(super) struct ImportWorkload {
    /// Until its line has been named.
    bad_row: Cell<Option<u64>>,
    is_done: Cell<bool>,
}

/// Each row has a bit of its own, so a total shows which have run, and how often.
fn row(number: u64) -> (&'static str, i64) {
    (KEYS[(number * 3 + number / 5) as usize % KEYS.len()], 1 << number)
}

impl ImportWorkload {
    pub fn new(environment: &impl Environment) -> Self {
        Self { bad_row: Some(environment.random(ROWS)).into(), is_done: false.into() }
    }

    pub async fn work(&self, environment: &impl Environment, is_ending: &Cell<bool>) -> Result<(), String> {
        while !is_ending.get() {
            tokio::select! {
                biased;
                outcome = self.import(environment) => outcome?,
                () = environment.pause(Duration::from_secs(4)) => tracing::debug!("an import was broken off"),
            }
            environment.pause(Duration::from_secs(if self.is_done.get() { 8 } else { 1 })).await;
        }
        Ok(())
    }

    /// The rows come a few at a time. It fails only for what no fault explains.
    async fn import(&self, environment: &impl Environment) -> Result<(), String> {
        let ((sender, receiver), bad_row) = (rows::queue(), self.bad_row.get());
        let feed = async {
            for number in 0..ROWS {
                let (key, amount) = row(number);
                let amounts = (bad_row == Some(number))
                    .then(|| r#""many""#.to_owned())
                    .into_iter()
                    .chain([amount.to_string()]);
                amounts
                    .flat_map(|it| InputRow::new(number, key.into(), format!(r#"{{"amount": {it}}}"#)))
                    .for_each(|it| sender.send(it));
                if environment.random(8) == 0 {
                    environment.pause(Duration::from_millis(500)).await;
                }
            }
            sender.end(Ok(()));
        };
        let (client, series) = (environment.client(), environment.random(u64::MAX));
        let importer = Importer { client: &client, service: SERVICE, method: "add", series, again: false };
        let (outcome, ()) = tokio::join!(biased; importer.run(receiver, |_| {}), feed);
        match outcome.map_err(|failure| (failure.to_string(), failure.is::<momonga::Error>())) {
            Ok(_) if bad_row.is_none() => self.is_done.set(true),
            Ok(_) => return Err("an import passed over its bad row".to_owned()),
            Err((text, is_platform_error)) if is_platform_error || text.contains("was broken off") => {}
            Err((text, _)) if bad_row.is_some_and(|line| text.starts_with(&format!("line {line}:"))) => {
                tracing::debug!("an import named its bad row");
                self.bad_row.set(None);
            }
            Err((text, _)) => return Err(format!("a sound import failed: {text}")),
        }
        Ok(())
    }

    /// The network must have format 2.
    pub async fn check(&self, environment: &impl Environment) -> Result<(), String> {
        for _ in 0..LAST_TRIES {
            if !self.is_done.get() {
                self.import(environment).await?;
            }
        }
        for key in KEYS {
            let expected: i64 = (0..ROWS).map(row).filter(|row| row.0 == key).map(|row| row.1).sum();
            let total = environment
                .client()
                .service::<Counter>(SERVICE)
                .actor(key)
                .get()
                .timeout(HEALTHY_TIMEOUT)
                .await;
            if total != Ok(expected) {
                return Err(format!(
                    "after an import, the counter {key} has {total:x?}, and should have {expected:x}"
                ));
            }
        }
        Ok(())
    }
}
