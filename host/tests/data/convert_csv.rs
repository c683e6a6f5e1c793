//! CSV as spreadsheets and people save it gives the same rows, or a message that names the cause.

use serde_json::{Value, json};

use crate::workspace::{Workspace, assert_refused, through};

const PLAIN: &str = "zip,name,n,ok\n007,Zoë,1,true\n010,\"a \"\"b\"\"\",,false\n";
const ROWS: &str = r#"{"zip":"007","name":"Zoë","n":1,"ok":true}
{"zip":"010","name":"a \"b\"","n":null,"ok":false}
"#;

fn rows(csv: impl AsRef<[u8]>) -> String {
    through(&["csv", "jsonl"], csv)
}

fn rows_with(options: Value, csv: impl AsRef<[u8]>) -> (String, Vec<String>) {
    let workspace = Workspace::with("t.csv", csv);
    let report = workspace.convert("t.csv", "jsonl", options).unwrap();
    (workspace.read("t.jsonl"), report.warnings)
}

#[test]
fn spreadsheet_forms_give_the_same_rows() {
    let forms = [
        PLAIN.to_owned(),
        PLAIN.trim_end().to_owned(),
        format!("\u{feff}{PLAIN}"),
        PLAIN.replace('\n', "\r\n"),
        PLAIN.replace('\n', "\r"),
        PLAIN.replace(',', ";"),
        PLAIN.replace(',', "\t"),
        PLAIN.replace(',', "|"),
        PLAIN.replace(',', ", "),
        format!("sep=:\r\n{}", PLAIN.replace(',', ":")),
        format!("\n,,,\n{}  \n", PLAIN.replace('\n', "\n\n,,,\n")),
        format!(";;;\r\n{};;;\r\n", PLAIN.replace(',', ";").replace('\n', "\r\n")),
        PLAIN.replace('\n', ",,\n"),
        PLAIN.replace("true", "TRUE").replace("zip,name", "zip , name"),
        "\"zip\",\"name\",\"n\",\"ok\"\n\"007\",\"Zoë\",\"1\",\"true\"\n\"\",\"\",\"\",\"\"\n\"010\",\"a \"\"b\"\"\",\"\",\"false\"".to_owned(),
    ];
    for form in forms {
        assert_eq!(rows_with(json!({}), &form), (ROWS.to_owned(), vec![]), "{form:?}");
    }
}

#[test]
fn utf16_gives_the_same_rows_with_or_without_a_mark() {
    for text in [PLAIN.to_owned(), format!("\u{feff}{}", PLAIN.replace(',', "\t"))] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert_eq!(rows(text.encode_utf16().flat_map(order).collect::<Vec<_>>()), ROWS);
        }
    }
}

#[test]
fn a_code_page_is_never_guessed() {
    let latin: Vec<u8> = PLAIN.chars().map(|c| u8::try_from(c).unwrap()).collect();
    assert_refused("csv", "jsonl", &latin, &["line 2 is not UTF-8", "\"encoding\""]);
    assert_eq!(rows_with(json!({"encoding": "windows-1252"}), latin).0, ROWS);
}

#[test]
fn a_title_above_the_header_is_named_and_can_be_skipped() {
    for delimiter in [",", ";"] {
        for title in ["Report", "Report,,,"] {
            let csv = format!("{title}\r\n\r\n{PLAIN}").replace(',', delimiter);
            assert_refused("csv", "jsonl", &csv, &["skip_lines"]);
            assert_eq!(rows_with(json!({"skip_lines": 2}), csv).0, ROWS);
        }
    }
}

#[test]
fn decimal_commas_stay_text_with_a_warning_until_they_are_declared() {
    let csv = "id;price\n1;1,5\n2;3\n";
    let (text, warnings) = rows_with(json!({}), csv);
    assert_eq!(text, "{\"id\":1,\"price\":\"1,5\"}\n{\"id\":2,\"price\":\"3\"}\n");
    assert!(warnings[0].contains("decimal_comma"), "{warnings:?}");
    let (numbers, warnings) = rows_with(json!({"decimal_comma": true}), csv);
    assert_eq!(numbers, "{\"id\":1,\"price\":1.5}\n{\"id\":2,\"price\":3}\n");
    assert!(warnings.is_empty());
    let (grouped, _) = rows_with(json!({"decimal_comma": true}), "n;m\n1.234;1\n");
    assert_eq!(grouped, "{\"n\":\"1.234\",\"m\":1}\n");
}

#[test]
fn grouped_digits_stay_text_with_a_warning() {
    for number in ["1,219.5", "1.219,5", "-1\u{a0}219,5"] {
        let (rows, warnings) = rows_with(json!({}), format!("a;b\n{number};x, y\n"));
        assert_eq!(rows, format!("{{\"a\":\"{number}\",\"b\":\"x, y\"}}\n"));
        assert!(matches!(&warnings[..], [only] if only.contains("thousands separators")));
    }
}

#[test]
fn spaces_and_zero_bytes_in_values_are_kept() {
    assert_eq!(rows("a,b\nx\0, y \n"), "{\"a\":\"x\\u0000\",\"b\":\" y \"}\n");
}

#[test]
fn an_ambiguous_delimiter_must_be_given() {
    let csv = "item;price,eur\npen;1,5\n";
    assert_refused("csv", "json", csv, &["','", "';'", "\"delimiter\""]);
    let (rows, _) = rows_with(json!({"delimiter": ";"}), csv);
    assert_eq!(rows, "{\"item\":\"pen\",\"price,eur\":\"1,5\"}\n");
}

#[test]
fn damage_is_reported_with_its_line() {
    assert_refused("csv", "json", "a,b\r\n\"x\r\ny\",2\r\n\r\n1,2,3\r\n", &["line 5 has 3"]);
    assert_refused("csv", "json", "a,b\n1,2\n3", &["line 3 has 1"]);
    assert_refused("csv", "json", "a,b\n1,\"open\n2,x\n", &["line 2", "never closed"]);
    assert_refused("csv", "json", "a,b\n1,\"open\n2,\"x\"\n", &["line 2", "closing quote"]);
    assert_refused("csv", "json", "a,b,a\n1,2,3\n", &["\"a\" twice"]);
    assert_refused("csv", "json", b"PK\x03\x04", &["workbook"]);
}

#[test]
fn an_open_quote_cannot_pull_the_whole_file_into_memory() {
    let csv = format!("a,b\n1,\"{}", "x".repeat(17 << 20));
    assert_refused("csv", "json", csv, &["line 2 exceeds 16 MiB"]);
}

#[test]
fn an_unnamed_index_column_is_kept() {
    assert_eq!(rows(",a\n0,x\n"), "{\"column_1\":0,\"a\":\"x\"}\n");
}

#[test]
fn a_header_of_numbers_gets_a_warning() {
    let (_, warnings) = rows_with(json!({}), "1,x\n2,y\n");
    assert!(warnings[0].contains("taken as the header"), "{warnings:?}");
}

#[test]
fn files_without_rows_convert() {
    assert_eq!(through(&["csv", "json"], ""), "[]\n");
    assert_eq!(through(&["csv", "parquet", "csv"], "a,b\n"), "a,b\n");
    assert_eq!(through(&["json", "csv"], "[]"), "");
    assert_refused("json", "parquet", "[]", &["at least one column"]);
}
