//! Replacing a damaged logfile with what can be salvaged from it.

use std::path::PathBuf;

use super::{
    Location, OpenError, backup,
    format::{Frame, Salt},
    opening::lock,
    reader::Window,
    rewrite::Rewrite,
    salvage::{Loss, salvage},
    source::{Format, Source},
};

pub struct Repair {
    /// The file as it was.
    pub copy: PathBuf,
    pub records: usize,
    pub lost: Vec<Loss>,
}

/// `None` if the file is sound, and so is left alone. It is read into memory whole.
pub fn repair(location: &Location, rng: &mut fastrand::Rng) -> Result<Option<Repair>, OpenError> {
    let file = lock(location)?;
    if let Ok(mut source) = Source::new(file.clone())
        && source.format() != Format::Ours
    {
        // The Zig ztick's entries have no checksums, so nothing after damage is known to be one.
        return source.read(|_| Ok(())).map(|()| None);
    }
    let mut window = Window::new(file.clone());
    let salvage = salvage(window.get(0, file.length()? as usize)?)?;
    if !salvage.is_damaged {
        return Ok(None);
    }
    let copy = backup::keep(location, &location.path, &file, backup::DAMAGED)?;
    let mut rewrite = Rewrite::create(location, Salt::draw(rng), None)?;
    salvage.kept.iter().try_for_each(|body| rewrite.append(Frame::copy_of(body)))?;
    let _locked = rewrite.install()?;
    location.sync_folder()?;
    Ok(Some(Repair { copy, records: salvage.records(), lost: salvage.lost }))
}
