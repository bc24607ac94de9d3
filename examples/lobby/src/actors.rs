//! The lobby itself: one actor for each room, and one that lists them.

use std::{
    collections::{BTreeMap, VecDeque},
    time::Duration,
};

use momonga::{Context, Group};
use serde::{Deserialize, Serialize};

pub const ROOMS: &str = "rooms";
/// A service, the key of its one actor, and the topic of that.
pub const HALL: &str = "hall";

/// The refusal of a message from a seat that has been given up.
pub const NOT_SEATED: &str = "you are not in this room";

const MAX_LISTED_ROOMS: usize = 200;
const MAX_PLAYERS: usize = 64;
const MAX_LINES: usize = 50;
const CLOSE_AFTER: Duration = Duration::from_hours(1);

pub fn topic(room: &str) -> String {
    format!("room/{room}")
}

pub fn checked(what: &str, text: &str, longest: usize) -> Result<String, String> {
    match text.trim() {
        text if (1..=longest).contains(&text.chars().count()) => Ok(text.to_owned()),
        _ => Err(format!("{what} needs 1 to {longest} characters")),
    }
}

/// How many players each room has.
#[derive(Default, Serialize, Deserialize)]
pub struct Hall(BTreeMap<String, usize>);

#[momonga::actor]
impl Hall {
    pub fn list(&mut self, context: &mut Context<Self>, room: String, players: Option<usize>) {
        self.0.remove(&room);
        self.0.extend(players.map(|players| (room, players)));
        if self.0.len() > MAX_LISTED_ROOMS {
            let emptiest = self.0.iter().min_by_key(|(_, players)| **players).map(|(room, _)| room.clone());
            self.0.remove(&emptiest.unwrap_or_default());
        }
        context.publish(HALL, &self.0);
    }

    pub fn rooms(&self) -> BTreeMap<String, usize> {
        self.0.clone()
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Room {
    /// By their seats, which only they know.
    players: BTreeMap<String, Player>,
    lines: VecDeque<Line>,
    /// How many lines were ever said, by which a page tells the new ones.
    #[serde(default)]
    said: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Player {
    pub name: String,
    /// Where the others can reach this player directly.
    pub address: String,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Line {
    name: String,
    text: String,
}

#[derive(Serialize, Deserialize)]
pub struct RoomView {
    players: Vec<Player>,
    lines: VecDeque<Line>,
    said: u64,
}

#[momonga::actor]
impl Room {
    /// The player stays for as long as the group `presence` lives. Returns the seat.
    pub fn enter(
        &mut self,
        context: &mut Context<Self>,
        player: Player,
        presence: Group,
    ) -> Result<String, String> {
        if self.players.len() >= MAX_PLAYERS {
            return Err("this room is full".into());
        }
        let seat = context.new_id();
        self.players.insert(seat.clone(), Player { name: checked("a name", &player.name, 40)?, ..player });
        context.join(&presence, context.me().leave(seat.clone()));
        context.cancel("close");
        self.show_players(context);
        Ok(seat)
    }

    pub fn say(&mut self, context: &mut Context<Self>, seat: String, text: String) -> Result<(), String> {
        let name = self.players.get(&seat).ok_or(NOT_SEATED)?.name.clone();
        self.lines.push_back(Line { name, text: checked("a message", &text, 500)? });
        self.said += 1;
        if self.lines.len() > MAX_LINES {
            self.lines.pop_front();
        }
        context.publish(&topic(context.key()), &self.view());
        Ok(())
    }

    pub fn view(&self) -> RoomView {
        let mut players = Vec::from_iter(self.players.values().cloned());
        players.sort_by_key(|player| player.name.to_lowercase());
        RoomView { players, lines: self.lines.clone(), said: self.said }
    }

    #[internal]
    fn leave(&mut self, context: &mut Context<Self>, seat: String) {
        self.players.remove(&seat);
        if self.players.is_empty() {
            context.after("close", CLOSE_AFTER, context.me().close());
        }
        self.show_players(context);
    }

    #[internal]
    fn close(&mut self, context: &mut Context<Self>) {
        tell_hall(context, None);
        context.delete();
    }

    fn show_players(&self, context: &mut Context<Self>) {
        context.publish(&topic(context.key()), &self.view());
        tell_hall(context, Some(self.players.len()));
    }
}

fn tell_hall(context: &mut Context<Room>, players: Option<usize>) {
    context.send(context.service::<Hall>(HALL).actor(HALL).list(context.key(), players));
}
