//! The numbers that name the kinds of record and their fields. They are only ever added to.

pub mod kind {
    pub const JOB: u8 = 1;
    pub const PROGRESS: u8 = 2;
    pub const JOB_REMOVED: u8 = 3;
    pub const RULE: u8 = 4;
    pub const RULE_REMOVED: u8 = 5;
    pub const PAUSE: u8 = 6;
    pub const RULE_STARTED: u8 = 7;
}

pub mod job_tag {
    pub const FINISHED_AT: u8 = 1;
    pub const ERROR: u8 = 2;
    pub const ATTEMPT: u8 = 3;
    pub const RETRY: u8 = 4;
    pub const PAYLOAD: u8 = 5;
    pub const EVERY: u8 = 6;
    pub const CRON: u8 = 7;
    pub const CLAIM: u8 = 8;
    pub const RECURRENCE_EXTRAS: u8 = 9;
    pub const PAUSED: u8 = 10;
    pub const RUN_PAYLOAD: u8 = 11;
    pub const WRITE_ID: u8 = 12;
    pub const OPTION: u8 = 13;
    pub const RESULT: u8 = 14;
    pub const SNOOZED: u8 = 15;
    pub const NEEDS_MET_AT: u8 = 16;
}

pub mod rule_tag {
    pub const OPTION: u8 = 1;
}
