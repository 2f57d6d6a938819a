-- The two functions that applications call. They run with their owner's rights, so callers need none on the tables.
-- An upgrade keeps what has been granted.
--
-- Setting search_path would cost set_job a fifth of its speed. Instead every name in it has its schema, so that a
-- caller cannot put code of its own in their place. The full checks are called only where a quick one fails.
CREATE OR REPLACE FUNCTION set_job(id text, at timestamptz, payload @payload_type@ = NULL::text, options jsonb = NULL)
RETURNS void LANGUAGE plpgsql
SECURITY DEFINER AS $set$
#variable_conflict use_variable
DECLARE
    json_text pg_catalog.text COLLATE pg_catalog."C";
BEGIN
    IF (pg_catalog.octet_length(id) OPERATOR(pg_catalog.<=) @id_bytes@
        AND id COLLATE pg_catalog."C" OPERATOR(pg_catalog.~) '^[ -~]+$'
        AND at OPERATOR(pg_catalog.>=) '@first_time@'
        AND at OPERATOR(pg_catalog.<=) '@last_time@') IS NOT TRUE
    THEN
        PERFORM "@schema@".check_id(id COLLATE pg_catalog."C"), "@schema@".check_time(at);
    END IF;
    -- IS NOT NULL would be false for a row that has a NULL column.
    IF pg_catalog.num_nulls(payload) OPERATOR(pg_catalog.=) 0 THEN
        -- Not a cast, which for a type of the caller's would run a function of the caller's.
        json_text := pg_catalog.btrim(pg_catalog.concat(payload), E' \t\r\n');
        IF pg_catalog.starts_with(json_text, '(') THEN
            RAISE invalid_parameter_value USING MESSAGE = 'ztick: the payload is not JSON; write a row as to_jsonb(row)';
        ELSIF pg_catalog.octet_length(pg_catalog.convert_to(json_text, 'UTF8')) OPERATOR(pg_catalog.>) @payload_bytes@
            OR pg_catalog.starts_with(json_text, '"')
            OR (pg_catalog.octet_length(json_text) OPERATOR(pg_catalog.-)
                pg_catalog.octet_length(pg_catalog.translate(json_text, '[{', ''))) OPERATOR(pg_catalog.>) @payload_depth@
        THEN
            PERFORM "@schema@".check_payload(json_text);
        END IF;
        json_text := json_text::pg_catalog.json;
    END IF;
    IF options IS NOT NULL THEN
        PERFORM "@schema@".check_options(options);
    END IF;
    INSERT INTO "@schema@".inbox (id, at, payload, options) SELECT id, at, json_text, options WHERE NOT EXISTS (
        SELECT FROM "@schema@".jobs
        WHERE jobs.id OPERATOR(pg_catalog.=) set_job.id COLLATE pg_catalog."C" AND (every IS NOT NULL OR cron IS NOT NULL)
    );
    IF NOT FOUND THEN
        PERFORM "@schema@".check_replaceable(id COLLATE pg_catalog."C", options);
        INSERT INTO "@schema@".inbox (id, at, payload, options) VALUES (id, at, json_text, options);
    END IF;
END $set$;

CREATE OR REPLACE FUNCTION remove_job(id text) RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $remove$
BEGIN
    PERFORM "@schema@".check_id(id COLLATE "C"), "@schema@".check_not_from_file(id COLLATE "C");
    INSERT INTO "@schema@".inbox (id) VALUES (id);
END $remove$;

REVOKE ALL ON FUNCTION "@schema@".set_job, "@schema@".remove_job FROM PUBLIC;

-- After an upgrade: the roles that could call the earlier set_job can call this one.
IF to_regproc('"@schema@".earlier_set_job') IS NOT NULL THEN
    EXECUTE coalesce((
        SELECT string_agg(format(
            'GRANT EXECUTE ON FUNCTION "@schema@".set_job TO %s%s;',
            CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END,
            CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END
        ), '')
        FROM pg_proc, aclexplode(proacl) WHERE pg_proc.oid = to_regproc('"@schema@".earlier_set_job')
    ), '');
    -- A function or a view of the user's may depend on it. It then stays, and goes on working.
    BEGIN
        DROP FUNCTION "@schema@".earlier_set_job;
    EXCEPTION WHEN dependent_objects_still_exist THEN
        NULL;
    END;
END IF;
