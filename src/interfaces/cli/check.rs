//! `ztick check`: everything that start-up would refuse in the config and the files it names.

use std::{
    collections::HashSet,
    io::{self, Write},
    path::Path,
    process::ExitCode,
    sync::Arc,
};

use rustix::fs::{Access, access};

use super::{Outcome, tell};
use crate::{
    application::Files,
    domain::excerpt,
    infrastructure::logfile::{
        OpenError,
        disk::{open_to_read, why_irreplaceable},
        source::Source,
    },
    interfaces::{
        config::{Backend, Config},
        credentials::Credentials,
    },
};

pub fn run(config_path: Option<&Path>) -> Outcome {
    let (config, mut problems) = Config::inspect(config_path);
    if let Some(config) = &config {
        config.warnings.iter().for_each(|warning| tell(&format!("ztick: warning: {warning}")));
        problems.extend(Credentials::default().read(config));
        problems.extend(
            config
                .files(config.room_for_files())
                .map(|files| warn_of_unmatched(&files))
                .err()
                .map(|it| it.to_string()),
        );
        if config.database.persistence == Backend::Logfile {
            let compacts = config.scheduler.compaction_interval.is_some();
            problems.extend(logfile_problem(&config.database.logfile_path, compacts));
        }
    }
    if !problems.is_empty() {
        return Err(problems.join("\n").into());
    }
    writeln!(io::stdout(), "{}: OK", config_path.unwrap_or(Path::new("default config")).display())?;
    Ok(ExitCode::SUCCESS)
}

fn warn_of_unmatched(Files { rules, jobs, .. }: &Files) {
    let patterns: HashSet<_> = rules.iter().map(|rule| &*rule.pattern).collect();
    for id in jobs
        .keys()
        .filter(|id| !(0..=id.len()).filter_map(|end| id.get(..end)).any(|start| patterns.contains(start)))
    {
        tell(&format!(
            "ztick: warning: no rule in the files matches the job {}, so it runs only if a stored one does",
            excerpt(id)
        ));
    }
}

/// Only looks, since a daemon may be running on the file.
fn logfile_problem(path: &Path, compacts: bool) -> Option<String> {
    let absolute = std::path::absolute(path).ok()?;
    let folder = absolute.ancestors().skip(1).find(|folder| folder.exists())?;
    let cause = if path.exists() && !path.is_file() {
        "it is not a regular file".to_owned()
    } else if path.exists() && access(path, Access::READ_OK | Access::WRITE_OK).is_err() {
        "this user may not read and write it".to_owned()
    } else if !folder.is_dir() || access(folder, Access::WRITE_OK).is_err() {
        format!("{} is not a folder that this user may write to", folder.display())
    } else if let Some(why) = why_irreplaceable(path, compacts) {
        why.to_owned()
    } else {
        let read = |file| Source::new(Arc::new(file))?.read(|_| Ok::<_, OpenError>(()));
        read(open_to_read(path).ok()?).err()?.to_string()
    };
    Some(format!("logfile_path {}: {cause}", path.display()))
}
