//! A module with tracking, beside the same one without.

use std::sync::Arc;

use fastrand::Rng;
use momonga_model::{limits::MAX_FUEL, method::MethodInput, turn::Turn};

use crate::{compiled::CompiledModule, imports::TurnRights};

const FUNCTIONS: u32 = 12;

/// Mostly near the edge of a block, and now and then outside the memory.
fn address(rng: &mut Rng) -> u32 {
    (rng.u32(..132) * 1024 + rng.u32(..20)).saturating_sub(10)
}

fn random_write(rng: &mut Rng, may_be_bulk: bool) -> String {
    let (at, value, length) = (address(rng), rng.u32(1..256), rng.u32(..3).pow(2) * rng.u32(..3000));
    let (base, offset) = if rng.bool() { (at, 0) } else { (at / 2 + 1023, at / 2) };
    let store = |kind: &str, width: &str| {
        format!("({kind}.store{width} offset={offset} (i32.const {base}) ({kind}.const -{value}))")
    };
    match rng.u8(..9) {
        0 => store("i32", ["", "8", "16"][rng.usize(..3)]),
        1 => store("i64", ["", "8", "16", "32"][rng.usize(..4)]),
        2 => store(["f32", "f64"][rng.usize(..2)], ""),
        3..=5 if !may_be_bulk => store("i32", ""),
        3 => format!("(memory.fill (i32.const {at}) (i32.const {value}) (i32.const {length}))"),
        4 => format!("(memory.copy (i32.const {at}) (i32.const {}) (i32.const {length}))", address(rng)),
        5 => format!("(memory.init $passive (i32.const {at}) (i32.const 0) (i32.const 20))"),
        6 => format!("(drop (call $input (i32.const 0) (i32.const {at}) (i32.const {length})))"),
        7 => format!("(call $draw (i32.const {at}))"),
        _ => "(nop) (if (i32.le_u (memory.size) (i32.const 2)) (then (drop (memory.grow (i32.const 1)))))"
            .to_owned(),
    }
}

fn random_module(rng: &mut Rng, may_be_bulk: bool) -> Vec<u8> {
    let function = |index| {
        let writes = String::from_iter((0..rng.u8(1..4)).map(|_| random_write(rng, may_be_bulk)));
        let body = if rng.u8(..3) == 0 { format!("(loop {writes})") } else { writes };
        format!("(func $f{index} (local {}) {body})", "i64 ".repeat(rng.usize(..10)))
    };
    let functions = String::from_iter((0..FUNCTIONS).map(function));
    module_of(&functions, FUNCTIONS)
}

/// Its methods are the functions `$f0` and on.
fn module_of(functions: &str, count: u32) -> Vec<u8> {
    let table = String::from_iter((0..count).map(|index| format!(" $f{index}")));
    let text = format!(
        r#"(module
          (import "momonga" "input" (func $input (param i32 i32 i32) (result i32)))
          (import "momonga" "draw" (func $draw (param i32)))
          (memory (export "memory") 2)
          (table funcref (elem {table}))
          (data (i32.const 1020) "fresh memory")
          (data $passive "twenty bytes of text")
          (func (export "momonga_describe"))
          (func (export "momonga_call") (param i32) (call_indirect (local.get 0)))
          {functions})"#
    );
    wat::parse_str(text).unwrap()
}

/// Runs some calls on one instance. Returns the fuel that each has left and whether it has worked, and the image.
fn run(
    module: &Arc<CompiledModule>,
    image: Option<&[u8]>,
    methods: &[u32],
    fuel: u64,
) -> (Vec<(u64, bool)>, Vec<u8>) {
    let (mut actor, mut image) = (module.instantiate(image).unwrap(), Vec::new());
    let call = |method: &u32| {
        let input = MethodInput { arguments: &[b'7'; 5000], outcome: None };
        let mut turn = Turn::new("service".into(), "key".into(), 0, 0, 0);
        turn.fuel = fuel;
        let (turn, result) = actor.call(*method, turn, input, TurnRights { writes: true, acts: true });
        (turn.fuel, result.is_ok())
    };
    let outcomes = methods.iter().map(call).collect();
    // A call that is undone leaves its instance to the next actor as it is.
    if methods[0] > 0 {
        actor.capture(&mut image);
    }
    (outcomes, image)
}

fn plain_and_tracking(bytes: &[u8]) -> [Arc<CompiledModule>; 2] {
    [CompiledModule::new(bytes).unwrap().0, CompiledModule::with_tracking(bytes).unwrap()].map(Arc::new)
}

#[test]
fn tracking_changes_no_image_and_only_the_price_of_bulk_writes() {
    for seed in 0..80 {
        let (rng, may_be_bulk) = (&mut Rng::with_seed(seed), seed % 4 > 0);
        let [plain, tracking] = plain_and_tracking(&random_module(rng, may_be_bulk));
        let (mut images, most_extra) = ([None, None, None], if may_be_bulk { 12 } else { 0 });
        for _ in 0..40 {
            let methods = Vec::from_iter((0..rng.u8(1..3)).map(|_| rng.u32(..FUNCTIONS)));
            let image: &mut Option<Vec<u8>> = &mut images[rng.usize(..3)];
            let [expected, found] =
                [&plain, &tracking].map(|it| run(it, image.as_deref(), &methods, MAX_FUEL));
            assert!(found.1 == expected.1, "seed {seed}");
            for (plain, tracking) in expected.0.iter().zip(found.0) {
                let is_alike =
                    plain.1 == tracking.1 && (plain.0 - most_extra..=plain.0).contains(&tracking.0);
                assert!(is_alike, "seed {seed}: {plain:?} and {tracking:?}");
            }
            *image = Some(expected.1).filter(|image| !image.is_empty());
        }
    }
}

#[test]
fn a_write_that_uses_up_the_fuel_is_not_seen_by_the_next_actor() {
    let functions = "(func $f0 (memory.fill (i32.const 4096) (i32.const 7) (i32.const 60000)))
                     (func $f1 (i32.store (i32.const 0) (i32.load (i32.const 64000))))";
    let [plain, tracking] = plain_and_tracking(&module_of(functions, 2));
    let (expected, left) = (run(&plain, None, &[1], MAX_FUEL).1, run(&tracking, None, &[0], MAX_FUEL).0[0].0);
    for lack in 0..40 {
        run(&tracking, None, &[0], MAX_FUEL - left - lack);
        assert_eq!(run(&tracking, None, &[1], MAX_FUEL).1, expected, "{lack} short");
    }
}
