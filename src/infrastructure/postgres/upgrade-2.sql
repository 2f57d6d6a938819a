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

-- Raises an error if another node has the lease. An update that has waited for another and then changes nothing still locks
-- the row, and committing that lock would keep the winner waiting for as long as a commit takes.
CREATE FUNCTION take_lease(our_holder bigint, our_address text, seconds float8) RETURNS lease LANGUAGE plpgsql AS $take$
DECLARE
    taken lease;
BEGIN
    UPDATE lease SET epoch = epoch + 1, holder = our_holder, address = our_address,
        expires_at = greatest(expires_at, clock_timestamp() + make_interval(secs => seconds))
    WHERE holder = our_holder OR expires_at <= clock_timestamp()
    RETURNING * INTO taken;
    IF NOT FOUND THEN
        RAISE 'ztick: another node has been quicker to take the lease';
    END IF;
    RETURN taken;
END $take$;
