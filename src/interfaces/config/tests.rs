use super::*;

fn parse(text: &str) -> Result<Config, Problems> {
    reader::read_text("c.toml", text, Config::read)
}

fn problems(text: &str) -> String {
    parse(text).err().unwrap_or_else(|| panic!("accepted: {text}")).to_string()
}

#[test]
fn the_manual_shows_the_defaults() {
    let manual = include_str!("../../../docs/configuration.md");
    let example = manual.split("```toml").nth(1).unwrap().split("```").next().unwrap();
    let shown = Config { fingerprints: Fingerprints::default(), ..parse(example).unwrap() };
    assert!(shown == Config::load(None).unwrap());
}

#[test]
fn every_key_is_read_from_a_file_saved_on_windows() {
    let text = "\u{feff}[log]\nlevel = ' DEBUG '\n[controller]\nlisten = '[::1]:0'\n\
        [shell]\npath = 'sh'\nargs = ['-e', '-c']\n[runner]\nworkers = 0x10\n[limits]\nmax_connections = 1_000\n\
        [database]\npersistence = 'Memory'\nlogfile_path = 'a/b'\nfsync_on_persist = false\n\
        framerate = 65535\ncompression_interval = 0\n";
    let file = tempfile::NamedTempFile::new().unwrap();
    let bytes: Vec<_> =
        format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(&file, bytes).unwrap();
    let Config { log, controller, shell, database, scheduler, max_connections, telemetry, .. } =
        Config::load(Some(file.path())).unwrap();
    assert!(telemetry.is_none());
    assert_eq!((log.level, &*controller.listen), (LevelFilter::Debug, "[::1]:0"));
    assert!(shell.path.is_absolute() && shell.path.ends_with("sh"));
    assert_eq!(shell.args, ["-e", "-c"]);
    assert!((database.persistence, database.logfile_path) == (Backend::Memory, "a/b".into()));
    assert_eq!((database.fsync_on_persist, scheduler.compaction_interval), (false, None));
    assert_eq!((scheduler.framerate, scheduler.slots, max_connections), (65535, 16, 1000));
}

#[test]
fn every_problem_is_reported_in_line_order() {
    let text = "level = 'info'\n[log]\nlevel = 'loud'\n[database]\nframerate = 0\nfsync = true\n\
        persistence = memory\n[controler]\nlisten = 1\n[runner]\nworkers = '4'\n";
    let expected = [
        ("c.toml:1: UnknownKey: level: ", "under [log]"),
        ("c.toml:3: InvalidLogLevel: log.level: ", "\"trace\""),
        ("c.toml:5: FramerateOutOfRange: database.framerate: ", "from 1 to 65535"),
        ("c.toml:6: UnknownKey: database.fsync: ", "'fsync_on_persist'"),
        ("c.toml:7: InvalidValue: database.persistence: ", "not valid TOML"),
        ("c.toml:8: UnknownSection: controler: ", "'controller'"),
        ("c.toml:11: InvalidValue: runner.workers: ", "without quotes"),
    ];
    let found = problems(text);
    assert_eq!(found.lines().count(), expected.len(), "{found}");
    for (line, (start, remedy)) in found.lines().zip(expected) {
        assert!(line.starts_with(start) && line.contains(remedy), "{line}");
    }
}

#[test]
fn bad_values_are_refused() {
    for text in [
        "log = 1",
        "[[log]]",
        "shell.path = '/no/such/shell'",
        "shell.path = '/'",
        "shell.path = '/etc/passwd'",
        "shell.path = 'no-such-shell'",
        "shell.args = '-c'",
        "shell.args = [\"\\u0000\"]",
        "database.logfile_path = ''",
        "database.framerate = 1.5",
        "database.compression_interval = -1",
        "database.fsync_on_persist = 'no'",
        "runner.workers = 0",
        "limits.max_connections = 99999999999999999999999",
    ] {
        assert!(problems(text).starts_with("c.toml:1: InvalidValue: "), "{text}");
    }
}

#[test]
fn addresses_are_checked() {
    let accepted = |address: &str| parse(&format!("controller.listen = '{address}'")).is_ok();
    for address in ["0.0.0.0:0", "[::]:1", "localhost:5678", "db-1.example.:65535"] {
        assert!(accepted(address), "{address}");
    }
    for address in ["", "5678", ":5678", "host", "::1:5678", "a:65536", "256.0.0.1:1", "tcp://a:1", "a b:1"] {
        assert!(!accepted(address), "{address}");
    }
}

#[test]
fn no_problem_shows_a_secret() {
    for text in [
        "[log]\nlevel = \"hunter2",
        "[log]\nlevel = hunter2",
        "hunter2",
        "hunter2==",
        "secret = 'hunter2'",
        "controller.listen = 'redis://a:hunter2@b'",
    ] {
        assert!(!problems(text).contains("hunter2"), "{text}");
    }
}

#[test]
fn a_key_has_changed_only_if_its_value_has() {
    let before = "shell.args = ['-c']\nlog.level = 'info'\ntelemetry.headers = { a = '1', b = '2' }";
    let changed =
        |after| parse(before).unwrap().fingerprints.changed_keys(&parse(after).unwrap().fingerprints);
    let rewritten =
        "# Ours.\n[telemetry.headers]\nb = '2'\na = '1'\n[log]\nlevel=\"info\"\n[shell]\nargs = [ '-c', ]";
    assert_eq!(changed(rewritten), [""; 0]);
    let edited = "shell.args = ['-e', '-c']\nlimits.max_jobs = 1\ntelemetry.headers = { a = '1', b = '3' }";
    assert_eq!(changed(edited), ["limits.max_jobs", "log.level", "shell.args", "telemetry.headers"]);
}

#[test]
fn a_missing_file_is_not_the_defaults() {
    let found = Config::load(Some(Path::new("/no/such.toml"))).err().unwrap().to_string();
    assert!(found.starts_with("/no/such.toml: InvalidValue: cannot read"), "{found}");
}

#[test]
fn damaged_files_never_panic() {
    let mut random = fastrand::Rng::with_seed(1);
    let pieces =
        ["[", "]", "log", "level", "=", "\"", "'''", "\n", "é", ".", "{", "}", ",", "0x", "1", "\\", " "];
    for _ in 0..5000 {
        let text: String = (0..random.usize(..14)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        if let Err(problems) = parse(&text) {
            assert_eq!(problems.to_string().lines().count(), problems.0.len(), "{text}");
        }
    }
}
