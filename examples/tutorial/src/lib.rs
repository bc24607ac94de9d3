use std::{collections::BTreeMap, time::Duration};

use momonga::{Context, Kinds};
use serde::{Deserialize, Serialize};

/// The seats of one show. A seat that is held and not paid for is freed after a minute.
#[derive(Default, Serialize, Deserialize)]
pub struct Show {
    seats: BTreeMap<String, String>,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub enum Sorry {
    Taken,
    NotYours,
}

#[momonga::actor]
impl Show {
    pub fn hold(&mut self, context: &mut Context<Self>, seat: String, guest: String) -> Result<(), Sorry> {
        if self.seats.contains_key(&seat) {
            return Err(Sorry::Taken);
        }
        context.after(&seat, Duration::from_secs(60), context.me().free(&seat));
        self.seats.insert(seat, guest);
        Ok(())
    }

    pub fn pay(&mut self, context: &mut Context<Self>, seat: String, guest: String) -> Result<(), Sorry> {
        if self.seats.get(&seat) != Some(&guest) {
            return Err(Sorry::NotYours);
        }
        context.cancel(&seat);
        Ok(())
    }

    pub fn seats(&self) -> BTreeMap<String, String> {
        self.seats.clone()
    }

    #[internal]
    fn free(&mut self, seat: String) {
        self.seats.remove(&seat);
    }
}

pub fn kinds() -> Kinds {
    Kinds::new().with::<Show>()
}
