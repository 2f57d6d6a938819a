//! A durable job scheduler.

mod application;
mod domain;
mod infrastructure;
mod interfaces;
