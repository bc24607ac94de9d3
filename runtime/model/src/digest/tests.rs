//! What counts in a digest, what does not, and the values that must never change.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap, HashMap, HashSet, LinkedList, VecDeque};

use bytes::Bytes;
use serde::{Serialize, Serializer, ser::SerializeSeq};

use super::{json::MAX_DEPTH, of_output, of_state};
use crate::{
    action::ActorAction,
    error::{Error, ErrorCode, ErrorExt},
    group::{Group, GroupExt},
    method::{MethodCall, Returned},
};

#[track_caller]
fn assert_distinct(digests: impl IntoIterator<Item = u32>) {
    let mut seen = HashMap::new();
    for (at, digest) in digests.into_iter().enumerate() {
        assert_eq!(seen.insert(digest, at), None, "the digest at {at} repeats an earlier one");
    }
}

#[derive(Serialize)]
struct Field<T> {
    value: T,
}

fn of_field(value: impl Serialize) -> u32 {
    of_state(&Field { value })
}

#[derive(Serialize)]
enum Shape {
    Dot,
    Ring,
    Around(Box<Shape>),
    Line(u8, u8),
    Box { width: u8, height: u8 },
}

#[test]
fn order_counts_in_strings_tuples_and_lists() {
    assert_ne!(of_state("12"), of_state("21"));
    assert_ne!(of_state(&Bytes::from("12")), of_state(&Bytes::from("21")));
    assert_ne!(of_state(&("ab", "c")), of_state(&("a", "bc")));
    let lists = |items: [u8; 2]| {
        [
            of_state(&items),
            of_state(&(items[0], items[1])),
            of_state(&items[..]),
            of_state(&items.to_vec()),
            of_state(&Box::<[u8]>::from(items)),
            of_state(&VecDeque::from(items)),
            of_state(&LinkedList::from(items)),
        ]
    };
    assert_eq!(lists([1, 2]), [of_state(&[1, 2]); 7]);
    assert_eq!(lists([2, 1]), [of_state(&[2, 1]); 7]);
    assert_ne!(of_state(&[1, 2]), of_state(&[2, 1]));
}

#[test]
fn order_does_not_count_in_maps_and_other_sequences() {
    /// Like the set of another crate.
    struct Bag(Vec<u32>);
    impl Serialize for Bag {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let mut sequence = serializer.serialize_seq(None)?;
            self.0.iter().try_for_each(|item| sequence.serialize_element(item))?;
            sequence.end()
        }
    }
    let set = of_state(&(0..100).collect::<BTreeSet<u32>>());
    assert_eq!(of_state(&(0..100).collect::<HashSet<u32>>()), set);
    assert_eq!(of_state(&(0..100).collect::<BinaryHeap<u32>>()), set);
    assert_eq!(of_state(&Bag((0..100).rev().collect())), set);
    assert_ne!(of_state(&Bag(vec![1, 1])), of_state(&Bag(vec![2, 2])));

    let lists = || (0..100).map(|it| vec![it, 7]);
    assert_eq!(of_state(&lists().collect::<HashSet<_>>()), of_state(&lists().collect::<BTreeSet<_>>()));
    let entries = || lists().enumerate();
    assert_eq!(
        of_state(&entries().collect::<HashMap<_, _>>()),
        of_state(&entries().collect::<BTreeMap<_, _>>())
    );
}

#[test]
fn similar_states_differ() {
    let pairs = || (0..70_u64).flat_map(|a| (0..70).map(move |b| (a, b)));
    assert_distinct(pairs().map(|(a, b)| of_state(&BTreeMap::from([("a", a), ("b", b)]))));
    assert_distinct(pairs().map(|(a, b)| of_state(&BTreeMap::from([(a, b)]))));
    assert_distinct(pairs().map(|(a, b)| of_state(&BTreeSet::from([a, 70 + b]))));
    assert_distinct(pairs().map(|(a, b)| of_state(&[a, b, 140 - a - b])));
    assert_distinct(pairs().map(|(a, b)| of_state(&[a as f64, b as f64])));
    assert_distinct(pairs().map(|(a, b)| of_state(&(a, vec![a], b << 57))));
    assert_distinct(pairs().map(|(a, b)| of_state(&Shape::Box { width: a as u8, height: b as u8 })));
    assert_distinct((0..40).map(|length| of_state(&"\0".repeat(length))));
    assert_distinct((0..40).map(|length| of_state(&vec![0; length])));
    let with_one_changed =
        |length, at| (0..length).map(|it| if it == at { 'b' } else { 'a' }).collect::<String>();
    assert_distinct(
        (0..40).flat_map(|length| (0..=length).map(move |at| of_state(&with_one_changed(length, at)))),
    );
    assert_distinct(
        [vec![vec![1], vec![2]], vec![vec![1, 2]], vec![vec![1, 2], vec![]]].iter().map(of_state),
    );
}

