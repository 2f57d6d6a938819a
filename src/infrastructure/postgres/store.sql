-- Renews the lease and stores one batch. It is a function so that the server keeps its plans, which a pooler would
-- not let a prepared statement do. No id is in two of a table's lists, and an empty list is NULL.
-- Returns where the lease's row now is. If that row is not as the caller left it: NULL, and nothing is changed.
CREATE FUNCTION store_batch(
    place tid, our_epoch bigint, our_holder bigint, previous_batch bigint, batch bigint, seconds float8,
    put_jobs text = NULL, advanced_jobs text = NULL, kept_attempts integer = NULL, removed_jobs text[] = NULL,
    put_rules text = NULL, removed_rules text[] = NULL, paused text[] = NULL, resumed text[] = NULL,
    started_rules text[] = NULL, started_times bigint[] = NULL, unstarted_rules text[] = NULL,
    taken_ids text[] = NULL, taken_serials bigint[] = NULL
) RETURNS tid LANGUAGE plpgsql
-- A plan made while the tables were small must not scan them once they are large.
SET enable_seqscan = off SET enable_hashjoin = off SET enable_mergejoin = off SET plan_cache_mode = force_generic_plan
AS $store$
BEGIN
    -- An old snapshot keeps every version of the row, so it is searched for only if it has moved.
    IF NOT EXISTS (SELECT FROM lease WHERE ctid = place) THEN
        SELECT ctid INTO place FROM lease;
    END IF;
    UPDATE lease SET
        expires_at = greatest(expires_at, clock_timestamp() + make_interval(secs => seconds)), last_batch = batch
    WHERE ctid = place AND epoch = our_epoch AND holder = our_holder AND last_batch = previous_batch
    RETURNING ctid INTO place;
    IF NOT FOUND THEN
        RETURN NULL;
    END IF;

    IF put_jobs IS NOT NULL THEN
        INSERT INTO jobs (
            id, status, execution_ns, payload, every, cron, tz, first_ns, until_ns,
            failures, retry_ns, finished_ns, error, attempts
        )
        SELECT id, status, execution_ns, payload, every, cron, tz, first_ns, until_ns,
            failures, retry_ns, finished_ns, error, attempts
        FROM json_populate_recordset(NULL::jobs, put_jobs::json)
        ON CONFLICT (id) DO UPDATE SET
            status = excluded.status, execution_ns = excluded.execution_ns, payload = excluded.payload,
            every = excluded.every, cron = excluded.cron, tz = excluded.tz, first_ns = excluded.first_ns,
            until_ns = excluded.until_ns, failures = excluded.failures, retry_ns = excluded.retry_ns,
            finished_ns = excluded.finished_ns, error = excluded.error, attempts = excluded.attempts;
    END IF;
    IF advanced_jobs IS NOT NULL THEN
        UPDATE jobs SET
            status = step.status, execution_ns = step.execution_ns, failures = step.failures,
            retry_ns = step.retry_ns, finished_ns = step.finished_ns, error = step.error,
            attempts = CASE WHEN step.attempts IS NULL THEN jobs.attempts ELSE jsonb_path_query_array(
                coalesce(jobs.attempts, '[]') || step.attempts, '$[last - $kept + 1 to last]',
                jsonb_build_object('kept', kept_attempts)
            ) END
        FROM json_populate_recordset(NULL::jobs, advanced_jobs::json) AS step
        WHERE jobs.id = step.id;
    END IF;
    IF removed_jobs IS NOT NULL THEN
        DELETE FROM jobs WHERE id = ANY(removed_jobs);
    END IF;
    IF put_rules IS NOT NULL THEN
        INSERT INTO rules SELECT * FROM json_populate_recordset(NULL::rules, put_rules::json)
        ON CONFLICT (id) DO UPDATE SET
            pattern = excluded.pattern, runner = excluded.runner, arguments = excluded.arguments,
            options = excluded.options;
    END IF;
    IF removed_rules IS NOT NULL THEN
        DELETE FROM rules WHERE id = ANY(removed_rules);
    END IF;
    IF paused IS NOT NULL THEN
        INSERT INTO paused_rules SELECT unnest(paused) ON CONFLICT DO NOTHING;
    END IF;
    IF resumed IS NOT NULL THEN
        DELETE FROM paused_rules WHERE id = ANY(resumed);
    END IF;
    IF started_rules IS NOT NULL THEN
        INSERT INTO rule_starts SELECT * FROM unnest(started_rules, started_times)
        ON CONFLICT (id) DO UPDATE SET started_ns = excluded.started_ns;
    END IF;
    IF unstarted_rules IS NOT NULL THEN
        DELETE FROM rule_starts WHERE id = ANY(unstarted_rules);
    END IF;
    IF taken_ids IS NOT NULL THEN
        DELETE FROM inbox USING unnest(taken_ids, taken_serials) AS taken (id, serial)
        WHERE inbox.id = taken.id AND inbox.serial <= taken.serial;
    END IF;
    RETURN place;
END $store$;
