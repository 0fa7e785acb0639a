//! Config files as people save them.

use std::fs;

use crate::support::*;

fn check(directory: &tempfile::TempDir, bytes: &[u8]) -> (Option<i32>, String, String) {
    let path = directory.path().join("site.toml");
    fs::write(&path, bytes).unwrap();
    cellbridge(&["check", "--config", path.to_str().unwrap()])
}

#[test]
fn every_sample_is_valid_and_reads_the_same_however_it_was_saved() {
    let directory = tempfile::tempdir().unwrap();
    for name in ["swap-cabinet", "ups-room", "storage-system"] {
        let text =
            fs::read_to_string(format!("{}/conf/{name}.toml", env!("CARGO_MANIFEST_DIR"))).unwrap();
        let clean = check(&directory, text.as_bytes());
        assert_eq!((clean.0, &*clean.2), (Some(0), ""), "{name}");
        let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
            text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
        };
        let (marked, windows) = (format!("\u{FEFF}{text}"), text.replace('\n', "\r\n"));
        let variants = [
            marked.clone().into_bytes(),
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&windows, u16::to_le_bytes),
            [b"# 25 \xB0C, caf\xE9\r\n", windows.as_bytes()].concat(),
            [b"# \xB5\xE7\xB3\xD8 \x95\x5C\n", text.as_bytes()].concat(),
            text.replace("\"tower\"", "\"Tower\"")
                .replace("\"omara\"", "\"OMARA\"")
                .replace("\"listen\"", "\"Listen\"")
                .into_bytes(),
        ];
        variants.iter().enumerate().for_each(|(index, bytes)| {
            assert_eq!(check(&directory, bytes), clean, "{name}, variant {index}")
        });
    }
}

#[test]
fn a_mistake_is_exit_2_with_file_line_and_fix() {
    let directory = tempfile::tempdir().unwrap();
    let config = format!(
        "gateway.name = 'a'\n{}",
        port("none", "tower", "adress = 2")
    );
    let (status, output, error) = check(&directory, config.as_bytes());
    assert!(
        error.ends_with(
            "site.toml:10: unknown key `port.battery.adress`; did you mean `address`?\n"
        ),
        "{error}"
    );
    assert_eq!((status, &*output), (Some(2), ""));
    assert!(
        check(
            &directory,
            b"gateway.name = 'a'\ngateway.data_dir = 'caf\xE9'"
        )
        .2
        .contains("save the file as UTF-8")
    );
    for (command, path, why) in [
        ("run", "/dev/zero", "larger than 1 MiB"),
        ("check", "/nowhere.toml", "cannot read"),
    ] {
        let (status, _, error) = cellbridge(&[command, "--config", path]);
        assert!(status == Some(2) && error.contains(why), "{error}");
    }
}

#[test]
fn check_opens_nothing_shows_no_secret_and_says_what_is_not_served() {
    let (directory, pty) = (tempfile::tempdir().unwrap(), Pty::new());
    fs::write(directory.path().join("token"), "hush-2\r\n").unwrap();
    let config = format!(
        "gateway.name = 'a'\nmqtt.url = 'mqtt://me:hush-1@127.0.0.1'\nhttp.token_file = 'token'\nmodbus_tcp = {{}}\n\
         [[port]]\npath = '{}'\nbaud = 1200\nbattery = [{{ name = 'slot', profile = 'tower' }}]",
        pty.path
    );
    let (status, output, warnings) = check(&directory, config.as_bytes());
    assert!(
        status == Some(0)
            && output.contains("no unit_id, so not served")
            && !output.contains("hush"),
        "{output}"
    );
    assert!(
        warnings.contains("cannot carry its poll rates"),
        "{warnings}"
    );
    assert!(pty.is_silent() && !directory.path().join("data").exists());
}
