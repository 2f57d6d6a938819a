//! A cancel that says more than which job.

use super::{filter::flag, listing::unknown_option};
use crate::domain::{Invalid, RunId, excerpt};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Cancel {
    /// The cancel is refused unless this is the current run.
    pub run_id: Option<RunId>,
    /// A worker's claim ends at once.
    pub is_forced: bool,
}

impl Cancel {
    pub const OPTIONS: [&str; 2] = ["run_id", "force"];

    /// Sets one of `OPTIONS` from a client's text.
    pub fn set(&mut self, name: &str, value: &str) -> Result<(), Invalid> {
        match name {
            "force" => self.is_forced = flag(value).map_err(|invalid| invalid.about(name))?,
            "run_id" => {
                let number = u128::from_str_radix(value, 16).ok().filter(|_| value.len() == 32);
                let number =
                    number.ok_or_else(|| invalid!("run_id: {} is not 32 hex digits", excerpt(value)))?;
                self.run_id = Some(RunId(number.to_be_bytes()));
            }
            _ => return Err(unknown_option(name, &Self::OPTIONS)),
        }
        Ok(())
    }
}
