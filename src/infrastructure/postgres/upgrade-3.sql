-- From version 2 to version 3, which also has all of calls.sql and store.sql.

UPDATE schema_version SET version = 3;

-- An object with the job's further options, so that a new one needs no new column. NULL if it has none.
ALTER TABLE jobs ADD options jsonb;
-- result: the JSON that a worker has returned from the last run. snoozed: a worker has asked for retry_ns.
ALTER TABLE jobs ADD result text, ADD snoozed boolean;
-- When the jobs and batches that this one needs let it go.
ALTER TABLE jobs ADD needs_met_ns bigint;
ALTER TABLE inbox ADD options jsonb;
-- Where the leader serves HTTP, if it does.
ALTER TABLE lease ADD http_url text;

-- Workers' newest claims, many to a row, as records of the logfile's format. See group/claim_log.rs.
CREATE TABLE claims (serial bigint PRIMARY KEY, records bytea[] NOT NULL) WITH (vacuum_truncate = false);
ALTER TABLE claims ALTER records SET STORAGE EXTERNAL;
-- A job's row about doubles with its first outcome. With room for that in its page, the update touches no index, and does
-- not copy the payload to the write-ahead log. Pages that are full already stay as they are.
ALTER TABLE jobs SET (fillfactor = 35);
-- When a row grows too long, its payload moves out once, and the attempts are not compressed anew after each.
ALTER TABLE jobs ALTER attempts SET STORAGE MAIN;

-- set_job gains a parameter, so it becomes another function. calls.sql gives that the rights of this one.
IF to_regproc('"@schema@".set_job') IS NOT NULL THEN
    ALTER FUNCTION "@schema@".set_job RENAME TO earlier_set_job;
END IF;

-- store_batch fills this column. While it is generated, PostgreSQL 18 refuses to update a table that is in a
-- publication with REPLICA IDENTITY FULL.
IF current_setting('server_version_num')::integer >= 130000 THEN
    EXECUTE 'ALTER TABLE jobs ALTER execution_at DROP EXPRESSION';
ELSE
    ALTER TABLE jobs DROP execution_at, ADD execution_at timestamptz;
    UPDATE jobs SET execution_at = to_timestamp(execution_ns / 1e9::float8);
END IF;

-- Their parameters are others in store.sql.
DROP FUNCTION IF EXISTS store_batch;
DROP FUNCTION IF EXISTS take_lease;

CREATE FUNCTION check_not_from_file(job text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $check$
BEGIN
    IF EXISTS (SELECT FROM "@schema@".jobs WHERE id = job AND from_file AND status IN ('planned', 'triggered')) THEN
        RAISE unique_violation USING MESSAGE = format('ztick: the job %L comes from a file; change it there', job);
    END IF;
END $check$;

-- What can be told of set_job's options without the daemon.
CREATE FUNCTION check_options(options jsonb) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $check$
DECLARE
    kinds constant jsonb := '@option_kinds@';
    fault text;
BEGIN
    IF jsonb_typeof(options) <> 'object' OR octet_length(options::text) > 4096 THEN
        RAISE invalid_parameter_value USING MESSAGE = 'ztick: the options must be a JSON object of at most 4096 bytes';
    END IF;
    SELECT CASE
        WHEN kinds ->> key = 'refused' THEN format('%s cannot be given here, since calls take effect in no fixed order; set a job that then sets the flow', key)
        WHEN kinds ? key THEN format('%s must be a %s', key, replace(kinds ->> key, ' ', ' or a '))
        ELSE format('unknown option %L; use %s', key, (SELECT string_agg(name, ', ') FROM jsonb_each_text(kinds) AS known (name, kind) WHERE kind <> 'refused')) END
    INTO fault FROM jsonb_each(options)
    WHERE NOT kinds ? key OR value <> 'null' AND strpos(kinds ->> key, jsonb_typeof(value)) = 0 LIMIT 1;
    fault := coalesce(fault, CASE
        WHEN options ->> 'priority' !~ '^-?(100|[0-9]{1,2})$' THEN 'priority must be a whole number from -100 to 100'
        WHEN num_nonnulls(options ->> 'every', options ->> 'cron') = 2 THEN 'give every or cron, not both'
        WHEN num_nonnulls(options ->> 'every', options ->> 'cron', options ->> 'max_delay') = 2
            THEN 'max_delay goes only with a job that runs once'
    END);
    IF fault IS NOT NULL THEN
        RAISE invalid_parameter_value USING MESSAGE = 'ztick: ' || fault;
    END IF;
END $check$;

-- For set_job, when the job of that id is a recurring one.
CREATE FUNCTION check_replaceable(job text, options jsonb) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $check$
BEGIN
    PERFORM "@schema@".check_not_from_file(job);
    IF coalesce(options ->> 'every', options ->> 'cron') IS NULL
        AND EXISTS (SELECT FROM "@schema@".jobs WHERE id = job AND status IN ('planned', 'triggered'))
        AND NOT EXISTS (SELECT FROM "@schema@".inbox WHERE id = job AND at IS NULL)
    THEN
        RAISE unique_violation USING MESSAGE = format(
            'ztick: the job %L repeats, and this would end its schedule; to replace it, call remove_job first', job
        );
    END IF;
END $check$;

-- kind is 0 for a successful attempt, 1 for a failed attempt or a missed run, 2 for a change and 3 for a gap.
CREATE TABLE history (
    serial bigint PRIMARY KEY, kind bigint NOT NULL, at_ns bigint NOT NULL, event text NOT NULL,
    id text COLLATE "C" NOT NULL, rule text, run_id bytea, execution_ns bigint, attempt bigint, started_ns bigint,
    duration_ns bigint, worker text, error text, output text, author text, address text, before_ns bigint,
    after_ns bigint, changed text, count bigint, pattern text COLLATE "C"
);
-- A segment is 8192 serials. With it before the id, new entries touch only the end of the index.
CREATE INDEX history_by_id ON history (kind, (serial >> 13), id) INCLUDE (serial);

-- The earliest and the latest time in each segment.
CREATE TABLE history_segments (number bigint PRIMARY KEY, first_ns bigint NOT NULL, last_ns bigint NOT NULL);

-- One row, which the first daemon adds.
CREATE TABLE history_state (
    one bigint PRIMARY KEY, last_serial bigint NOT NULL, last_batch bigint NOT NULL, writer bigint NOT NULL,
    written_ns bigint NOT NULL, successes_since_ns bigint NOT NULL, others_since_ns bigint NOT NULL, bytes bigint NOT NULL,
    successes_pruned bigint NOT NULL, others_pruned bigint NOT NULL
);
