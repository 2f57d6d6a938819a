-- Version 1, which the upgrade-*.sql files add to. Times ending in _ns are nanoseconds since 1970.

CREATE TABLE schema_version (version integer NOT NULL);
INSERT INTO schema_version VALUES (1);

-- One row. Every write to the other tables updates it first.
CREATE TABLE lease (
    epoch bigint NOT NULL,
    holder bigint NOT NULL,
    address text NOT NULL,
    expires_at timestamptz NOT NULL,
    last_batch bigint NOT NULL
) WITH (fillfactor = 10);
INSERT INTO lease VALUES (0, 0, '', '-infinity', 0);

CREATE TABLE jobs (
    id text COLLATE "C" PRIMARY KEY,
    status text NOT NULL,
    execution_ns bigint NOT NULL,
    execution_at timestamptz GENERATED ALWAYS AS (to_timestamp(execution_ns / 1e9::float8)) STORED,
    payload text,
    every text,
    cron text,
    tz text,
    first_ns bigint,
    until_ns bigint,
    failures bigint,
    retry_ns bigint,
    finished_ns bigint,
    error text,
    attempts jsonb
);

CREATE TABLE rules (
    id text COLLATE "C" PRIMARY KEY,
    pattern text NOT NULL,
    runner text NOT NULL,
    arguments jsonb NOT NULL,
    options jsonb NOT NULL
);

-- Apart from the rules, since a rule from a file can be paused too.
CREATE TABLE paused_rules (id text COLLATE "C" PRIMARY KEY);
