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
