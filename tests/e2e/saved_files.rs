//! Config, auth and rule files as people save them.

use crate::{
    assert_mentions,
    support::{Daemon, Setup},
};

const CONFIG: &str = "[log]\nlevel = \"info\"\n[controller]\nlisten = \"127.0.0.1:0\"\nauth_file = \"auth.toml\"\n\
    [database]\npersistence = \"memory\"\n[rules]\ndir = \"rules\"\n";
const AUTH: &str =
    "[token.a]\nsecret = \"sécret\"\nnamespace = \"é.\"\nrunners = [\"http\"]\nreach = \"any\"\n";
const RULES: &str = "[[rule]]\nid = \"é.r\"\npattern = \"é.\"\n\
    runner = { type = \"http\", method = \"post\", url = \"http://127.0.0.1:9/\" }\n";

type Save = fn(&str) -> Vec<u8>;

fn saved(save: Save) -> Setup {
    Daemon::setup()
        .file("config.toml", save(CONFIG))
        .file("auth.toml", save(AUTH))
        .file("rules/a.toml", save(RULES))
}

#[test]
fn every_way_of_saving_them_means_the_same() {
    let ways: [Save; 7] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").into(),
        |text| text.replace('\n', "\r\n").into(),
        |text| {
            format!("\u{feff}{text}")
                .replace('\n', "\r\n")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| {
            ["info", "memory", "http", "post"]
                .iter()
                .fold(text.to_owned(), |text, word| {
                    text.replace(&format!("\"{word}\""), &format!("\"{}\"", word.to_uppercase()))
                })
                .into()
        },
        |text| {
            text.replace('\n', " \t\n\n  ")
                .replace("sécret\"", "sécret \"")
                .replace("\"info", "\" info")
                .into()
        },
    ];
    for save in ways {
        let daemon = saved(save).start();
        let mut client = daemon.client();
        client.write("AUTH sécret\n");
        assert_eq!(client.read_line(), "OK");
        assert_eq!(client.list("LISTRULES"), ["é.r é. http POST http://127.0.0.1:9/"]);
        assert_eq!(client.stat("persistence"), "memory");
        client.ok("RULE SET é.2 é. http GET http://127.0.0.1:9/");
    }
}

#[test]
fn what_cannot_be_read_for_certain_is_refused_with_its_cause() {
    let latin_1 = |text: &str| text.chars().map(|c| c as u8).collect::<Vec<_>>();
    for (name, bytes, causes) in [
        ("auth.toml", latin_1(AUTH), ["auth.toml", "save the file as UTF-8"]),
        ("rules/a.toml", latin_1(RULES), ["a.toml", "line 2"]),
        ("config.toml", CONFIG.replace("[log]", "[Log]").into(), ["UnknownSection", "'log'"]),
        ("auth.toml", AUTH.replace("namespace", "Namespace").into(), ["UnknownKey", "'namespace'"]),
        ("auth.toml", AUTH.replace("é.\"", "é. \"").into(), ["namespace", "space at its start or end"]),
        ("config.toml", CONFIG.replace("level ", "level\u{a0}").into(), ["config.toml:2", "no-break space"]),
        ("auth.toml", AUTH.replace("\"any\"", "“any”").into(), ["auth.toml:5", "curly quote"]),
        ("rules/a.toml", RULES.replace("id", "\u{200b}id").into(), ["a.toml:2", "invisible"]),
        ("rules/a.toml", RULES.replace("pattern", "Pattern").into(), ["unknown field", "'Pattern'"]),
    ] {
        assert_mentions(&saved(|text| text.into()).file(name, bytes).refused_start().stderr, &causes);
    }
}
