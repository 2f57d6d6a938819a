//! Requests to the history. Each is `Busy` until its answer has come, so that it keeps its place among its client's.

use foldhash::HashMap;

use crate::{
    application::{
        api::{Admission, Caller, ClientId, Command, HistoryRequest, Reply},
        ports::{HistoryAnswer, HistoryNews, HistoryPage, HistoryTask, Ports},
        scheduler::{parts::Parts, storage::NOBODY},
    },
    domain::{Entry, HistoryEvent},
};

/// Further ones wait, which bounds the memory of their answers.
const MOST_AT_ONCE: usize = 8;

#[derive(Default)]
pub struct HistoryRequests {
    /// By ticket: the client, and the answer once it has come.
    open: HashMap<u64, (ClientId, Option<Result<HistoryAnswer, String>>)>,
    last_ticket: u64,
    /// Whether this node led at the last look.
    has_begun: bool,
}

impl HistoryRequests {
    pub fn serve(
        &mut self,
        parts: &mut Parts,
        caller: Caller<'_>,
        request: Box<HistoryRequest>,
    ) -> Admission {
        let Ports { history, clock, .. } = &mut parts.ports;
        let Some(history) = history.as_mut().filter(|history| history.is_on()) else {
            return refusal!(Conflict, "the history is off; for it, give retain under [history] a duration")
                .into();
        };
        let task = match *request {
            HistoryRequest::Asked { ticket, .. } => match self.take_answer(ticket) {
                Some(answer) => {
                    // Another request may be waiting for its place.
                    parts.has_next_slice = true;
                    return Admission::Now(reply(answer, caller));
                }
                None => return Admission::Busy(Command::History(request)),
            },
            _ if caller.behind || self.open.len() >= MOST_AT_ONCE => {
                return Admission::Busy(Command::History(request));
            }
            HistoryRequest::Search(query) => HistoryTask::Search(*query),
            HistoryRequest::Forget(prefix) => HistoryTask::Forget(Entry::of_change(
                HistoryEvent::Forgot,
                &prefix,
                caller.author,
                clock.now(),
            )),
        };
        self.last_ticket += 1;
        let asked = HistoryRequest::Asked {
            ticket: self.last_ticket,
            is_forget: matches!(task, HistoryTask::Forget(_)),
        };
        self.open.insert(self.last_ticket, (caller.client, None));
        history.ask(self.last_ticket, task);
        Admission::Busy(Command::History(Box::new(asked)))
    }

    /// Each turn. Returns whether `Busy` requests are worth offering again.
    pub fn take_news(&mut self, parts: &mut Parts) -> bool {
        let (Ports { history: Some(history), persistence, .. }, leads) =
            (&mut parts.ports, parts.storage.leadership.leads())
        else {
            return false;
        };
        if leads && !self.has_begun {
            history.begin();
        }
        self.has_begun = leads;
        persistence.as_log().into_iter().for_each(|log| history.note_space(log.space()));
        let mut has_news = false;
        while let Some(news) = history.poll() {
            has_news = true;
            match news {
                HistoryNews::Answer(ticket, answer) => match self.open.get_mut(&ticket) {
                    Some((NOBODY, _)) | None => drop(self.open.remove(&ticket)),
                    Some((_, slot)) => *slot = Some(answer),
                },
                HistoryNews::CaughtUp => {}
            }
        }
        has_news
    }

    /// For a client that no longer waits. Its task keeps its place until it has ended. Returns whether a place is free now.
    pub fn forget(&mut self, client: ClientId) -> bool {
        let before = self.open.len();
        self.open.retain(|_, (asker, answer)| *asker != client || answer.is_none());
        self.open.values_mut().filter(|(asker, _)| *asker == client).for_each(|(asker, _)| *asker = NOBODY);
        self.open.len() < before
    }

    fn take_answer(&mut self, ticket: u64) -> Option<Result<HistoryAnswer, String>> {
        let Some((_, answer)) = self.open.get_mut(&ticket) else {
            return Some(Err("the request was given up".into()));
        };
        answer.take().inspect(|_| drop(self.open.remove(&ticket)))
    }
}

fn reply(answer: Result<HistoryAnswer, String>, caller: Caller<'_>) -> Reply {
    match answer {
        Ok(HistoryAnswer::Page(page)) => Reply::History(Box::new(as_seen_by(page, caller))),
        Ok(HistoryAnswer::Forgotten(count)) => Reply::Count(count),
        Err(cause) => {
            Reply::Refused(refusal!(Unavailable, "the history cannot be reached ({cause}); try again"))
        }
    }
}

/// A token of one namespace sees no rule outside it, and no address of another token's client.
fn as_seen_by(mut page: HistoryPage, Caller { scope, author, .. }: Caller<'_>) -> HistoryPage {
    for (_, entry) in page.entries.iter_mut().filter(|_| !scope.namespace.is_empty()) {
        entry.rule.take_if(|rule| !scope.reaches(rule));
        entry.address.take_if(|_| entry.by.as_ref() != Some(&author.name));
    }
    page
}
