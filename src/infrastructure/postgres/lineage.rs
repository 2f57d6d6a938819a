//! Telling the primary from an old one that has come back. Each promotion begins a timeline with a higher number.

use std::{cmp::Ordering, sync::Arc, time::SystemTime};

use parking_lot::Mutex;

use super::{connection::Connection, failure::Failure};

/// What a server that takes writes says of itself. Two ways to one server give the same.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Identity {
    pub started_at: SystemTime,
    /// The number that a primary shares with its replicas, and its timeline. Some hosted servers do not tell.
    descent: Option<(i64, u32)>,
}

/// The newest primary that this process has met.
#[derive(Clone, Default)]
pub struct Lineage(Arc<Mutex<Option<Identity>>>);

impl Identity {
    pub async fn of(connection: &Connection) -> Result<Self, Failure> {
        let started_at = connection.query_one("SELECT pg_postmaster_start_time()", &[]).await?.get(0);
        // The last checkpoint, whose timeline is easier to get, may be from before the promotion.
        let descent = "SELECT system_identifier, ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::bigint \
            FROM pg_control_system()";
        let descent = match connection.query_one(descent, &[]).await {
            Ok(row) => Some((row.get(0), row.get::<_, i64>(1) as u32)),
            Err(Failure::Setup(_) | Failure::Refused(_)) => None,
            Err(failure) => return Err(failure),
        };
        Ok(Self { started_at, descent })
    }
}

/// The greater one was promoted later. There is no order between unrelated servers, or two on one timeline.
impl PartialOrd for Identity {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        match (self.descent, other.descent) {
            _ if self == other => Some(Ordering::Equal),
            (Some(ours), Some(theirs)) if ours.0 == theirs.0 && ours != theirs => Some(ours.cmp(&theirs)),
            _ => None,
        }
    }
}

impl Lineage {
    pub fn is_newest(&self, identity: &Identity) -> bool {
        self.0.lock().as_ref() == Some(identity)
    }

    /// Which of these servers, with their names, is the one to use. There is at least one.
    pub fn choose(&self, servers: &[(&str, Identity)]) -> Result<usize, Failure> {
        let is_newest = |(_, identity): &(_, Identity)| servers.iter().all(|(_, other)| identity >= other);
        let Some(index) = servers.iter().position(is_newest) else {
            let names: Vec<_> = servers.iter().map(|(name, _)| *name).collect();
            return Err(Failure::Outdated(format!(
                "{} all take writes, and none has a newer timeline than the others; stop those that are out of date",
                names.join(" and ")
            )));
        };
        let ((name, chosen), mut newest) = (servers[index], self.0.lock());
        if newest.is_some_and(|newest| chosen < newest) {
            return Err(Failure::Outdated(format!(
                "{name} is an old primary, with an older timeline than the last one; stop it, or restart ztick if it \
                 is the one to use"
            )));
        }
        *newest = Some(chosen);
        Ok(index)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn server(start: u64, descent: Option<(i64, u32)>) -> (&'static str, Identity) {
        ("a", Identity { started_at: SystemTime::UNIX_EPOCH + Duration::from_secs(start), descent })
    }

    #[test]
    fn of_several_that_take_writes_only_a_newer_timeline_is_chosen() {
        let (old, new) = (server(1, Some((7, 1))), server(2, Some((7, 2))));
        for (servers, chosen) in [
            (vec![old, new], Some(1)),
            (vec![new, old, new], Some(0)),
            (vec![server(1, None), server(1, None)], Some(0)),
            (vec![old, server(3, Some((7, 1))), new], Some(2)),
            (vec![new, server(3, Some((7, 2)))], None),
            (vec![old, server(2, Some((8, 2)))], None),
            (vec![old, server(2, None)], None),
        ] {
            assert_eq!(Lineage::default().choose(&servers).ok(), chosen, "{servers:?}");
        }
    }

    #[test]
    fn an_older_timeline_is_not_gone_back_to_but_a_restarted_or_rebuilt_server_is_taken() {
        let lineage = Lineage::default();
        let is_taken = |start, descent| lineage.choose(&[server(start, Some(descent))]).is_ok();
        let steps = [(1, (7, 2)), (2, (7, 1)), (3, (7, 2)), (4, (8, 1))];
        assert_eq!(steps.map(|(start, descent)| is_taken(start, descent)), [true, false, true, true]);
    }
}