#[test]
fn fields_count_by_name_and_one_that_is_zero_counts_as_absent() {
    #[derive(Serialize)]
    struct Old {
        a: u8,
        b: u8,
    }
    #[derive(Default, Serialize)]
    struct Added {
        none: Option<u8>,
        unit: (),
        flag: bool,
        number: i128,
        ratio: f32,
        text: String,
        bytes: Bytes,
        list: Vec<u8>,
        set: HashSet<u8>,
        map: HashMap<u8, u8>,
        tuple: (u8, [u8; 2]),
    }
    #[derive(Serialize)]
    struct New {
        b: u64,
        added: Added,
        a: i16,
    }
    let old = of_state(&vec![Old { a: 1, b: 2 }]);
    assert_eq!(of_state(&vec![New { a: 1, b: 2, added: Added::default() }]), old);
    assert_ne!(of_state(&vec![New { a: 2, b: 1, added: Added::default() }]), old);
    assert_ne!(of_state(&vec![New { a: 1, b: 2, added: Added { flag: true, ..Added::default() } }]), old);
    assert_ne!(of_state(&Old { a: 1, b: 0 }), of_state(&Old { a: 0, b: 1 }));
}

#[test]
fn what_holds_a_zero_is_not_absent() {
    assert_distinct([
        of_field(None::<u8>),
        of_field(Some(0)),
        of_field(Some(false)),
        of_field(Some("")),
        of_field(vec![0]),
        of_field(BTreeSet::from([0])),
        of_field(BTreeMap::from([(0, 0)])),
        of_field(-0.0),
        of_field(Shape::Ring),
        of_field(Shape::Line(0, 0)),
        of_field(Shape::Box { width: 0, height: 0 }),
    ]);
    assert_eq!(of_field(Shape::Dot), of_field(None::<u8>), "the first variant is the usual default");
    assert_eq!(of_field(Some(None::<u8>)), of_field(None::<u8>), "they are stored alike");
}

#[test]
fn numbers_count_by_value() {
    assert_eq!(
        [of_state(&7_u8), of_state(&7_i16), of_state(&7_u128), of_state(&7_i128)],
        [of_state(&7_u64); 4]
    );
    assert_eq!([of_state(&-7_i8), of_state(&-7_i128)], [of_state(&-7_i64); 2]);
    assert_eq!(of_state(&i128::MAX), of_state(&(i128::MAX as u128)));
    assert_eq!(of_state(&1.5_f32), of_state(&1.5_f64));
    assert_eq!(of_state(&f64::NAN), of_state(&-f32::NAN));
    assert_distinct([of_state(&-1), of_state(&u64::MAX), of_state(&u128::MAX), of_state(&1), of_state(&1.0)]);
    assert_ne!(of_state(&i128::MIN), of_state(&(i128::MIN as u128)));
}

#[test]
fn the_names_of_variants_count_and_those_of_types_do_not() {
    #[derive(Serialize)]
    enum Reordered {
        Ring,
        Dot,
    }
    #[derive(Serialize)]
    struct Meters(u8);
    assert_eq!(of_state(&[Reordered::Dot, Reordered::Ring]), of_state(&[Shape::Dot, Shape::Ring]));
    assert_eq!(of_state(&Meters(3)), of_state(&3));
    let around = |shape| Shape::Around(Box::new(shape));
    let shapes = [
        Shape::Dot,
        Shape::Ring,
        around(Shape::Dot),
        around(Shape::Ring),
        Shape::Line(1, 2),
        Shape::Line(2, 1),
    ];
    assert_distinct(shapes.iter().map(of_state));
}

#[test]
fn a_text_counts_the_same_in_pieces() {
    let whole = "The quick brown fox jumps";
    for end in 0..whole.len() {
        let (left, right) = whole[..end].split_at(end / 3);
        assert_eq!(of_field(format_args!("{left}{right}")), of_field(&whole[..end]));
    }
}

struct Unwritable(&'static str);

impl Serialize for Unwritable {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        assert!(!serializer.is_human_readable());
        Err(serde::ser::Error::custom(self.0))
    }
}

