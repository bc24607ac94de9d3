//! One show. It keeps no list and no index, but only says what there is to know of it.

use std::{collections::BTreeMap, time::Duration};

use momonga::{Context, Index, IndexKind};
use serde::{Deserialize, Serialize};

pub const SHOWS: &str = "shows";

#[derive(Default, Serialize, Deserialize)]
pub struct Show {
    listing: Listing,
    /// By seat: the guest who holds it until it is paid for.
    held: BTreeMap<String, String>,
    sold: BTreeMap<String, String>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Listing {
    pub title: String,
    pub about: String,
    pub tags: Vec<String>,
    pub price: u32,
    pub takings: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub enum Sorry {
    Taken,
    NotYours,
}

pub fn indexes() -> [Index; 5] {
    let over = |name: &str, kind| Index::new(name, "listing").with_path(name).with_kind(kind);
    [
        over("title", IndexKind::Substring),
        over("about", IndexKind::Phrase),
        over("tags", IndexKind::Tags),
        over("price", IndexKind::Value),
        over("takings", IndexKind::Value),
    ]
}

#[momonga::actor]
impl Show {
    pub fn announce(&mut self, title: String, about: String, tags: Vec<String>, price: u32) {
        self.listing = Listing { title, about, tags, price, takings: self.listing.takings };
    }

    pub fn hold(&mut self, context: &mut Context<Self>, seat: String, guest: String) -> Result<(), Sorry> {
        if self.held.contains_key(&seat) || self.sold.contains_key(&seat) {
            return Err(Sorry::Taken);
        }
        context.after(&seat, Duration::from_secs(60), context.me().free(&seat));
        self.held.insert(seat, guest);
        Ok(())
    }

    pub fn pay(&mut self, context: &mut Context<Self>, seat: String, guest: String) -> Result<(), Sorry> {
        if self.held.get(&seat) != Some(&guest) {
            return Err(Sorry::NotYours);
        }
        context.cancel(&seat);
        self.sold.extend(self.held.remove_entry(&seat));
        self.listing.takings += u64::from(self.listing.price);
        Ok(())
    }

    pub fn listing(&self) -> Listing {
        self.listing.clone()
    }

    #[internal]
    fn free(&mut self, seat: String) {
        self.held.remove(&seat);
    }
}
