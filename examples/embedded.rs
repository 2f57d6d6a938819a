//! A reminder that repeats itself, kept in a logfile.
//!
//! `cargo run --example embedded`

use std::{env, error::Error, sync::mpsc, time::Duration};

use serde::{Deserialize, Serialize};
use ztick::embedded::Scheduler;

#[derive(Serialize, Deserialize)]
struct Reminder {
    text: String,
    times_left: u32,
}

fn main() -> Result<(), Box<dyn Error>> {
    let (finished, wait) = mpsc::channel();
    let scheduler = Scheduler::builder()
        .logfile(env::temp_dir().join("ztick-example.log"))
        .on("remind.", move |job| {
            let mut reminder: Reminder = job.payload()?;
            println!("{}: {}", job.id(), reminder.text);
            reminder.times_left -= 1;
            if reminder.times_left == 0 {
                return Ok(finished.send(())?);
            }
            // A job may set itself again.
            Ok(job.scheduler().schedule_in(job.id(), Duration::from_millis(300), &reminder)?)
        })
        .start()?;

    let reminder = Reminder { text: "stretch your legs".into(), times_left: 3 };
    scheduler.schedule_in("remind.me", Duration::from_millis(300), &reminder)?;
    Ok(wait.recv()?)
}
