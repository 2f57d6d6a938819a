-- Jobs that are set and removed inside other people's transactions.

-- A row for each call. The leader deletes it in the transaction that stores its effect.
CREATE TABLE inbox (
    id text COLLATE "C",
    serial bigint GENERATED ALWAYS AS IDENTITY,
    -- NULL for a removal.
    at timestamptz,
    payload text,
    PRIMARY KEY (id, serial)
)
-- Giving the empty table's pages back would lock callers out.
WITH (vacuum_truncate = false);

-- The checks and limits are those of the daemon.
CREATE FUNCTION check_id(id text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $check$
BEGIN
    IF id IS NULL OR id = '' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'ztick: an id cannot be empty or NULL';
    ELSIF octet_length(id) > @id_bytes@ THEN
        RAISE program_limit_exceeded USING MESSAGE =
            format('ztick: the id has %s bytes; the limit is @id_bytes@', octet_length(id));
    -- By its bytes, so that it also holds in a database with the encoding SQL_ASCII.
    ELSIF encode(convert_to(id, 'UTF8'), 'hex') ~ '^(..)*([01].|7f|c2[89].)' THEN
        RAISE invalid_parameter_value USING MESSAGE = 'ztick: the id cannot contain control characters';
    END IF;
END $check$;

CREATE FUNCTION check_time(at timestamptz) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $check$
BEGIN
    IF at IS NULL OR at NOT BETWEEN '@first_time@' AND '@last_time@' THEN
        RAISE datetime_field_overflow USING MESSAGE =
            format('ztick: the time %L is out of range; times go from 1678 to 2262', at);
    END IF;
END $check$;

CREATE FUNCTION check_payload(payload text) RETURNS void LANGUAGE plpgsql SET search_path = pg_catalog, pg_temp AS $check$
DECLARE
    nesting text;
BEGIN
    IF octet_length(payload) > @payload_bytes@ THEN
        RAISE program_limit_exceeded USING MESSAGE =
            format('ztick: the payload has %s bytes; the limit is @payload_bytes@', octet_length(payload));
    END IF;
    nesting := regexp_replace(payload, $$\\.$$, '', 'g');
    nesting := translate(regexp_replace(nesting, '"[^"]*"|[^][{}"]+', '', 'g'), '{}', '[]');
    -- Each round takes the innermost level away.
    FOR level IN 1..@payload_depth@ LOOP
        EXIT WHEN nesting = '';
        nesting := replace(nesting, '[]', '');
    END LOOP;
    IF strpos(nesting, '[]') > 0 THEN
        RAISE program_limit_exceeded USING MESSAGE = 'ztick: the payload is nested past the limit of @payload_depth@ deep';
    END IF;
    -- A string reaches its runner as text, which half a surrogate pair cannot be.
    IF starts_with(payload, '"')
        AND regexp_replace(payload, $$\\ud[89ab]..\\ud[c-f]..|\\[^u]$$, '', 'gi') ~* $$\\ud[89a-f]$$
    THEN
        RAISE invalid_parameter_value USING MESSAGE = 'ztick: the payload is a string with half a surrogate pair';
    END IF;
END $check$;

-- These two run with their owner's rights, so callers need none on the tables.
--
-- Setting search_path would cost this one a fifth of its speed. Instead every name in it has its schema, so that a
-- caller cannot put code of its own in their place. The full checks are called only where a quick one fails.
CREATE FUNCTION set_job(id text, at timestamptz, payload @payload_type@ = NULL::text) RETURNS void LANGUAGE plpgsql
SECURITY DEFINER AS $set$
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
    IF payload IS NOT NULL THEN
        -- Not a cast, which for a type of the caller's would run a function of the caller's.
        json_text := pg_catalog.btrim(pg_catalog.concat(payload), E' \t\r\n');
        IF pg_catalog.octet_length(pg_catalog.convert_to(json_text, 'UTF8')) OPERATOR(pg_catalog.>) @payload_bytes@
            OR pg_catalog.starts_with(json_text, '"')
            OR (pg_catalog.octet_length(json_text) OPERATOR(pg_catalog.-)
                pg_catalog.octet_length(pg_catalog.translate(json_text, '[{', ''))) OPERATOR(pg_catalog.>) @payload_depth@
        THEN
            PERFORM "@schema@".check_payload(json_text);
        END IF;
        json_text := json_text::pg_catalog.json;
    END IF;
    INSERT INTO "@schema@".inbox (id, at, payload) VALUES (id, at, json_text);
END $set$;

CREATE FUNCTION remove_job(id text) RETURNS void LANGUAGE plpgsql
SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $remove$
BEGIN
    PERFORM "@schema@".check_id(id COLLATE "C");
    INSERT INTO "@schema@".inbox (id) VALUES (id);
END $remove$;

REVOKE ALL ON FUNCTION "@schema@".set_job, "@schema@".remove_job FROM PUBLIC;
