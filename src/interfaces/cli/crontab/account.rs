//! What cron takes from this machine: the user, and the variables that every job gets.

use std::{collections::BTreeMap, env, fs};

use super::lines::{self, Line};
use crate::infrastructure::host::own_account;

/// Debian's cron reads these in this order, and then sets `CRON_VARIABLES`, `HOME` and `LOGNAME`.
const VARIABLE_FILES: [&str; 2] = ["/etc/environment", "/etc/default/locale"];
const CRON_VARIABLES: [(&str, &str); 2] = [("PATH", "/usr/bin:/bin"), ("SHELL", "/bin/sh")];

/// What a job of the user who runs this has, unless the crontab says otherwise.
pub fn variables() -> BTreeMap<String, String> {
    let mut variables = BTreeMap::new();
    for text in VARIABLE_FILES.iter().filter_map(|path| fs::read_to_string(path).ok()) {
        for line in text.lines().map(str::trim).filter(|line| !line.starts_with('#')) {
            if let Some(Line::Variable(name, value)) = lines::variable(line.trim_start_matches("export ")) {
                variables.insert(name.into(), value.into());
            }
        }
    }
    variables.extend(CRON_VARIABLES.map(|(name, value)| (name.into(), value.into())));
    let (user, home) = own_account().unzip();
    variables.extend(user.or(env::var("LOGNAME").ok()).map(|user| ("LOGNAME".into(), user)));
    variables.extend(env::var("HOME").ok().or(home).map(|home| ("HOME".into(), home)));
    variables
}
