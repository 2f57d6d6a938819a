-- Renews the lease and stores one batch. It is a function so that the server keeps its plans, which a pooler would
-- not let a prepared statement do. No id is in two of a table's lists.
-- Returns where the lease's row now is. If that row is not as the caller left it: NULL, and nothing is changed.
CREATE FUNCTION store_batch(
    last_place text, our_epoch bigint, our_holder bigint, previous_batch bigint, batch bigint, seconds float8,
    plain_ids text[], plain_times bigint[], plain_payloads text[], plain_options text[],
    put_jobs text, removed_jobs text[],
    put_rules text, removed_rules text[], pauses text[], resumed text[],
    started_rules text[], started_times bigint[], unstarted_rules text[], taken_ids text[], taken_serials bigint[]
) RETURNS text LANGUAGE plpgsql
-- A plan made while the tables were small must not scan them once they are large. For the same reason no table is
-- joined by its id: the planner would walk the whole of its index if it took the table for empty.
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET plan_cache_mode = force_generic_plan
AS $store$
DECLARE
    place tid := last_place;
BEGIN
    -- An old snapshot keeps every version of the row, so it is searched for only if it is not where it was.
    FOR try IN 1..2 LOOP
        UPDATE lease SET
            expires_at = greatest(expires_at, clock_timestamp() + make_interval(secs => seconds)), last_batch = batch
        WHERE ctid = place AND epoch = our_epoch AND holder = our_holder AND last_batch = previous_batch
        RETURNING ctid INTO place;
        EXIT WHEN FOUND;
        IF try = 2 THEN
            RETURN NULL;
        END IF;
        SELECT ctid INTO place FROM lease;
    END LOOP;

    IF cardinality(plain_ids) > 0 THEN
        INSERT INTO jobs (id, status, execution_ns, execution_at, payload, options)
        SELECT unnest(plain_ids), 'planned', unnest(plain_times), to_timestamp(unnest(plain_times) / 1e9::float8),
            unnest(plain_payloads), unnest(plain_options)::jsonb
        ON CONFLICT (id) DO UPDATE SET
            status = excluded.status, execution_ns = excluded.execution_ns, execution_at = excluded.execution_at,
            payload = excluded.payload, options = excluded.options,
            every = NULL, cron = NULL, tz = NULL, first_ns = NULL, until_ns = NULL, failures = NULL, retry_ns = NULL,
            finished_ns = NULL, error = NULL, attempts = NULL, claim = NULL,
            run_payload = NULL, jitter = NULL, missed = NULL, from_file = NULL, paused = NULL, result = NULL, snoozed = NULL,
            needs_met_ns = NULL;
    END IF;
    IF put_jobs <> '' THEN
        INSERT INTO jobs (
            id, status, execution_ns, execution_at, payload, every, cron, tz, first_ns, until_ns,
            failures, retry_ns, finished_ns, error, attempts, claim, run_payload, jitter, missed, from_file, paused, options,
            result, snoozed, needs_met_ns
        )
        SELECT id, status, execution_ns, to_timestamp(execution_ns / 1e9::float8), payload, every, cron, tz, first_ns, until_ns,
            failures, retry_ns, finished_ns, error, attempts, claim, run_payload, jitter, missed, from_file, paused, options,
            result, snoozed, needs_met_ns
        FROM json_populate_recordset(NULL::jobs, put_jobs::json)
        ON CONFLICT (id) DO UPDATE SET
            status = excluded.status, execution_ns = excluded.execution_ns, execution_at = excluded.execution_at,
            payload = excluded.payload,
            every = excluded.every, cron = excluded.cron, tz = excluded.tz, first_ns = excluded.first_ns,
            until_ns = excluded.until_ns, failures = excluded.failures, retry_ns = excluded.retry_ns,
            finished_ns = excluded.finished_ns, error = excluded.error, attempts = excluded.attempts,
            claim = excluded.claim, run_payload = excluded.run_payload, jitter = excluded.jitter, missed = excluded.missed,
            from_file = excluded.from_file, paused = excluded.paused, options = excluded.options,
            result = excluded.result, snoozed = excluded.snoozed, needs_met_ns = excluded.needs_met_ns;
    END IF;
    IF cardinality(removed_jobs) > 0 THEN
        DELETE FROM jobs WHERE id = ANY(removed_jobs);
    END IF;
    IF put_rules <> '' THEN
        INSERT INTO rules SELECT * FROM json_populate_recordset(NULL::rules, put_rules::json)
        ON CONFLICT (id) DO UPDATE SET
            pattern = excluded.pattern, runner = excluded.runner, arguments = excluded.arguments,
            options = excluded.options;
    END IF;
    IF cardinality(removed_rules) > 0 THEN
        DELETE FROM rules WHERE id = ANY(removed_rules);
    END IF;
    IF cardinality(pauses) > 0 THEN
        INSERT INTO paused_rules SELECT unnest(pauses) ON CONFLICT DO NOTHING;
    END IF;
    IF cardinality(resumed) > 0 THEN
        DELETE FROM paused_rules WHERE id = ANY(resumed);
    END IF;
    IF cardinality(started_rules) > 0 THEN
        INSERT INTO rule_starts SELECT * FROM unnest(started_rules, started_times)
        ON CONFLICT (id) DO UPDATE SET started_ns = excluded.started_ns;
    END IF;
    IF cardinality(unstarted_rules) > 0 THEN
        DELETE FROM rule_starts WHERE id = ANY(unstarted_rules);
    END IF;
    IF cardinality(taken_ids) > 0 THEN
        -- Most ids are those of clients' writes, and have no call. Finding that out costs far less than deleting nothing.
        PERFORM FROM inbox WHERE id = ANY(taken_ids) LIMIT 1;
        IF FOUND THEN
            DELETE FROM inbox WHERE ctid = ANY(ARRAY(
                SELECT found_at FROM unnest(taken_ids, taken_serials) AS taken (id, serial),
                    LATERAL (SELECT ctid AS found_at FROM inbox WHERE id = taken.id AND serial <= taken.serial OFFSET 0) AS calls
            ));
        END IF;
    END IF;
    RETURN place;
