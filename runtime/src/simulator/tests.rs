//! Momonga's own tests in the simulator. The random trials are in the command's crate.

mod builds;
mod clocks;
mod damage;
mod departures;
mod deploys;
mod disks;
mod divergence;
mod files;
mod folders;
mod garbage;
mod groups;
mod hand_overs;
mod helpers;
mod outages;
mod pressure;
mod queries;
mod recovery;
mod splits;
mod stories;
mod topics;
mod upgrades;
mod waiting;
mod zones;
