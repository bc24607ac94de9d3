//! The commands that look after machines and data: draining, backing up and restoring.

use std::{
    env,
    fs::File,
    io::{self, Seek},
    os::unix::fs::FileTypeExt,
    path::Path,
    time::{Duration, Instant},
};

use momonga::{Drain, ErrorCode, RestoreOptions};
use tokio::time::sleep;

use crate::{
    Failure, arguments,
    commands::{connect, interruption},
    output::print,
    whole_file::WholeFile,
};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const REPORT_INTERVAL: Duration = Duration::from_secs(1);
const SLOW_AFTER: Duration = Duration::from_secs(20);
/// One sample of peers can miss the one that is free.
const STRANDED_AFTER: Duration = Duration::from_secs(5);
const BACKUP_TRIES: u32 = 3;

pub(crate) async fn drain(
    arguments::DrainArgs { peer, cancel, remote }: arguments::DrainArgs,
) -> Result<(), Failure> {
    if peer.is_none() && remote.url.len() > 1 {
        return Err("there are several URLs; name the peer to drain, by its id from `momonga peers`".into());
    }
    let client = connect(&remote).await?;
    if cancel {
        print(&format!("The peer {} takes work again.", client.cancel_drain(peer.as_deref()).await?.peer));
        return Ok(());
    }
    let mut progress = client.drain(peer.as_deref()).await?;
    let (mut shown, mut last_movable) = (None::<(Drain, Instant)>, Instant::now());
    while progress.copies > 0 {
        let Drain { peer, copies, waiting, stranded, .. } = &progress;
        let is_slow = shown.as_ref().is_some_and(|(_, at)| at.elapsed() >= SLOW_AFTER);
        if is_slow
            || shown.as_ref().is_none_or(|(last, at)| *last != progress && at.elapsed() >= REPORT_INTERVAL)
        {
            let held_up = if *waiting > 0 {
                format!("; {waiting} wait until their other members work")
            } else if is_slow {
                "; a large state takes time, and peers that lack its kind of actor decline it".to_owned()
            } else {
                String::new()
            };
            print(&format!("copies left on {peer}: {copies}{held_up}"));
            shown = Some((progress.clone(), Instant::now()));
        }
        if stranded < copies {
            last_movable = Instant::now();
        } else if last_movable.elapsed() > STRANDED_AFTER {
            let advice = "add a peer and repeat this, or end the draining with --cancel";
            return Err(format!("{peer} is not safe to switch off: no other peer can take its last copies ({copies}); {advice}").into());
        }
        sleep(LOOK_INTERVAL).await;
        progress = client.drain(Some(peer)).await?;
    }
    print(&format!("The peer {} holds nothing, and is safe to switch off.", progress.peer));
    Ok(())
}

pub(crate) async fn backup(name: &str, path: &Path, remote: &arguments::RemoteArgs) -> Result<(), Failure> {
    let target = WholeFile::at(path)?;
    let (client, mut tries) = (connect(remote).await?, 0);
    let mut interrupted = std::pin::pin!(interruption()?);
    let mut file = loop {
        let mut file = target.draft(".backup-")?;
        tries += 1;
        let outcome = tokio::select! {
            outcome = client.backup(name, &mut file) => outcome,
            () = &mut interrupted => return Err("interrupted; no backup was made".into()),
        };
        match outcome {
            // A leader has changed, and taken its copy with it. Until the first byte, the client tries again itself.
            Err(error)
                if error.code() == ErrorCode::Overloaded
                    && tries < BACKUP_TRIES
                    && file.stream_position().is_ok_and(|written| written > 0) => {}
            outcome => break outcome.map(|()| file)?,
        }
    };
    let bytes = file.stream_position().map_err(|cause| target.unwritable(&cause))?;
    target.keep(file)?;
    print(&format!(
        "{name:?} is backed up in {path:?}: {bytes} bytes, with all its shards as they were at one moment."
    ));
    Ok(())
}

pub(crate) async fn restore(arguments: arguments::RestoreArgs) -> Result<(), Failure> {
    let arguments::RestoreArgs { name, file: path, replicas, zone, remote } = arguments;
    let file = open_seekable(&path)
        .map_err(|cause| format!("{path:?} cannot be read ({cause}); give --file a backup"))?;
    let mut options = RestoreOptions::default();
    (options.replicas, options.zone) = (replicas, zone);
    connect(&remote).await?.restore(&name, file, options).await?;
    print(&format!("{name:?} is restored from {path:?}."));
    Ok(())
}

/// A backup is checked before it is used, and so is read twice. What comes from a pipe is kept in a temporary file.
fn open_seekable(path: &Path) -> io::Result<File> {
    let mut file = File::open(path)?;
    match file.metadata()?.file_type() {
        plain if plain.is_file() => return Ok(file),
        pipe if pipe.is_fifo() => {}
        _ => return Err(io::Error::other("it is no plain file or pipe")),
    }
    let mut copy = tempfile::tempfile()?;
    let unkept = |cause| {
        io::Error::other(format!("it is a pipe, and copying it to {:?} failed: {cause}", env::temp_dir()))
    };
    io::copy(&mut file, &mut copy).map_err(unkept)?;
    copy.rewind().map(|()| copy)
}
