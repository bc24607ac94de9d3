//! Writes memtables to new runs, as the first part of a snapshot.

use bytes::Bytes;
use fastrand::Rng;

use crate::{
    cursor::Cursor,
    file::FileId,
    job::{FileFilling, Job, WrittenFile},
    manifest::{Manifest, Run, Slice},
    range::KeyRange,
    registry::FileRegistry,
    table::Table,
    tuning::StoreTuning,
    writer::FileWriter,
};

pub struct Flush {
    /// The files that the tables had when the snapshot began, with the history and soundness of that moment.
    base: Manifest,
    edition: u64,
    position: u64,
    tables: Vec<FlushedTable>,
}

struct FlushedTable {
    table: Table,
    /// For a table whose records expire: after how long.
    lifetime: Option<u64>,
    run: Run,
    /// The first key that is yet to be written.
    rest: Option<Bytes>,
}

impl Flush {
    /// For the snapshot at `position`, whose manifest is to have this edition.
    pub fn new(base: Manifest, edition: u64, position: u64) -> Self {
        Self { base, edition, position, tables: Vec::new() }
    }

    pub fn add(&mut self, table: Table) {
        self.tables.push(FlushedTable {
            table,
            lifetime: None,
            run: Run::default(),
            rest: Some(Bytes::new()),
        });
    }

    /// For a table whose records count only for a while. Its runs are dropped whole, once all in them has expired.
    pub fn add_expiring(&mut self, table: Table, lifetime: u64, now: u64) {
        let run = Run { written_at: now, ..Run::default() };
        self.tables.push(FlushedTable { table, lifetime: Some(lifetime), run, rest: Some(Bytes::new()) });
    }

    pub fn has_file(&self, file: FileId) -> bool {
        self.base.has_file(file)
    }

    /// The job for the next file, or `None` if all are written.
    pub fn next_job(&self, tuning: StoreTuning, registry: &mut FileRegistry, rng: &mut Rng) -> Option<Job> {
        let (table, start) = self.tables.iter().find_map(|it| Some((&it.table, it.rest.clone()?)))?;
        let mut cursor = Cursor::new(&table.memtables(), &[], KeyRange::starting_at(start));
        cursor.position = self.position;
        Some(Job::fill(FileFilling {
            cursor,
            latest_dropped: 0,
            keeps_tombstones: table.stored.is_some(),
            writer: FileWriter::new(registry.new_file(rng), tuning.block_bytes),
            step_bytes: tuning.step_bytes,
            file_bytes: tuning.file_bytes(table.live_bytes()),
        }))
    }

    pub fn handle_written(&mut self, WrittenFile { file, rest, .. }: WrittenFile) {
        let Some(flushed) = self.tables.iter_mut().find(|it| it.rest.is_some()) else { return };
        let start = std::mem::replace(&mut flushed.rest, rest.clone()).unwrap_or_default();
        flushed.run.slices.extend(file.map(|file| Slice { file, range: KeyRange { start, end: rest } }));
    }

    /// The snapshot's manifest. `latest` may have merged the files that the flush began with.
    pub fn finish(self, latest: Option<&Manifest>) -> Manifest {
        let position = self.position;
        let files = latest.filter(|latest| latest.is_same_edition(&self.base)).unwrap_or(&self.base);
        let mut manifest = Manifest { edition: self.edition, tables: files.tables.clone(), ..self.base };
        for FlushedTable { table, lifetime, run, .. } in self.tables {
            let stored = manifest.table_mut(table.id);
            if table.stored.is_none() {
                stored.tombstones_from = position;
            }
            stored.lifetime = lifetime;
            while stored.next_expiry().is_some_and(|expiry| expiry <= run.written_at) {
                stored.runs.remove(0);
                stored.abandon_merges();
            }
            let since = std::mem::replace(&mut stored.position, position);
            stored.push(Run { since, position, ..run });
            stored.live_bytes = if lifetime.is_some() { stored.record_bytes() } else { table.live_bytes() };
        }
        manifest
    }
}
