//! Compatibility with a conversation recorded from the Zig ztick.

use crate::support::Daemon;

const TRANSCRIPT: &str = include_str!("../fixtures/zig-0.1.0/transcript.txt");

#[test]
fn the_transcript_replays_byte_for_byte() {
    let daemon = Daemon::start();
    let mut client = daemon.client();
    for (index, line) in TRANSCRIPT.lines().enumerate() {
        match line.split_at(2) {
            ("> ", request) => client.write(format!("{request}\n")),
            ("< ", reply) => assert_eq!(client.read_line(), reply, "line {}", index + 1),
            _ => panic!("neither a request nor a reply: {line}"),
        }
    }
    client.half_close();
    assert_eq!(client.read_to_end(), "");
}

#[test]
fn the_transcript_gives_the_same_bytes_when_sent_at_once() {
    let side = |mark: &str| -> String {
        TRANSCRIPT.split_inclusive('\n').filter_map(|line| line.strip_prefix(mark)).collect()
    };
    let daemon = Daemon::start();
    let mut client = daemon.client();
    client.write(side("> "));
    client.half_close();
    assert_eq!(client.read_to_end(), side("< "));
}
