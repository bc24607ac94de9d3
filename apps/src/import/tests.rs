//! How files are read. `trial` and the process tests cover what becomes of their rows.

use super::*;

/// Each row as "line key arguments", and then the error, if any.
async fn read(input: impl AsRef<[u8]>) -> Vec<String> {
    let ((sender, receiver), mut seen) = (rows::queue(), Vec::new());
    read_rows(input.as_ref(), &sender);
    loop {
        match receiver.receive().await {
            Ok(rows) if rows.is_empty() => return seen,
            Ok(rows) => seen.extend(rows.iter().map(|it| format!("{} {} {}", it.line, it.key, it.arguments))),
            Err(cause) => return [seen, vec![cause]].concat(),
        }
    }
}

#[tokio::test]
async fn csv_is_read_however_a_spreadsheet_saves_it() {
    let utf16 =
        Vec::from_iter("\u{feff}key\tn\tt\r\né\t1\ta b\r\n".encode_utf16().flat_map(u16::to_le_bytes));
    for input in [
        "key,n,t\né,1,a b".as_bytes(),
        "\u{feff}Key;n;t;;\r\né;1;\"a b\";;\r\n;;;;\r\n".as_bytes(),
        " key , n ,t\ré , 1 , a b \r".as_bytes(),
        "\"n\",\"t\",\"KEY\"\n\"1\",a b,\"é\"\n\n".as_bytes(),
        &utf16,
    ] {
        assert_eq!(read(input).await, [r#"2 é {"n":1,"t":"a b"}"#]);
    }
    assert_eq!(read("\nsep=;\nkey;a,b\nk;1,5").await, [r#"4 k {"a,b":"1,5"}"#]);
}

#[tokio::test]
async fn a_cell_is_json_if_it_reads_as_that_unless_its_column_says_otherwise() {
    let input = "key,a,b,c,d,e,f:text,g:json,h\n007,007,12345678901234567890.10,TRUE,\"[1, 2]\",,12,,\"say \"\"x\"\"\r\n=1\"";
    let arguments = r#"{"a":"007","b":12345678901234567890.10,"c":true,"d":[1, 2],"e":"","f":"12","g":null,"h":"say \"x\"\r\n=1"}"#;
    assert_eq!(read(input).await, [format!("2 007 {arguments}")]);
}

#[tokio::test]
async fn json_lines_may_have_marks_blanks_and_numbers_for_keys() {
    let input = "\u{feff}\r\n{\"key\": 17}\r\n\r\n\u{feff} {\"arguments\": {\"a\": 1.0}, \"key\": \"b\"}";
    assert_eq!(read(input).await, ["2 17 {}", r#"4 b {"a": 1.0}"#]);
    assert!(read(" \n").await.is_empty());
}

#[tokio::test]
async fn a_bad_row_ends_the_input_and_its_line_is_named() {
    for (input, rows, words) in [
        (&b"key,v\r\na,\"1\r\n2\"\r\n\r\nb,1,2\r\n"[..], 1, "line 5: its cell 3"),
        (b"key,v\na\n", 0, "line 2: it has 1 cells"),
        (b"key,v\n,1\n", 0, "line 2: the key has 0 bytes"),
        (b"key,v\na,\"1\nb,2\n", 0, "line 2: a quote"),
        (b"key,v\na,\"1\nb,\"2\"\n", 0, "line 2: a quote"),
        (b"key,v\na,1\nb,caf\xe9\n", 1, "line 3: it is not UTF-8"),
        (b"id,v\na,1\n", 0, "line 1: it is neither"),
        (b"key,v,v\n", 0, "line 1: two columns"),
        (b"{\"key\": \"a\"}\n{\"key\": \"b\"\n", 1, "line 2: it is no row"),
        (b"{\"key\": \"a\", \"value\": 1}", 0, "line 1: it has \"value\", as an export has"),
        (b"{\"key\": \"a\", \"arguments\": [1]}", 0, "line 1: "),
    ] {
        let seen = read(input).await;
        assert!(seen.len() == rows + 1 && seen[rows].starts_with(words), "{seen:?}");
    }
}
