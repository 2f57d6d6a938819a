-- From version 1 to version 2, which also has all of inbox.sql.

-- They have no key, so a publication of all tables would otherwise forbid updating them.
ALTER TABLE lease REPLICA IDENTITY FULL;
ALTER TABLE schema_version REPLICA IDENTITY FULL;

UPDATE schema_version SET version = 2;

-- The last start of each rule with a slow rate. Apart from the rules, since a rule from a file has one too.
CREATE TABLE rule_starts (id text COLLATE "C" PRIMARY KEY, started_ns bigint NOT NULL);

-- claim: while a worker has the job's attempt. It holds a token, which is a secret.
-- run_payload: what the current run began with, or '' for nothing, if the payload has been changed since.
ALTER TABLE jobs
    ADD claim jsonb, ADD run_payload text, ADD jitter text, ADD missed text, ADD from_file boolean, ADD paused boolean;
