use momonga::{Kind, NoArguments};
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Counter {
    total: i64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Add {
    amount: i64,
}

#[derive(Serialize)]
#[serde(tag = "code", rename_all = "snake_case")]
enum Refusal {
    Overflow { total: i64 },
}

impl Counter {
    fn add(&mut self, Add { amount }: Add) -> Result<i64, Refusal> {
        self.total = self.total.checked_add(amount).ok_or(Refusal::Overflow { total: self.total })?;
        Ok(self.total)
    }
}

pub(super) fn kind() -> Kind<Counter> {
    Kind::new("counter")
        .write("add", Counter::add)
        .read("get", |counter, NoArguments {}| Ok::<_, ()>(counter.total))
}
