-- The history beside a logfile. PostgreSQL has the same tables. Times ending in _ns are nanoseconds since 1970.

CREATE TABLE history (
    serial INTEGER PRIMARY KEY, kind INTEGER, at_ns INTEGER, event TEXT, id TEXT, rule TEXT, run_id BLOB,
    execution_ns INTEGER, attempt INTEGER, started_ns INTEGER, duration_ns INTEGER, worker TEXT, error TEXT, output TEXT,
    author TEXT, address TEXT, before_ns INTEGER, after_ns INTEGER, changed TEXT, count INTEGER, pattern TEXT
);
CREATE INDEX history_by_id ON history (kind, serial >> 13, id);

CREATE TABLE history_segments (number INTEGER PRIMARY KEY, first_ns INTEGER, last_ns INTEGER);

CREATE TABLE history_state (
    one INTEGER PRIMARY KEY, last_serial INTEGER, last_batch INTEGER, writer INTEGER, written_ns INTEGER,
    successes_since_ns INTEGER, others_since_ns INTEGER, bytes INTEGER, successes_pruned INTEGER, others_pruned INTEGER
);

PRAGMA user_version = 1;
