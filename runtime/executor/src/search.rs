//! Finds the actors that a query matches, in a shard's tables as they were at one moment.
//!
//! A search goes through one *source* of keys, and tests each actor's fields. Its work is counted in *steps*: one for
//! each record, tombstones too, and one for each kilobyte of it.

use std::sync::Arc;

use bytes::Bytes;
use momonga_query::{ByteRange, Field, Scalar, Test, escape};
use momonga_store::{KeyRange, Table};

use crate::{
    actor_record,
    indexes::{Fields, IndexId, decode_fields},
};

/// A source that ends within this share of a task's steps is read whole, whatever its order.
const FEW_STEPS_SHARE: usize = 16;
/// So many are tried for that.
const MAX_TRIED_SOURCES: usize = 8;
/// Looking up an actor's fields costs about as much as walking past so many records.
const LOOKUP_STEPS: usize = 3;

pub(crate) struct Search {
    pub actors: Table,
    /// The indexes' entries and fields, unless the shard has none.
    pub index_tables: Option<[Table; 2]>,
    pub conditions: Vec<IndexCondition>,
    /// The index that is sorted by, or added up.
    pub main_index: Option<IndexId>,
    pub keys: ByteRange,
    pub has_prefix: bool,
    /// As in [`momonga_query::Query`].
    pub candidates: Option<Vec<String>>,
    /// For one task.
    pub max_steps: usize,
    /// For a shard that holds other keys than those that it is asked for.
    pub is_wanted: Option<KeyTest>,
}

type KeyTest = Arc<dyn Fn(&str) -> bool + Send + Sync>;

pub(crate) struct IndexCondition {
    pub index: IndexId,
    pub shape: Shape,
    pub test: Test,
}

/// How many entries an index has for one actor.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Shape {
    None,
    One,
    Many,
}

#[derive(Clone)]
pub(crate) enum Source {
    /// This and the next two are in the order of the keys.
    Actors,
    Fields,
    Equal(IndexId, Scalar),
    /// The entries in some ranges, in the order of their scalars.
    Entries(IndexId, Vec<ByteRange>),
}

pub(crate) type Records = Box<dyn Iterator<Item = Record> + Send>;

pub(crate) struct Record {
    pub key: String,
    /// Of an entry.
    pub scalar: Option<Scalar>,
    /// `None` for a tombstone.
    value: Option<Bytes>,
}

/// An actor that is found, with its value in the main index.
pub(crate) struct Match {
    pub key: String,
    pub value: Option<Scalar>,
}

fn key_range(ByteRange { start, end }: ByteRange) -> KeyRange {
    KeyRange { start, end: Some(end) }
}

fn text(key: &[u8]) -> String {
    String::from_utf8_lossy(key).into_owned()
}

impl Record {
    /// That of an entry, unless it has been deleted.
    pub fn into_live_scalar(self, steps: &mut usize) -> Option<Scalar> {
        *steps += self.steps();
        self.value.and(self.scalar)
    }

    fn steps(&self) -> usize {
        1 + self.value.as_ref().map_or(0, Bytes::len) / 1024
    }
}

impl Search {
    /// Only entries can be had in descending order.
    pub fn records(&self, source: &Source, is_descending: bool) -> Records {
        let (index, ranges, entries) = match (source, &self.index_tables) {
            (Source::Equal(index, scalar), Some([entries, _])) => {
                (index, vec![self.keys.under(scalar.as_bytes())], entries.clone())
            }
            (Source::Entries(index, ranges), Some([entries, _])) => (index, ranges.clone(), entries.clone()),
            (Source::Fields, Some([_, fields])) => {
                let records = fields.walk(key_range(self.keys.clone()), false);
                return Box::new(records.map(|(key, value)| Record { key: text(&key), scalar: None, value }));
            }
            _ => {
                let [start, end] =
                    [&self.keys.start, &self.keys.end].map(|it| escape(it).into_owned().into());
                let records = actor_record::walk(&self.actors, key_range(ByteRange { start, end }));
                return Box::new(records.map(|(key, value)| Record { key, scalar: None, value }));
            }
        };
        let (prefix, mut ranges) = (index.prefix(), ranges);
        if is_descending {
            ranges.reverse();
        }
        let records =
            ranges.into_iter().flat_map(move |it| entries.walk(key_range(it.under(&prefix)), is_descending));
        Box::new(records.filter_map(move |(entry, value)| {
            let (scalar, key) = Scalar::split(entry.get(prefix.len()..)?)?;
            Some(Record { key: text(key), scalar: Some(scalar), value })
        }))
    }