END $store$;

-- Goes with store_batch, and has its settings for the same reason. Each job gets a new state, and perhaps further attempts.
CREATE FUNCTION advance_jobs(
    ids text[], statuses text[], times bigint[], failure_counts bigint[], retry_times bigint[], finish_times bigint[],
    errors text[], new_claims text[], run_payloads text[], results text[], snoozes boolean[], needs_met_times bigint[],
    new_attempts text[], kept_attempts integer
) RETURNS void LANGUAGE plpgsql
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET plan_cache_mode = force_generic_plan
AS $advance$
BEGIN
    UPDATE jobs SET
        status = step.status, execution_ns = step.execution_ns,
        execution_at = to_timestamp(step.execution_ns / 1e9::float8), failures = step.failures,
        retry_ns = step.retry_ns, finished_ns = step.finished_ns, error = step.error, claim = step.claim::jsonb,
        run_payload = step.run_payload, result = step.result, snoozed = step.snoozed, needs_met_ns = step.needs_met_ns,
        attempts = CASE
            WHEN step.attempts IS NULL THEN jobs.attempts
            WHEN jobs.attempts IS NULL THEN step.attempts::jsonb
            ELSE jsonb_path_query_array(
                jobs.attempts || step.attempts::jsonb, '$[last - $kept + 1 to last]', jsonb_build_object('kept', kept_attempts)
            )
        END
    FROM (
        SELECT *, (SELECT ctid FROM jobs WHERE id = given.id) AS found_at FROM (
            SELECT unnest(ids) AS id, unnest(statuses) AS status, unnest(times) AS execution_ns,
                unnest(failure_counts) AS failures, unnest(retry_times) AS retry_ns, unnest(finish_times) AS finished_ns,
                unnest(errors) AS error, unnest(new_claims) AS claim, unnest(run_payloads) AS run_payload,
                unnest(results) AS result, unnest(snoozes) AS snoozed, unnest(needs_met_times) AS needs_met_ns,
                unnest(new_attempts) AS attempts
        ) AS given OFFSET 0
    ) AS step
    WHERE jobs.ctid = step.found_at;
END $advance$;

-- Goes with store_batch too. Adds an entry unless its serial is NULL, and deletes those in a range of serials.
CREATE FUNCTION log_claims(added_serial bigint, added_records bytea[], first_dropped bigint, first_kept bigint)
RETURNS void LANGUAGE plpgsql SET enable_seqscan = off SET plan_cache_mode = force_generic_plan
AS $log$
BEGIN
    DELETE FROM claims WHERE serial >= first_dropped AND serial < first_kept;
    INSERT INTO claims SELECT added_serial, added_records WHERE added_serial IS NOT NULL;
END $log$;

-- Raises an error if another node has the lease. An update that has waited for another and then changes nothing still locks
-- the row, and committing that lock would keep the winner waiting for as long as a commit takes.
CREATE FUNCTION take_lease(our_holder bigint, our_address text, our_http_url text, seconds float8) RETURNS lease
LANGUAGE plpgsql AS $take$
DECLARE
    taken lease;
BEGIN
    UPDATE lease SET epoch = epoch + 1, holder = our_holder, address = our_address, http_url = our_http_url,
        expires_at = greatest(expires_at, clock_timestamp() + make_interval(secs => seconds))
    WHERE holder = our_holder OR expires_at <= clock_timestamp()
    RETURNING * INTO taken;
    IF NOT FOUND THEN
        RAISE 'ztick: another node has been quicker to take the lease';
    END IF;
    RETURN taken;
END $take$;
