//! WebAssembly actors: installs, upgrades, calls, traps, fuel, and the limits that only they have.

use bytes::Bytes;
use momonga_base::{Format, codec};
use momonga_model::{
    Deployment, Error,
    ErrorCode::*,
    change::{InstallOptions, ShardChange},
    error::ErrorExt,
    job::Job,
    service::ServiceRecord,
    shard_request::ShardOperation,
};
use serde_json::{Value, json};

use super::actions::*;
use crate::{
    StateLimits,
    snapshot_item::SnapshotItem,
    tests::golden::recorder::{Answers, Recorder, call, request, service},
};

const FUEL: usize = 250_000_000;
const MIB: usize = 1 << 20;
const PAGE: usize = 1 << 16;

pub fn record(log: &mut Recorder) {
    for scene in [refused_modules, calls, faults, fork, suspension, upgrades, stack, fuel, pending, memory] {
        scene(log);
    }
}

/// `puppet.wat`, with some of its text replaced.
fn module(changes: &[(&str, &str)]) -> Vec<u8> {
    let mut text = include_str!("puppet.wat").replace("(;many locals;)", &"(local i64)".repeat(5000));
    for (old, new) in changes {
        assert!(text.contains(old), "{old}");
        text = text.replacen(old, new, 1);
    }
    wat::parse_str(text).unwrap()
}

