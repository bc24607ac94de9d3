//! What the golden logs were recorded from. Changing a story changes no stored log, only the next recording.

pub mod actions;
mod batches;
mod calls;
mod limits;
mod messages;
mod modules;
mod splits;

use super::recorder::Recorder;

type Story = fn(&mut Recorder);

pub const ALL: [(&str, Story); 3] = [
    ("calls", |log| {
        [calls::record, messages::record, splits::record, batches::record].iter().for_each(|story| story(log))
    }),
    ("limits", limits::record),
    ("modules", modules::record),
];
