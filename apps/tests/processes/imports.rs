//! `export` and `import`.

use std::fs;

use serde_json::json;

use crate::{harness::LoopbackNetwork, queries::query};

fn import(
    network: &LoopbackNetwork,
    (service, method): (&str, &str),
    rows: impl AsRef<[u8]>,
) -> Result<String, String> {
    let file = network.folder.path().join("rows");
    fs::write(&file, rows).unwrap();
    network.peers[0].command(&["import", service, "--method", method, "--file", file.to_str().unwrap()])
}

#[test]
fn an_import_names_its_bad_line_and_goes_on_from_there_without_doubling() {
    let network = LoopbackNetwork::new(1, "1h");
    let peer = &network.peers[0];
    peer.command(&["deploy", "visits", "--actor", "counter", "--shards", "3", "--replicas", "1"]).unwrap();
    peer.command(&["index", "visits", "total", "--method", "get"]).unwrap();
    let rows = |flawed: &str| {
        let row = |line| {
            format!(
                "{{\"key\": \"{}\", \"arguments\": {{\"amount\": {}}}}}\n",
                line % 100,
                if line == 7000 { flawed } else { "1" }
            )
        };
        String::from_iter((1..=9000).map(row))
    };
    for flawed in ["one", r#""1""#] {
        let refusal = import(&network, ("visits", "add"), rows(flawed)).unwrap_err();
        assert!(refusal.contains("line 7000"), "{refusal}");
    }
    for _ in 0..2 {
        let cut_off =
            import(&network, ("visits", "add"), rows("1").lines().take(500).collect::<Vec<_>>().join("\n"));
        assert!(cut_off.unwrap_err().contains("--again"));
        assert!(import(&network, ("visits", "add"), rows("1")).unwrap().contains("Skipped"));
        let totals = query(peer, "visits", json!({"aggregate": "total"}));
        assert_eq!([&totals["sum"], &totals["min"]["value"], &totals["max"]["value"]], [9000, 90, 90]);
    }
}

#[test]
fn a_spreadsheets_file_is_imported_and_its_texts_are_exported_as_they_were() {
    let network = LoopbackNetwork::new(1, "1h");
    let peer = &network.peers[0];
    let text = "Key;value;\r\n a ;007;\r\n;;\r\nb;\"=1+1; \"\"é\"\"\n<i>\";\r\nc;9007199254740993;\r\n";
    let utf16 = Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes));
    for (service, bytes) in [("plain", format!("\u{feff}{text}").into_bytes()), ("wide", utf16)] {
        peer.command(&["deploy", service, "--actor", "kv", "--shards", "2", "--replicas", "1"]).unwrap();
        import(&network, (service, "put"), bytes).unwrap();
        let exported = peer.command(&["export", service, "--method", "get"]).unwrap();
        let lines = exported.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        let rows = Vec::from_iter(lines.map(|row| json!([row["key"], row["value"]["value"]])));
        assert_eq!(
            json!(rows),
            json!([["a", "007"], ["b", "=1+1; \"é\"\n<i>"], ["c", 9007199254740993_u64]])
        );
    }
    let refusal = import(&network, ("plain", "put"), "name,value\nd,1\n").unwrap_err();
    assert!(refusal.contains("line 1") && refusal.contains("a column `key`"), "{refusal}");
}
