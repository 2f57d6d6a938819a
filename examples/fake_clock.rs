//! Testing an application's schedule: a month, an outage and a crash, without waiting.
//!
//! `cargo run --example fake_clock`

use std::time::Duration;

use ztick::testing::{Harness, Outcome};

const DAY: Duration = Duration::from_secs(86_400);

/// The lines that the application sends when someone signs up.
fn on_sign_up(user: u32) -> String {
    format!(
        "a SET mail.trial_ends.{user} +14d json={{\"user\":{user}}}\n\
         b SET mail.digest.{user} now cron=\"0 9 * * MON\" tz=Europe/Paris"
    )
}

fn main() {
    let mut ztick = Harness::new();
    assert_eq!(ztick.send("r RULE SET mail mail. retries=3 http POST http://mailer.internal/send"), "r OK");
    // The mailer fails every first attempt.
    ztick.on_run(
        |run| if run.attempt == 1 { Outcome::failure("HTTP status 503") } else { Outcome::success() },
    );

    assert_eq!(ztick.send(&on_sign_up(7)), "a OK\nb OK");
    ztick.advance(13 * DAY);
    ztick.crash_and_restart(2 * DAY);
    ztick.advance(15 * DAY);

    let sent: Vec<_> =
        ztick.take_runs().into_iter().filter(|run| run.attempt == 2).map(|run| run.job).collect();
    assert_eq!(sent.iter().filter(|job| *job == "mail.trial_ends.7").count(), 1);
    assert_eq!(sent.iter().filter(|job| *job == "mail.digest.7").count(), 4);
    println!("sent in the first month: {sent:#?}");
}