    /// The sources that hold every match, and perhaps much less than all actors. The likeliest come first.
    pub fn narrow_sources(&self) -> Vec<Source> {
        let (mut equal, mut others) = (Vec::new(), Vec::from_iter(self.has_prefix.then(|| self.all_keys())));
        for IndexCondition { index, shape, test } in &self.conditions {
            let ranges = match (shape, test) {
                (Shape::One, Test::Within(_)) => self.ranges_of(*index),
                (Shape::Many, Test::Within(ranges)) => ranges.clone(),
                _ => continue,
            };
            match ranges.first().filter(|_| ranges.len() == 1).and_then(ByteRange::only_scalar) {
                Some(scalar) => equal.push(Source::Equal(*index, scalar)),
                None => others.push(Source::Entries(*index, ranges)),
            }
        }
        [equal, others].concat()
    }

    pub fn all_keys(&self) -> Source {
        if self.conditions.is_empty() && self.main_index.is_none() { Source::Actors } else { Source::Fields }
    }

    /// Where all conditions on an index of single values hold.
    pub fn ranges_of(&self, index: IndexId) -> Vec<ByteRange> {
        let narrow = |ranges: Vec<ByteRange>, condition: &IndexCondition| match &condition.test {
            Test::Within(others) if condition.index == index => ranges
                .iter()
                .flat_map(|range| others.iter().filter_map(|it| it.intersection(range)))
                .collect(),
            _ => ranges,
        };
        self.conditions.iter().fold(vec![ByteRange::starting_with(&[])], narrow)
    }

    /// All matches, if the query has candidates.
    pub fn match_candidates(&self, steps: &mut usize) -> Option<Vec<Match>> {
        let (keys, [_, fields]) = (self.candidates.as_ref()?, self.index_tables.as_ref()?);
        fields.prefetch(keys.iter());
        *steps += keys.len() * LOOKUP_STEPS;
        let records = keys.iter().map(|key| Record {
            key: key.clone(),
            scalar: None,
            value: fields.get(key.as_bytes()),
        });
        Some(records.filter_map(|record| self.test(&Source::Fields, &record, steps)).collect())
    }

    /// All matches, in no order, if some source is short.
    pub fn match_few(&self, steps: &mut usize) -> Option<Vec<Match>> {
        self.narrow_sources().iter().take(MAX_TRIED_SOURCES).find_map(|source| {
            let (mut records, limit) = (Vec::new(), *steps + self.max_steps / FEW_STEPS_SHARE);
            for record in self.records(source, false) {
                *steps += record.steps();
                records.push(Some(record).filter(|_| *steps <= limit)?);
            }
            Some(records.iter().filter_map(|record| self.test(source, record, steps)).collect())
        })
    }

    /// Finds each match once, although a source may have it under several tags.
    pub fn test(&self, source: &Source, record: &Record, steps: &mut usize) -> Option<Match> {
        *steps += record.steps();
        let (key, value) = (&record.key, record.value.as_ref()?);
        if !self.keys.contains(key.as_bytes())
            || self.is_wanted.as_ref().is_some_and(|is_wanted| !is_wanted(key))
        {
            return None;
        }
        let fields = match source {
            Source::Actors => Fields::new(),
            Source::Fields => decode_fields(value),
            Source::Equal(index, _) | Source::Entries(index, _) if self.needs_only_entry(source, *index) => {
                Fields::from_iter([(*index, Field::Value(record.scalar.clone()?))])
            }
            Source::Equal(..) | Source::Entries(..) => {
                let fields = self.index_tables.as_ref()?[1].get(key.as_bytes())?;
                *steps += LOOKUP_STEPS + fields.len() / 1024;
                decode_fields(&fields)
            }
        };
        let field = |index: IndexId| fields.iter().find(|(id, _)| *id == index).map(|(_, field)| field);
        if let Source::Entries(index, ranges) = source {
            let is_in_source =
                |scalar: &&Scalar| ranges.iter().any(|range| range.contains(scalar.as_bytes()));
            let scalars = field(*index)?.entries();
            if scalars.len() > 1 && scalars.iter().find(is_in_source) != record.scalar.as_ref() {
                return None;
            }
        }
        if !self.conditions.iter().all(|it| field(it.index).is_some_and(|field| it.test.holds_for(field))) {
            return None;
        }
        let value = match self.main_index {
            Some(index) => Some(field(index)?.scalars().first()?.clone()),
            None => None,
        };
        Some(Match { key: key.clone(), value })
    }

    /// Whether an entry of this index says all that the query asks of its actor.
    fn needs_only_entry(&self, source: &Source, index: IndexId) -> bool {
        let is_one_tag = matches!(source, Source::Equal(..)) && self.conditions.len() == 1;
        self.main_index.is_none_or(|main| main == index)
            && self.conditions.iter().all(|it| it.index == index && (it.shape == Shape::One || is_one_tag))
    }
}