#[test]
fn every_state_that_cannot_be_serialized_has_one_digest() {
    assert_eq!(of_state(&(1, Unwritable("this"))), of_field(Unwritable("that")));
    assert_ne!(of_state(&Unwritable("this")), 0);
}

fn of_reply(json: impl AsRef<[u8]>) -> u32 {
    of_output(Ok((&Returned::Now(Bytes::copy_from_slice(json.as_ref())), &[])))
}

fn of_actions(actions: &[ActorAction]) -> u32 {
    of_output(Ok((&Returned::Later(1), actions)))
}

#[test]
fn only_the_order_within_objects_and_arrays_does_not_count_in_json() {
    assert_eq!(
        of_reply(r#"[1,{"a":[1,{"x":1,"y":2}],"b\\":"},\"{", "c":{}},2]"#),
        of_reply(r#"[2,{"c":{},"b\\":"},\"{", "a":[{"y":2,"x":1},1]},1]"#)
    );
    assert_distinct(
        [
            "12",
            "21",
            "[1,2]",
            "[12]",
            "[1,2,2]",
            "[]",
            "{}",
            "[{}]",
            r#"{"a":1,"b":2}"#,
            r#"{"a":2,"b":1}"#,
            r#"{"a":[1,2,3,4]}"#,
            r#"{"a":[[1,3],[2,4]]}"#,
            r#"{"a":[[1,2],[3,4]]}"#,
            r#"{"a":"1,2,3,4"}"#,
            r#"{"a":"1,3,2,4"}"#,
            r#""{1,2}""#,
            r#""{2,1}""#,
            r#"[{"a":1},{"b":2}]"#,
            r#"[{"a":2},{"b":1}]"#,
            r#"{"a":{"x":1},"b":{"x":2}}"#,
            r#"{"a":{"x":2},"b":{"x":1}}"#,
            r#"{"a":{"x":1,"b":2}}"#,
            r#"{"a":{"x":1},"b":2}"#,
        ]
        .map(of_reply),
    );
}

#[test]
fn a_string_in_json_ends_at_its_quote_wherever_that_falls() {
    for plain in (0..40).map(|length| "x".repeat(length)) {
        let member = format!(r#""a":"{plain}\\\"}},{plain}""#);
        assert_eq!(of_reply(format!(r#"{{{member},"b":1}}"#)), of_reply(format!(r#"{{"b":1,{member}}}"#)));
    }
}

fn with_sorted_arrays(value: serde_json::Value) -> serde_json::Value {
    match value {
        serde_json::Value::Array(items) => {
            let mut items = Vec::from_iter(items.into_iter().map(with_sorted_arrays));
            items.sort_by_key(ToString::to_string);
            items.into()
        }
        serde_json::Value::Object(members) => {
            members.into_iter().map(|(name, it)| (name, with_sorted_arrays(it))).collect()
        }
        other => other,
    }
}

#[test]
fn json_may_be_deep_or_malformed() {
    for depth in [MAX_DEPTH - 1, MAX_DEPTH, 200_000] {
        let nested = |core| of_reply(format!("{}{core}{}", r#"{"a":["#.repeat(depth), "]}".repeat(depth)));
        assert_eq!(nested(r#"{"x":"}","y":2}"#), nested(r#"{"y":2,"x":"}"}"#));
        assert_ne!(nested(r#"{"x":1,"y":2}"#), nested(r#"{"x":1,"y":3}"#));
    }
    assert_distinct(["{", "}", "[", "]{", "{\"", "{\"\\", "{,"].map(|text| of_reply(text.repeat(200_001))));
    let mut meanings = HashMap::new();
    for text in crate::fuzz::variants(r#"{"b":[1,23,{"c":null,"":"x\"]"},[]],"a":"\\"}"#) {
        let digest = of_reply(&text);
        let Ok(meaning) = serde_json::from_slice(&text).map(with_sorted_arrays) else { continue };
        assert_eq!(*meanings.entry(digest).or_insert(meaning.clone()), meaning);
    }
    assert!(meanings.len() > 50);
}

#[test]
fn an_error_counts_without_its_text() {
    let both = |error: Error| {
        [of_output(Err(&error)), of_actions(&[ActorAction::Reply { later: 1, reply: Err(error) }])]
    };
    let (panicked, refused) =
        (|text| Error::new(ErrorCode::ActorPanicked, text), |json: &str| Error::from_actor(json.into()));
    assert_eq!(both(panicked("short")), both(panicked("rather longer")));
    assert_eq!(both(refused(r#"{"a":1,"b":2}"#)), both(refused(r#"{"b":2,"a":1}"#)));
    let errors = [panicked(""), Error::new(ErrorCode::TooLarge, ""), refused("1"), refused("2")];
    assert_distinct(errors.into_iter().flat_map(both).chain([of_reply("1"), of_reply("2")]));
}

/// Each sort of action, first as it is and then with each of its fields changed.
fn actions() -> Vec<ActorAction> {
    let mut all = vec![ActorAction::Delete];
    for changed in 0..8 {
        let number = |field| u64::from(field == changed);
        let name = |field| ["a", "b"][number(field) as usize];
        let json = |field| Bytes::from(format!(r#"{{"n":{}}}"#, number(field)));
        let call = |field| MethodCall { method: name(field).into(), arguments: json(field + 1) };
        let callback = || (changed != 7).then(|| call(5));
        let group = || Group::new((name(1).into(), number(2)), u128::from(number(3)) << 64);
        let (topic, message) = (|| name(1).into(), || call(3));
        let with_fields = [
            (
                7,
                ActorAction::Send {
                    service: topic(),
                    key: name(2).into(),
                    message: message(),
                    callback: callback(),
                },
            ),
            (
                5,
                ActorAction::Perform {
                    effect: call(1),
                    callback: call(3),
                    idempotency_key: number(5).into(),
                },
            ),
            (
                5,
                ActorAction::SetTimer {
                    name: name(1).into(),
                    delay: number(2),
                    message: message(),
                    repeats: changed == 5,
                },
            ),
            (1, ActorAction::CancelTimer(name(1).into())),
            (2, ActorAction::Reply { later: number(1), reply: Ok(json(2)) }),
            (5, ActorAction::Join { group: group(), handler: call(4) }),
            (3, ActorAction::Signal(group())),
            (
                5,
                ActorAction::Publish {
                    topic: topic(),
                    message: json(2),
                    id: number(3),
                    callback: Some(call(4)),
                },
            ),
            (3, ActorAction::Subscribe { topic: topic(), handler: call(2) }),
            (1, ActorAction::Unsubscribe(topic())),
            (3, ActorAction::CreateGroup(group())),
        ];
        all.extend(
            with_fields.into_iter().filter(|(fields, _)| changed <= *fields).map(|(_, action)| action),
        );
    }
    all
}

#[test]
fn every_field_of_an_action_counts_and_so_does_their_order() {
    assert_distinct(actions().chunks(1).map(of_actions));
    let (delete, cancel) = (|| ActorAction::Delete, || ActorAction::CancelTimer("a".into()));
    assert_distinct([
        of_actions(&[]),
        of_actions(&[delete()]),
        of_actions(&[delete(), delete()]),
        of_actions(&[delete(), cancel()]),
        of_actions(&[cancel(), delete()]),
        of_output(Ok((&Returned::Later(2), &[]))),
        of_reply("1"),
    ]);
}

/// Logs hold these digests. With other values, a member would take its own history for a divergence.
#[test]
fn the_digests_of_format_2_never_change() {
    let deep = format!("{}1{}", r#"{"a":"#.repeat(130), "}".repeat(130));
    let digests = [
        of_state(&()),
        of_field(0),
        of_field((true, 7, -7, u128::MAX, i128::MIN, 1.5, f64::NAN, 'é', Some(0))),
        of_state(&["", "a", "abc", "abcde", "abcdefgh", "The quick brown fox"]),
        of_state(&(
            Bytes::from("bytes"),
            vec![1, 2],
            HashSet::from([1, 2]),
            HashMap::from([("a", 1), ("b", 0)]),
        )),
        of_state(&[
            Shape::Around(Box::new(Shape::Dot)),
            Shape::Line(1, 2),
            Shape::Box { width: 1, height: 0 },
        ]),
        of_state(&Unwritable("")),
        of_reply("[1,2]"),
        of_reply(r#"[{"a":1, "b":{"c":[2,"}"]}}]"#),
        of_reply(deep),
        of_actions(&actions()),
        of_output(Err(&Error::new(ErrorCode::Interrupted, ""))),
        of_output(Err(&Error::from_actor("1".into()))),
    ];
    assert_eq!(
        digests,
        [
            318386434, 2308677137, 3324360578, 1053814438, 2169617859, 506193567, 3493985103, 3195607658,
            3563504575, 1331541749, 434853124, 3524795338, 2093100810
        ]
    );
}
