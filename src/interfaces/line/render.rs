//! Replies as lines. `tag` is the request id, already fit to be written.

use super::words::{write_text, write_word};
use crate::{
    application::{ClaimStatus, Refusal},
    domain::{JobView, OptionInfo, Rule, Status, Target, Timestamp},
    interfaces::{json, node::Figure},
};

pub fn ok(out: &mut Vec<u8>, tag: &str) {
    line(out, tag, |out| out.extend_from_slice(b"OK"));
}

pub fn not_found(out: &mut Vec<u8>, tag: &str) {
    line(out, tag, |out| out.extend_from_slice(b"ERROR"));
}

pub fn refusal(out: &mut Vec<u8>, tag: &str, refusal: &Refusal) {
    line(out, tag, |out| write_text(out, &format!("ERROR {} {}", refusal.code.name(), refusal.message)));
}

pub fn status(out: &mut Vec<u8>, tag: &str, status: ClaimStatus) {
    let text = match status {
        ClaimStatus::Ok => "OK",
        ClaimStatus::Lost => {
            "ERROR lost no attempt under way has this token; its lease may have run out, or it was reported already"
        }
        ClaimStatus::Cancelled => {
            "ERROR cancelled the run has been cancelled; stop working on it, and report with FAIL"
        }
    };
    line(out, tag, |out| out.extend_from_slice(text.as_bytes()));
}

pub fn brief(out: &mut Vec<u8>, tag: &str, status: Status, time: Timestamp) {
    line(out, tag, |out| {
        out.extend_from_slice(b"OK");
        status_and_time(out, status, time);
    });
}

pub fn job_row(out: &mut Vec<u8>, tag: &str, job: JobView<'_>) {
    line(out, tag, |out| {
        write_word(out, job.id);
        status_and_time(out, job.status, job.time);
    });
}

pub fn rule_row(out: &mut Vec<u8>, tag: &str, rule: &Rule) {
    line(out, tag, |out| {
        write_word(out, &rule.id);
        out.push(b' ');
        write_word(out, &rule.pattern);
        out.push(b' ');
        for (OptionInfo { name, .. }, value) in rule.options.masked() {
            write_text(out, &format!("{name}="));
            write_word(out, &value);
            out.push(b' ');
        }
        let target = rule.target.masked();
        out.extend_from_slice(target.kind().as_bytes());
        target.arguments().for_each(|argument| {
            out.push(b' ');
            if matches!(target, Target::Shell { .. }) {
                write_text(out, argument);
            } else {
                write_word(out, argument);
            }
        });
    });
}

pub fn json(out: &mut Vec<u8>, tag: &str, before: &str, value: &impl serde::Serialize) {
    line(out, tag, |out| {
        write_text(out, before);
        json::write(out, value);
    });
}

pub fn figure(out: &mut Vec<u8>, tag: &str, key: &str, figure: &Figure) {
    line(out, tag, |out| write_text(out, &format!("{key} {figure}")));
}

fn line(out: &mut Vec<u8>, tag: &str, body: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(tag.as_bytes());
    out.push(b' ');
    body(out);
    out.push(b'\n');
}

fn status_and_time(out: &mut Vec<u8>, status: Status, time: Timestamp) {
    out.push(b' ');
    out.extend_from_slice(status.name().as_bytes());
    out.push(b' ');
    out.extend_from_slice(itoa::Buffer::new().format(time.0).as_bytes());
}
