-- One batch, in one statement and so one transaction. No id is in two of a table's lists.
-- It changes nothing, and returns no row, unless the epoch is still ours.
WITH held AS (
    UPDATE lease SET expires_at = clock_timestamp() + make_interval(secs => $3), last_batch = $4
    WHERE epoch = $1 AND holder = $2
    RETURNING epoch
), put_jobs AS (
    INSERT INTO jobs (
        id, status, execution_ns, payload, every, cron, tz, first_ns, until_ns,
        failures, retry_ns, finished_ns, error, attempts
    )
    SELECT id, status, execution_ns, payload, every, cron, tz, first_ns, until_ns,
        failures, retry_ns, finished_ns, error, attempts
    FROM json_populate_recordset(NULL::jobs, $5::text::json)
    WHERE EXISTS (SELECT FROM held)
    ON CONFLICT (id) DO UPDATE SET
        status = excluded.status, execution_ns = excluded.execution_ns, payload = excluded.payload,
        every = excluded.every, cron = excluded.cron, tz = excluded.tz, first_ns = excluded.first_ns,
        until_ns = excluded.until_ns, failures = excluded.failures, retry_ns = excluded.retry_ns,
        finished_ns = excluded.finished_ns, error = excluded.error, attempts = excluded.attempts
), advanced_jobs AS (
    UPDATE jobs SET
        status = step.status, execution_ns = step.execution_ns, failures = step.failures,
        retry_ns = step.retry_ns, finished_ns = step.finished_ns, error = step.error,
        attempts = CASE WHEN step.attempts IS NULL THEN jobs.attempts ELSE jsonb_path_query_array(
            coalesce(jobs.attempts, '[]') || step.attempts, '$[last - $kept + 1 to last]',
            jsonb_build_object('kept', $12::integer)
        ) END
    FROM json_populate_recordset(NULL::jobs, $6::text::json) AS step
    WHERE jobs.id = step.id AND EXISTS (SELECT FROM held)
), removed_jobs AS (
    DELETE FROM jobs WHERE id = ANY($7::text[]) AND EXISTS (SELECT FROM held)
), put_rules AS (
    INSERT INTO rules
    SELECT * FROM json_populate_recordset(NULL::rules, $8::text::json) WHERE EXISTS (SELECT FROM held)
    ON CONFLICT (id) DO UPDATE SET
        pattern = excluded.pattern, runner = excluded.runner, arguments = excluded.arguments,
        options = excluded.options
), removed_rules AS (
    DELETE FROM rules WHERE id = ANY($9::text[]) AND EXISTS (SELECT FROM held)
), paused AS (
    INSERT INTO paused_rules SELECT unnest($10::text[]) WHERE EXISTS (SELECT FROM held) ON CONFLICT DO NOTHING
), resumed AS (
    DELETE FROM paused_rules WHERE id = ANY($11::text[]) AND EXISTS (SELECT FROM held)
), started AS (
    INSERT INTO rule_starts SELECT * FROM unnest($13::text[], $14::bigint[]) WHERE EXISTS (SELECT FROM held)
    ON CONFLICT (id) DO UPDATE SET started_ns = excluded.started_ns
), unstarted AS (
    DELETE FROM rule_starts WHERE id = ANY($15::text[]) AND EXISTS (SELECT FROM held)
)
SELECT FROM held
