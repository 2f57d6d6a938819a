//! A history that is turned off. It keeps nothing, so what an earlier one has left is deleted.

use std::thread;

use super::sql::Place;
use crate::{
    application::ports::{History, HistoryNews, HistoryTask, Importance, Space},
    domain::{Entry, Timestamp},
};

/// It has its place until this node first leads.
pub struct Off(pub Option<Box<dyn Place>>);

impl History for Off {
    fn is_on(&self) -> bool {
        false
    }

    fn begin(&mut self) {
        let Some(mut place) = self.0.take() else { return };
        let delete = move || {
            place.delete();
            place.delete_damaged();
        };
        if let Err(error) = thread::Builder::new().name("history".into()).spawn(delete) {
            log::warn!("the history is off, but its old entries could not be deleted: {error}");
        }
    }

    fn has_room(&mut self, _: Importance, _: Timestamp) -> bool {
        false
    }

    fn record(&mut self, _: Entry) {}

    fn is_behind(&mut self) -> bool {
        false
    }

    fn note_space(&mut self, _: Space) {}

    fn ask(&mut self, _: u64, _: HistoryTask) {}

    fn poll(&mut self) -> Option<HistoryNews> {
        None
    }
}
