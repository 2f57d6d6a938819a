//! A durable job scheduler: tell it "run this at that time", and it does, whatever happens in between.
//!
//! Most users want the `ztick` daemon, which the README introduces. This library has the same scheduler
//! in two more forms: [`embedded`] in your own program, and on a fake clock for [`testing`].

#[macro_use]
mod domain;

#[macro_use]
mod application;
mod infrastructure;
mod interfaces;
#[cfg(all(test, feature = "postgres"))]
mod simulation;

/// The entry point of the `ztick` binary.
#[doc(hidden)]
pub use interfaces::cli::main as __main;
#[cfg(fuzzing)]
pub use interfaces::fuzzing;
pub use interfaces::{embedded, testing};
