//! Time zones by name. A zone's rules stay as they were first read, until `forget_rules`.

use std::{cell::RefCell, collections::HashMap};

use compact_str::CompactString;
use jiff::tz::{TimeZone, TimeZoneDatabase};

use super::{Invalid, excerpt};

/// More than there are zones. Names may be in any letter case, so clients could bring far more spellings.
const KEPT_NAMES: usize = 2048;

thread_local! {
    static KNOWN: RefCell<HashMap<CompactString, TimeZone>> = RefCell::default();
}

/// `None` stands for UTC. The system's rules are likely to be newer, so the built-in ones serve only for a zone that it lacks.
pub(super) fn get(name: Option<&str>) -> Result<TimeZone, Invalid> {
    let Some(name) = name else { return Ok(TimeZone::UTC) };
    KNOWN.with_borrow_mut(|known| {
        if let Some(zone) = known.get(name) {
            return Ok(zone.clone());
        }
        let found = TimeZone::get(name).or_else(|_| TimeZoneDatabase::bundled().get(name));
        let zone = found.ok().filter(|zone| !zone.is_unknown()).ok_or_else(|| {
            invalid!("tz: unknown time zone {}; use a name such as Europe/Paris", excerpt(name))
        })?;
        if known.len() >= KEPT_NAMES {
            known.clear();
        }
        known.insert(name.into(), zone.clone());
        Ok(zone)
    })
}

pub fn check_zone(name: &str) -> Result<(), Invalid> {
    get(Some(name)).map(drop)
}

/// Has this thread look each zone up again when it next needs it.
pub(super) fn forget_rules() {
    KNOWN.with_borrow_mut(HashMap::clear);
}
