//! A JSON array that is sent as it is read, a slice at a time.

use std::{fmt::Write as _, io::Write as _};

use compact_str::CompactString;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::response::{Framing, JSON, Response};
use crate::{
    application::{Listing, Scheduler},
    infrastructure::reactor::OUTPUT_BUFFER_BYTES,
    interfaces::json::{self, JobJson, RuleJson},
};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');

#[derive(Clone, Copy, PartialEq, Default)]
pub enum Of {
    #[default]
    Jobs,
    Rules,
}

#[derive(Default)]
pub struct Stream {
    of: Of,
    listing: Listing,
    pub framing: Framing,
    /// Of the path in `Link`.
    path_prefix: CompactString,
    /// `Link` comes before the rows, so a page is first walked to find where it ends.
    scout: Option<Scout>,
    /// The last id of a page that is cut short.
    last: Option<String>,
    headers: String,
    has_begun: bool,
    has_rows: bool,
}

struct Scout {
    listing: Listing,
    wanted: u64,
    last: String,
}

impl Stream {
    pub fn new(of: Of, listing: Listing, framing: Framing, path_prefix: CompactString) -> Self {
        let scout = listing.limit.filter(|_| listing.ranking.is_none()).map(|wanted| Scout {
            listing: Listing { limit: None, ..listing.clone() },
            wanted,
            last: String::new(),
        });
        Self { of, listing, framing, path_prefix, scout, ..Self::default() }
    }

    pub fn memory_bytes(&self) -> usize {
        self.listing.most_memory_bytes()
    }

    /// Does one slice. Returns whether the response is complete.
    pub fn advance(&mut self, out: &mut Vec<u8>, scheduler: &Scheduler) -> bool {
        if !self.find_page_end(scheduler) {
            return false;
        }
        let (slice, ended) = self.next_slice(scheduler);
        if !std::mem::replace(&mut self.has_begun, true) {
            let headers = std::mem::take(&mut self.headers).into();
            let response = Response { headers, ..Response::new(200, JSON, Vec::new()) };
            if ended {
                Response { body: slice.into(), ..response }.write(out, self.framing);
                return true;
            }
            self.framing.keep_alive &= !self.framing.is_http_1_0;
            response.write_head(out, self.framing, None);
            if self.framing.omit_body {
                return true;
            }
        }
        if self.framing.is_http_1_0 {
            out.extend(slice);
        } else if !slice.is_empty() {
            let _ = write!(out, "{:x}\r\n", slice.len());
            out.extend(slice);
            out.extend(if ended { &b"\r\n0\r\n\r\n"[..] } else { b"\r\n" });
        }
        ended
    }

    /// Returns false while it has further to walk.
    fn find_page_end(&mut self, scheduler: &Scheduler) -> bool {
        let Some(Scout { listing, wanted, last }) = &mut self.scout else { return true };
        let mut is_cut_short = false;
        let mut count = |id: &str| {
            is_cut_short = *wanted == 0;
            if !is_cut_short {
                *wanted -= 1;
                id.clone_into(last);
            }
            !is_cut_short
        };
        let ended = match self.of {
            Of::Jobs => scheduler.reads().list_jobs(listing, |job| count(job.id)),
            Of::Rules => scheduler.reads().list_rules(listing, |view| count(&view.rule.id)),
        };
        if is_cut_short {
            let last = std::mem::take(last);
            self.headers = self.link_after(&last);
            self.last = Some(last);
        } else if !ended {
            return false;
        }
        // The page ends at that id even if rows arrive meanwhile. Counting again could skip some.
        self.listing.limit = None;
        self.scout = None;
        true
    }

    fn link_after(&self, last: &str) -> String {
        let Listing { prefix, filter, limit, has_results, .. } = &self.listing;
        let mut target =
            format!("{}/{}?", self.path_prefix, if self.of == Of::Jobs { "jobs" } else { "rules" });
        if !prefix.is_empty() {
            let _ = write!(target, "prefix={}&", utf8_percent_encode(prefix, RESERVED));
        }
        for (name, value) in filter.given() {
            let _ = write!(target, "{name}={}&", utf8_percent_encode(&value, RESERVED));
        }
        if *has_results {
            target += "results=true&";
        }
        let (limit, after) = (limit.unwrap_or_default(), utf8_percent_encode(last, RESERVED));
        format!("Link: <{target}limit={limit}&after={after}>; rel=\"next\"\r\n")
    }

    fn next_slice(&mut self, scheduler: &Scheduler) -> (Vec<u8>, bool) {
        let mut slice = if self.has_begun { Vec::new() } else { b"[".to_vec() };
        let mut is_past_page = false;
        let mut row = |id: &str, write: &dyn Fn(&mut Vec<u8>)| {
            is_past_page = self.last.as_deref().is_some_and(|last| id > last);
            if !is_past_page {
                if std::mem::replace(&mut self.has_rows, true) {
                    slice.push(b',');
                }
                write(&mut slice);
            }
            !is_past_page && slice.len() < OUTPUT_BUFFER_BYTES
        };
        let (has_results, listing) = (self.listing.has_results, &mut self.listing);
        let ended = match self.of {
            Of::Jobs => scheduler.reads().list_jobs(listing, |job| {
                row(job.id, &|out| json::write(out, &JobJson::row(job, has_results)))
            }),
            Of::Rules => scheduler
                .reads()
                .list_rules(listing, |view| row(&view.rule.id, &|out| json::write(out, &RuleJson(view)))),
        } || is_past_page;
        if ended {
            slice.push(b']');
        }
        (slice, ended)
    }
}