fn arguments(n: usize, json: &Value) -> String {
    format!(r#"{{"n":{n:10},"json":{json}}}"#)
}

/// An action with a message for the module. JSON values would lose the padding of its number.
fn with_message(action: impl Fn(Value) -> Value, method: &str, n: usize, json: &Value) -> String {
    arguments(1, &action(message(method, json!("HERE")))).replace(r#""HERE""#, &arguments(n, json))
}

fn run(log: &mut Recorder, key: &str, method: &str, n: usize) -> Answers {
    log.call(key, method, arguments(n, &json!(0)))
}

fn open_vacant(log: &mut Recorder, sandboxed_bytes: usize) {
    let mut deployment = Deployment::new("own", "puppet");
    deployment.wasm = true;
    log.open(
        service(1, deployment),
        StateLimits { sandboxed_bytes: sandboxed_bytes as u64, ..StateLimits::default() },
    );
}

fn open(log: &mut Recorder, sandboxed_bytes: usize) {
    open_vacant(log, sandboxed_bytes);
    install(log, module(&[]), InstallOptions::default()).ok();
}

fn install(log: &mut Recorder, bytes: Vec<u8>, options: InstallOptions) -> Answers {
    let changes = [
        ShardChange::Begin { upload: Some(1), is_state: false },
        ShardChange::Chunk { upload: 1, index: 0, bytes: bytes.into() },
        ShardChange::Install { upload: 1, options, is_trial: false },
    ];
    log.submit(changes.map(|change| ShardOperation::Change(change.into())))
}

fn refused_modules(log: &mut Recorder) {
    open_vacant(log, 1 << 30);
    run(log, "a", "sense", 0).fails(NotReady);
    install(log, vec![0; 16 * MIB + 1], InstallOptions::default()).fails(TooLarge);
    for bytes in [vec![0; 16 * MIB], b"\0asm\x01\0\0\0\x01".to_vec()] {
        install(log, bytes, InstallOptions::default()).fails(BadModule);
    }
    log.check("no module, too large a one, and two that are none");
    let adding = |text: &str| ("(func $succeed", format!("{text} (func $succeed"));
    let replacing = |old, new: &str| (old, new.to_owned());
    for (label, (old, new)) in [
        ("a foreign import", replacing(r#""momonga" "now""#, r#""wasi" "now""#)),
        ("SIMD", adding("(func (param v128))")),
        ("a second memory", adding("(memory 1)")),
        ("a changed table", adding("(func (table.set (i32.const 0) (ref.null func)))")),
        ("a dropped segment", adding("(func (data.drop 0))")),
        ("a reference in a global", adding("(global (mut funcref) (ref.null func))")),
        ("1,025 globals", adding(&"(global (mut i32) (i32.const 0))".repeat(1021))),
        ("a start that traps", adding("(start $abandon)")),
        ("a start that draws", adding("(start $sense)")),
        ("too much memory", replacing(r#""memory") 18"#, r#""memory") 1025"#)),
        ("no memory", replacing(r#"(export "memory")"#, "")),
        ("no call", replacing(r#"(export "momonga_call")"#, "")),
        ("no manifest", replacing(r#"(export "momonga_describe")"#, "")),
        ("a broken manifest", replacing("abi", "api")),
        ("a later ABI", replacing(r#"abi\":1"#, r#"abi\":2"#)),
        ("no methods", replacing(r#"methods\":["#, r#"methods\":[],\"others\":["#)),
        ("no kind", replacing(r#"\"puppet\""#, r#"\"\""#)),
        ("a method without a name", replacing(r#"\"ask\""#, r#"\"\""#)),
        ("two methods of one name", replacing(r#"\"ask\""#, r#"\"say\""#)),
    ] {
        install(log, module(&[(old, &new)]), InstallOptions::default()).fails(BadModule);
        log.check(format_args!("a module with {label}"));
    }
}

fn calls(log: &mut Recorder) {
    let bytes = module(&[]);
    log.change(ShardChange::Begin { upload: None, is_state: false }).ok();
    for (index, part) in [(0, &bytes[..99]), (1, b"repeated"), (1, &bytes[99..])] {
        log.change(ShardChange::Chunk { upload: 2, index, bytes: part.to_vec().into() }).ok();
    }
    for is_trial in [true, false] {
        log.change(ShardChange::Install { upload: 2, options: InstallOptions::default(), is_trial }).ok();
        log.check(format_args!("an install (a trial: {is_trial})"));
    }
    run(log, "small", "grow", 14).ok();
    run(log, "large", "grow", 15).ok();
    log.check("the largest small actor, and the smallest large one");
    // What is left of the large actor's credit shows every unit of fuel.
    for key in ["small", "large"] {
        run(log, key, "sense", 0).ok();
        run(log, key, "recurse", 9).ok();
        log.call(key, "look", arguments(0, &json!({"value": 1}))).ok();
        log.call(key, "ask", with_message(|it| perform(skip(""), it), "sense", 0, &json!(0))).ok();
        log.perform_all(Err(Error::new(EffectFailed, "it gave up")));
        run(log, key, "burn", 9).fails(ActorPanicked);
        log.check(format_args!("every import, on a {key} actor"));
    }
    log.call("large", "ask", arguments(1, &json!("delete"))).ok();
    log.check("a deleted actor frees its memory");
}

fn faults(log: &mut Recorder) {
    let fault = |code, bytes| json!({"fault": {"code": code, "detail": "x".repeat(bytes)}});
    let (long, deep) = ("x".repeat(MIB), (0..65).fold(json!(0), |inner, _| json!([inner])));
    let handled = |bytes: usize| join(&far_group("000001"), skip(&"x".repeat(bytes - 2)));
    for (method, json, code) in [
        ("missing", json!(0), UnknownMethod),
        ("say", json!(0), ActorPanicked),
        ("say", json!({"error": 1}), ActorError),
        ("say", json!({"value": long}), TooLarge),
        ("say", json!({"error": deep}), TooLarge),
        ("say", fault("bad_arguments", 1025), BadArguments),
        ("say", fault("bad_request", 1), BadRequest),
        ("say", fault("too_large", 1), TooLarge),
        ("say", fault("overloaded", 1), ActorPanicked),
        ("look", json!({"later": 1}), ActorPanicked),
        ("abandon", json!(0), ActorPanicked),
        ("abandon", fault("actor_panicked", 9), ActorPanicked),
        ("meddle", json!("delete"), ActorPanicked),
        ("quiet", json!("delete"), ActorPanicked),
        ("ask", json!({"send": 1}), ActorPanicked),
        ("ask", json!({"unknown": 1}), ActorPanicked),
        ("ask", json!({"signal": "no group"}), ActorPanicked),
        ("ask", reply(1, json!({"later": 1})), ActorPanicked),
        ("ask", timer("t", 1, message("", json!({}))), BadRequest),
        ("ask", send("other", "k", skip(""), message("m", deep.clone())), TooLarge),
        ("ask", perform(skip(&long), skip("")), TooLarge),
        ("ask", subscribe("t", message("m", deep.clone())), TooLarge),
        ("ask", publish("t", &long, json!(null)), TooLarge),
        ("ask", handled(4097), TooLarge),
    ] {
        log.call("a", method, arguments(1, &json)).fails(code);
        log.check(format_args!("an error of {method}: {code:?}"));
    }
    log.call("a", "ask", arguments(1, &handled(4096))).ok();
    log.call("a", "say", arguments(1, &json!({"later": 1}))).are(&[]);
    log.call("a", "ask", arguments(1, &reply(1, fault("stopped", 1025)))).ok();
    log.check("the largest handler, and a later reply that is held to the limits");
}

/// The state may come from a backup, and so may hold anything.
fn fork(log: &mut Recorder) {
    let mut state = log.state_for_fork();
    let actor =
        SnapshotItem::Actor { key: "odd".into(), last_fragment: "?".into(), credit: 0, memory_bytes: 0 };
    state.push(codec::encode(&actor).into());
    let no_module = codec::encode(&SnapshotItem::Module { writers: Default::default(), allow_fork: false });
    let copy = ServiceRecord { id: 5, source: Some(1), ..ServiceRecord::clone(&log.replayer.service) };
    log.open(copy.into(), StateLimits::default());
    let mut start = |chunks: Vec<Bytes>| {
        log.change(ShardChange::Begin { upload: Some(1), is_state: true }).ok();
        for (index, bytes) in (0..).zip(chunks) {
            log.change(ShardChange::Chunk { upload: 1, index, bytes }).ok();
        }
        log.change(ShardChange::Start { upload: 1, source: 1, key: 0 })
    };
    start(vec![no_module.into()]).fails(BadBackup);
    let foreign = SnapshotItem::Provenance {
        format: Format(99),
        methods: None,
        confirmed: 0,
        soundness: Default::default(),
    };
    start(vec![codec::encode(&foreign).into()]).fails(BadBackup);
    start(state).ok();
    run(log, "small", "sense", 0).ok();
    run(log, "odd", "sense", 0).fails(ActorPanicked);
    log.check("a fork, with an actor that is no image");
}

/// Suspends a call. It fails to resume in 1 ms, and is then ended by a method that grows the memory by `pages`.
fn suspend(log: &mut Recorder, key: &str, pages: usize) {
    run(log, key, "suspend", 0).are(&[]);
    log.call(key, "ask", with_message(|it| timer("wake", 1, it), "_resume", pages, &json!(0))).ok();
}

fn suspension(log: &mut Recorder) {
    log.edge("the pages that ending a suspended method may take", 290..310, |log, pages| {
        open(log, 4 * MIB);
        suspend(log, "a", pages);
        log.pass(1).has_failed()
    });
}

fn upgrades(log: &mut Recorder) {
    let second = (r#"version\":1"#, r#"version\":2"#);
    let upgrade = |log: &mut Recorder, change: (&str, &str), interrupt| {
        install(log, module(&[second, change]), InstallOptions { interrupt, allow_fork: true })
    };
    open(log, 4 * MIB);
    log.call("a", "ask", with_message(|it| timer("t", 9, it), "sense", 0, &json!(0))).ok();
    suspend(log, "b", 0);
    log.call("b", "ask", with_message(|it| perform(skip(""), it), "_resume", 0, &json!(0))).ok();
    for (label, change, interrupt) in [
        ("a suspended method", ("", ""), false),
        ("a timer without its method", (r#"\"sense\""#, r#"\"other\""#), true),
        ("a timer that does not fit", ("(param i32) (call $succeed))", "(param i32))"), true),
        ("no way to load", (r#"(export "momonga_load")"#, ""), true),
        ("a load that traps", ("(;after loading;)", "unreachable"), true),
        ("a load that babbles", ("(;after loading;)", "(call $say)"), true),
        ("too much memory", (r#""memory") 18"#, r#""memory") 33"#), true),
    ] {
        upgrade(log, change, interrupt).fails(Conflict);
        log.check(format_args!("an upgrade is stopped by {label}"));
    }
    install(log, module(&[]), InstallOptions { interrupt: false, allow_fork: true }).ok();
    log.check("the same module again");
    assert_eq!(upgrade(log, (r#"\"say\",\"writes\":true"#, r#"\"say\",\"writes\":false"#), true).0.len(), 4);
    log.pass(9);
    log.check("an upgrade ends a suspended method");
    for (label, change) in [("save", (r#"(export "momonga_save")"#, "")), ("list", ("\"[]\"", "\"{}\""))] {
        open_vacant(log, 4 * MIB);
        install(log, module(&[change]), InstallOptions::default()).ok();
        run(log, "a", "sense", 0).ok();
        upgrade(log, ("", ""), false).fails(Conflict);
        log.check(format_args!("the running module cannot {label}"));
    }
    log.edge("the fuel for loading, in parsed bytes", 624_999_000..625_000_000, |log, bytes| {
        open(log, 4 * MIB);
        run(log, "a", "sense", 0).ok();
        upgrade(log, ("(;after loading;)", &format!("(call $act (i32.const 0) (i32.const {bytes}))")), false)
            .says("fuel")
    });
}

fn stack(log: &mut Recorder) {
    for (label, method) in [("nested calls", "recurse"), ("nested calls with many locals", "recurse_wide")] {
        log.edge(label, 1..2000, |log, depth| {
            open(log, 4 * MIB);
            run(log, "a", method, depth).has_failed()
        });
    }
}

fn fuel(log: &mut Recorder) {
    let burn = |fuel| call("a", "burn", arguments(fuel, &json!(0)));
    // Three turns, of which the first two burn about one call's fuel together.
    let three = |fuel| [FUEL / 2, fuel, 1];
    log.edge("the fuel of one call", 0..FUEL, |log, fuel| {
        open(log, 4 * MIB);
        log.submit([burn(fuel)]).says("fuel")
    });
    log.edge("the fuel after which an entry refuses calls", 0..FUEL, |log, fuel| {
        open(log, 4 * MIB);
        log.submit([FUEL; 7].into_iter().chain(three(fuel)).map(burn)).says("too much fuel")
    });
    log.edge("the fuel after which timers wait", 0..FUEL, |log, fuel| {
        open(log, 4 * MIB);
        for (name, fuel) in ["1", "2", "3"].into_iter().zip(three(fuel)) {
            log.call("a", "ask", with_message(|it| timer(name, 1, it), "burn", fuel, &json!(0))).ok();
        }
        log.pass(1);
        log.turns() == 5
    });
    log.edge("the fuel after which notices wait, behind a timer", 0..FUEL, |log, fuel| {
        open(log, 4 * MIB);
        log.call("a", "ask", with_message(|it| timer("t", 1, it), "burn", FUEL, &json!(0))).ok();
        for (key, fuel) in ["a", "b", "c"].into_iter().zip(three(fuel)) {
            log.call(key, "ask", with_message(|it| subscribe("t", it), "burn", fuel, &json!(0)));
        }
        log.stamp += 1;
        log.input(heard("t", None, vec![notice(1)]));
        log.turns() == 7
    });
    log.edge("the fuel after which messages wait", 0..FUEL, |log, fuel| {
        open(log, 4 * MIB);
        log.deliver(1, three(fuel).map(|fuel| request("a", "burn", arguments(fuel, &json!(0)), None))).ok();
        log.turns() == 2
    });
    log.edge("the fuel after which callbacks get little", 0..FUEL, |log, fuel| starves(log, fuel, 260_000));
    log.edge("the fuel that they then get", 200_000..260_000, |log, fuel| starves(log, FUEL, fuel));
}

/// Whether a callback that needs `needed` fails, in an entry whose callbacks have burnt 15.5 calls' fuel and `burnt`.
fn starves(log: &mut Recorder, burnt: usize, needed: usize) -> bool {
    open(log, 4 * MIB);
    let burners = [FUEL; 15].into_iter().chain([FUEL / 2, burnt]).map(|fuel| ("burn", fuel, json!(0)));
    let callbacks = burners.chain([("spend", needed, publish("t", "x", json!(null)))]);
    let asks = callbacks.map(|(method, n, json)| with_message(|it| perform(skip(""), it), method, n, &json));
    log.submit(asks.map(|arguments| call("a", "ask", arguments))).ok();
    log.perform_all(Ok("1".into()));
    !log.replayer.jobs().iter().any(|job| matches!(job, Job::Publish(..)))
}

fn pending(log: &mut Recorder) {
    log.edge("what is pending, of every sort", 0..10_000, |log, pad| {
        open(log, 40_000);
        let sent = send("other", "key", skip("x"), skip("x"));
        for action in [
            timer("name", 9, skip("x")),
            sent,
            perform(skip("x"), skip("x")),
            publish("topic", "x", skip("x")),
        ] {
            log.call("key", "ask", arguments(1, &action)).ok();
        }
        log.call("key", "ask", arguments(1, &timer("last", 9, skip(&"x".repeat(pad))))).has_failed()
    });
    // `spray` needs the service to come first.
    let sent = r#"{"send":{"service":"..","key":"k","message":{"method":"m","arguments":0}}}"#;
    for (label, method, action, range) in [
        ("effects", "ask", perform(skip(""), skip("")).to_string(), 9990..10_010),
        ("moves and forks", "ask", perform(message("_go", json!("anywhere")), skip("")).to_string(), 1..99),
        ("names to look for", "spray", sent.to_owned(), 1..600),
    ] {
        log.edge(label, range, |log, count| {
            open(log, 1 << 30);
            log.call("a", method, format_args!(r#"{{"n":{count:10},"json":{action}}}"#)).has_failed()
        });
    }
}

fn memory(log: &mut Recorder) {
    log.edge("the pages that one actor may add to its 18", 1000..1010, |log, pages| {
        open(log, 1 << 30);
        let has_failed = run(log, "a", "grow", pages).has_failed();
        // So that the state to check is small.
        log.call("a", "ask", arguments(1, &json!("delete"))).ok();
        has_failed
    });
    log.edge("a shard's limit that fits two small actors", 0..4096, |log, bytes| {
        open(log, bytes);
        !log.submit(["a", "b"].map(|key| call(key, "sense", arguments(0, &json!(0))))).has_failed()
    });
    log.edge("a shard's limit that fits two large actors", 66 * PAGE - 8..66 * PAGE + 8, |log, bytes| {
        open(log, bytes);
        let fits =
            !log.submit(["a", "b"].map(|key| call(key, "grow", arguments(15, &json!(0))))).has_failed();
        log.call("c", "ask", arguments(1, &json!("delete"))).ok();
        fits
    });
}
