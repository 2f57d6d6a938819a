//! The dashboard's files, and the replies that it needs beyond the API. docs/dashboard.md says what it shows.

mod files;
mod jobs;
mod node;
mod plan;
mod repeats;
mod rules;

use std::{ops::Range, time::Duration};

pub use self::{
    files::{file, page},
    jobs::{job, jobs},
    node::node,
    plan::plan,
    repeats::RecentWrites,
    rules::{rule, rules},
};
use crate::domain::{Invalid, excerpt};

const PAGE_ROWS: usize = 20;
/// An order that is not that of the ids keeps all rows up to its page.
const MOST_RANKED_PAGES: usize = 50;

/// The places of the rows on the page with this number, which counts from 1.
fn places(page: Option<&str>, is_ranked: bool) -> Result<Range<usize>, Invalid> {
    let (text, most) =
        (page.unwrap_or("1"), if is_ranked { MOST_RANKED_PAGES } else { u32::MAX as usize / PAGE_ROWS });
    let number = text.parse().ok().filter(|number| (1..=most).contains(number));
    let number: usize =
        number.ok_or_else(|| invalid!("page: {} is not a number from 1 to {most}", excerpt(text)))?;
    Ok((number - 1) * PAGE_ROWS..number * PAGE_ROWS)
}

fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1000.0
}
