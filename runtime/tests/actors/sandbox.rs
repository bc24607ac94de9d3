//! WebAssembly actors, from a module written as text.

use momonga::{Applied, Client, Deployed, Error, ErrorCode, JsonCall, Kinds, ModuleDeployment, simulate};

use crate::{PATIENCE, seconds, seeds};

const GUEST: &str = include_str!("guest.wat");

fn edited(old: &str, new: &str) -> Vec<u8> {
    assert!(GUEST.contains(old), "{old}");
    wat::parse_str(GUEST.replacen(old, new, 1)).unwrap()
}

async fn deploy(client: &Client, name: &str, module: Vec<u8>) -> Result<Deployed, Error> {
    client.deploy_module(ModuleDeployment::new(name, module)).await
}

async fn call(client: &Client, service: &str, method: &str) -> Result<String, Error> {
    let mut call = JsonCall::new(service, "k", method, "");
    call.timeout = PATIENCE;
    Ok(String::from_utf8(client.call(call).await?.into()).unwrap())
}

#[test]
fn each_unfit_module_is_refused_with_its_cause_and_leaves_nothing() {
    let (sound, memory) = (edited("", ""), r#"(memory (export "memory") 1)"#);
    let with = |addition: &str| edited(memory, &format!("{addition} {memory}"));
    let cases = [
        (GUEST.into(), "not WebAssembly in the binary format"),
        (Vec::new(), "not WebAssembly in the binary format"),
        (sound[..sound.len() - 9].to_vec(), "cut short"),
        (with(r#"(import "wasi" "fd_write" (func))"#), r#"imports "fd_write" from "wasi""#),
        (with(r#"(import "momonga" "now" (global i32))"#), r#"imports "now""#),
        (with(r#"(import "momonga" "now" (func (param f32)))"#), "cannot be set up"),
        ([&sound[..], &[0; 16 << 20]].concat(), "over the limit of 16777216 bytes"),
        (edited(memory, r#"(memory (export "memory") 1025)"#), "67108864 bytes of memory"),
        (edited(memory, "(memory 1)"), "does not export `memory`"),
        (b"\0asm\x01\0\0\0".into(), "does not export `momonga_call`"),
        (with("(func (table.set (i32.const 0) (ref.null func)))"), "changes a table"),
        (with("(global (mut funcref) (ref.null func))"), "mutable global with a reference"),
        (with("(start $trap)"), "`start` failed: the actor trapped"),
        (with("(start $meddle)"), "tried to act"),
        (edited(r#"\"abi\":1"#, r#"\"abi\":2"#), "version 2 of the ABI"),
        (edited(r#"\"trap\""#, r#"\"spin\""#), r#"two methods named "spin""#),
    ];
    simulate(0, Kinds::new(), async |network| {
        for (module, cause) in cases {
            let refusal = deploy(&network.client(), "s", module).await.unwrap_err();
            assert!(refusal.to_string().contains(cause), "{refusal} lacks {cause:?}");
            assert!(matches!(refusal.code(), ErrorCode::BadModule | ErrorCode::TooLarge));
        }
        assert_eq!(network.client().services(None).await.unwrap().items.len(), 1);
    });
}

#[test]
fn whatever_a_guest_does_fails_one_call_and_leaves_it_as_it_was() {
    simulate(1, Kinds::new(), async |network| {
        let client = network.client();
        // The start function runs once, and what it leaves is where every actor begins.
        deploy(&client, "s", edited("(func $nothing)", "(func $nothing) (start $bump)")).await.unwrap();
        // A large actor is undone, and read, in another way than a small one.
        for (grow, count) in [("bump", "2"), ("swell", "3")] {
            assert_eq!(call(&client, "s", grow).await.unwrap(), count);
            for (method, cause) in [
                ("trap", "trapped"),
                ("hoard", "out of memory"),
                ("recurse", "stack"),
                ("babble", "cannot be read"),
                ("stray", "out of bounds"),
                ("meddle", "tried to act"),
                ("impersonate", "try another peer"),
            ] {
                let error = call(&client, "s", method).await.unwrap_err();
                assert!(error.to_string().contains(cause), "{method}: {error}");
                assert_eq!((error.code(), error.applied()), (ErrorCode::ActorPanicked, Applied::No));
                assert_eq!(call(&client, "s", "count").await.unwrap(), count);
            }
        }
        call(&client, "s", "cheat").await.unwrap();
        assert_eq!(call(&client, "s", "bump").await.unwrap(), "4");
        assert_eq!(call(&client, "s", "_resume").await.unwrap_err().code(), ErrorCode::UnknownMethod);
    });
}

#[test]
fn an_endless_loop_runs_out_of_fuel_whether_or_not_it_calls_the_peer() {
    simulate(2, Kinds::new(), async |network| {
        let mut deployment = ModuleDeployment::new("s", edited("", ""));
        deployment.replicas = Some(1);
        network.client().deploy_module(deployment).await.unwrap();
        for method in ["spin", "flood"] {
            let error = call(&network.client(), "s", method).await.unwrap_err();
            assert!(error.to_string().contains("out of fuel"), "{error}");
        }
        assert_eq!(call(&network.client(), "s", "count").await.unwrap(), "0");
    });
}

#[test]
fn a_caller_is_told_even_if_its_failed_method_cannot_be_ended() {
    simulate(4, Kinds::new(), async |network| {
        deploy(&network.client(), "s", edited("(func $resume", "(func $resume unreachable")).await.unwrap();
        let error = call(&network.client(), "s", "run").await.unwrap_err();
        assert_eq!((error.code(), error.applied()), (ErrorCode::ActorPanicked, Applied::Unknown));
    });
}

#[test]
fn a_suspended_method_takes_each_step_once_under_faults() {
    for seed in seeds() {
        simulate(seed, Kinds::new(), async |network| {
            let client = network.client();
            for name in ["flows", "steps"] {
                deploy(&client, name, edited("", "")).await.unwrap();
            }
            network.start_faults();
            assert_eq!(call(&client, "flows", "run").await.unwrap(), r#""done""#);
            network.heal().await;
            network.sleep(seconds(5)).await;
            for name in ["flows", "steps"] {
                assert_eq!(call(&client, name, "count").await.unwrap(), "30");
            }
        });
    }
}

#[test]
fn an_upgrade_is_whole_or_not_at_all_and_ends_a_suspended_method_only_if_told_to() {
    simulate(3, Kinds::new(), async |network| {
        let client = network.client();
        let mut first = ModuleDeployment::new("s", edited("", ""));
        first.shards = Some(4);
        let hash = client.deploy_module(first).await.unwrap().status.virtual_peers[0].module.clone();
        call(&client, "s", "swell").await.unwrap();
        let by_ten = edited("(global.get $count) (i32.const 1)", "(global.get $count) (i32.const 10)");
        let upgrade = async {
            network.sleep(seconds(1)).await;
            let refusal = deploy(&client, "s", by_ten.clone()).await.unwrap_err();
            assert!(refusal.to_string().contains(r#""run" of the actor "k" is suspended"#), "{refusal}");
            let mut unfit = ModuleDeployment::new("s", edited(r#"(export "momonga_load")"#, ""));
            unfit.interrupt = true;
            assert!(client.deploy_module(unfit).await.unwrap_err().to_string().contains("`momonga_load`"));
            assert!(client.status("s").await.unwrap().virtual_peers.iter().all(|it| it.module == hash));

            let mut forceful = ModuleDeployment::new("s", by_ten.clone());
            forceful.interrupt = true;
            let Deployed { created, interrupted, status, .. } = client.deploy_module(forceful).await.unwrap();
            assert!(!created && interrupted == 1 && status.virtual_peers.iter().all(|it| it.module != hash));
        };
        let (run, ()) = tokio::join!(call(&client, "s", "run"), upgrade);
        assert_eq!(
            run.map_err(|it| (it.code(), it.applied())),
            Err((ErrorCode::Interrupted, Applied::Unknown))
        );
        let count: u32 = call(&client, "s", "count").await.unwrap().parse().unwrap();
        network.sleep(seconds(2)).await;
        assert!(count > 1 && call(&client, "s", "bump").await.unwrap() == (count + 10).to_string());
    });
}
