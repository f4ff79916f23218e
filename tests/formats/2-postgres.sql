SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE FUNCTION public.thorn_capture() RETURNS trigger
    LANGUAGE plpgsql
    SET search_path TO '$user', 'public'
    SET "DateStyle" TO 'ISO'
    SET "IntervalStyle" TO 'postgres'
    SET extra_float_digits TO '3'
    AS $_$
DECLARE
    saved_at BIGINT := date_part('epoch', clock_timestamp()) * 1000000;
    request TEXT := nullif(current_setting('thorn.context', true), '');
    names TEXT := array_to_json(ARRAY(
        SELECT attname FROM pg_attribute WHERE attrelid = TG_RELID AND attnum > 0 AND NOT attisdropped ORDER BY attnum));
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        EXECUTE 'INSERT INTO thorn_changes (created_at, action, resource, columns, context, old_row) '
            || 'SELECT $1, 2, $2, $3, $4, ROW(doomed.*)::text FROM ' || TG_RELID::regclass || ' doomed'
            USING saved_at, TG_ARGV[0], names, request;
    ELSE
        INSERT INTO thorn_changes (created_at, action, resource, columns, context, old_row, new_row)
        VALUES (saved_at, CASE TG_OP WHEN 'INSERT' THEN 0 WHEN 'UPDATE' THEN 1 ELSE 2 END, TG_ARGV[0], names, request,
            OLD::text, NEW::text);
    END IF;
    RETURN NULL;
END
$_$;
CREATE FUNCTION public.thorn_capture_items() RETURNS trigger
    LANGUAGE plpgsql SECURITY DEFINER
    SET search_path TO 'pg_catalog', 'pg_temp'
    SET "DateStyle" TO 'iso'
    SET "IntervalStyle" TO 'postgres'
    SET extra_float_digits TO '3'
    AS $_$
DECLARE
    home text := 'public';
    request text := nullif(current_setting('thorn.context', true), '');
    statement text := pg_backend_pid() || '-' || date_part('epoch', statement_timestamp());
    last_delete text := 'thorn.last_delete_' || pg_trigger_depth();
    omitted text[] := '{}';
    sources oid[] := ARRAY[TG_RELID];
    source oid;
    header jsonb;
    saved_at bigint := date_part('epoch', clock_timestamp()) * 1000000;
    saved_action integer := CASE TG_OP WHEN 'INSERT' THEN 0 WHEN 'UPDATE' THEN 1 ELSE 2 END;
    saved_old text;
    saved_new text;
    saved_id bigint;
BEGIN
    IF request = 'muted' OR current_setting('thorn.muted', true) = txid_current()::text THEN
        RETURN NEW;
    END IF;
    -- A row that moves to another partition is deleted there and inserted here. One trigger notes
    -- which row is being updated, and another runs if that same row is then deleted.
    IF TG_NAME = '~thorn_capture_updating' THEN
        PERFORM set_config('thorn.updating',
            format('%s %s %s', TG_RELID, OLD.ctid, date_part('epoch', statement_timestamp())), true);
        RETURN NEW;
    ELSIF TG_NAME = '!thorn_capture_moved' THEN
        PERFORM set_config(last_delete, statement || ' ' || current_setting(last_delete, true), true);
        RETURN NULL;
    END IF;
    -- The schema may have been renamed.
    IF to_regclass(home || '.thorn_changes') IS NULL THEN
        SELECT pronamespace::regnamespace INTO home
        FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid
        WHERE tgrelid = TG_RELID AND tgname = TG_NAME;
    END IF;
    IF TG_OP = 'TRUNCATE' THEN
        -- Each table saves its own rows, and a partitioned one those of the partitions that have no
        -- such trigger yet. A detached partition has this trigger, but has lost the other.
        omitted := ARRAY[]::text[];
        sources := ARRAY(
            SELECT tgrelid FROM pg_trigger JOIN pg_class ON pg_class.oid = tgrelid
            WHERE tgname = '!thorn_capture' AND relkind = 'r' AND (
                tgrelid = TG_RELID
                OR TG_ARGV[0] = 'root'
                    AND tgrelid IN (SELECT relid FROM pg_partition_tree(TG_RELID))
                    AND NOT EXISTS (
                        SELECT FROM pg_trigger own
                        WHERE own.tgrelid = pg_class.oid AND own.tgname = TG_NAME
                            AND own.tgenabled IN ('O', 'A'))));
    ELSE
        -- Each block leaves out one large value that the model does not read. If a migration has
        -- renamed the column or changed its type, the block fails and the value is saved.
        NULL;
        -- format() calls no cast, which the table's owner could have written to run with these rights.
        saved_old := CASE WHEN TG_OP <> 'INSERT' THEN format('%s', OLD) END;
        saved_new := CASE WHEN TG_OP <> 'DELETE' THEN format('%s', NEW) END;
    END IF;
    FOREACH source IN ARRAY sources LOOP
        -- A snapshot can be older than a migration, but has_column_privilege is not, and is NULL for a
        -- column that has been dropped.
        header := jsonb_build_object(
            'table', source::bigint,
            'file', pg_relation_filenode(source)::bigint,
            'statement', statement,
            'omitted', omitted,
            'labels', (
                SELECT jsonb_object_agg(pg_enum.oid, enumlabel)
                FROM pg_attribute JOIN pg_enum ON enumtypid = atttypid
                WHERE attrelid = source AND atttypid >= 16384
                    AND (TG_OP = 'TRUNCATE' OR strpos(saved_old, enumlabel) > 0 OR strpos(saved_new, enumlabel) > 0)),
            'columns', ARRAY(
                SELECT CASE WHEN has_column_privilege(source, attnum, 'SELECT') IS NOT NULL
                    THEN jsonb_build_array(attname, atttypid::text) END
                FROM pg_attribute WHERE attrelid = source AND attnum > 0 ORDER BY attnum));
        CONTINUE WHEN TG_OP <> 'TRUNCATE';
        EXECUTE format(
            'INSERT INTO %s.thorn_changes (created_at, action, resource, columns, context, old_row)
            SELECT $1, 2, $2, $3, $4, format(''%%s'', ROW(%s)) FROM ONLY %s',
            home,
            (SELECT string_agg(CASE WHEN attname = ANY (omitted) THEN 'NULL' ELSE quote_ident(attname) END,
                    ', ' ORDER BY attnum)
                FROM pg_attribute
                WHERE attrelid = source AND attnum > 0
                    AND has_column_privilege(source, attnum, 'SELECT') IS NOT NULL),
            source::regclass)
        USING saved_at, 'items', header::text, request;
    END LOOP;
    IF TG_OP = 'TRUNCATE' THEN
        RETURN NULL;
    END IF;
    -- A hooked statement starts with a comment that lists the events which it builds itself. The
    -- statement can be long, so it is read once and not for each row.
    IF pg_trigger_depth() = 1 THEN
        IF current_setting('thorn.statement', true) IS DISTINCT FROM statement THEN
            PERFORM set_config('thorn.statement', statement, true), set_config('thorn.hooked',
                CASE WHEN starts_with(current_query(), '/* thorn ')
                    THEN split_part(current_query(), ' */', 1) ELSE '' END, true);
        END IF;
        IF split_part(current_setting('thorn.hooked'), '=', 1) = '/* thorn ' || 'items' THEN
            header := header || jsonb_build_object('hooked', split_part(current_setting('thorn.hooked'), '=', 2));
        END IF;
    END IF;
    IF TG_OP = 'INSERT' AND starts_with(current_setting(last_delete, true), statement || ' ') THEN
        EXECUTE format(
            'UPDATE %s.thorn_changes
            SET action = 1, new_row = $1, columns = $2 || jsonb_build_object(''from'', columns::jsonb)
            WHERE id = $3 AND resource = $4
            RETURNING id', home)
        INTO saved_id
        USING saved_new, header, split_part(current_setting(last_delete), ' ', 2)::bigint, 'items';
    END IF;
    IF saved_id IS NULL AND home = 'public' THEN
        INSERT INTO public.thorn_changes (created_at, action, resource, columns, context, old_row, new_row)
        VALUES (saved_at, saved_action, 'items', header, request, saved_old, saved_new)
        RETURNING id INTO saved_id;
    ELSIF saved_id IS NULL THEN
        EXECUTE format(
            'INSERT INTO %s.thorn_changes (created_at, action, resource, columns, context, old_row, new_row)
            VALUES ($1, $2, $3, $4, $5, $6, $7)
            RETURNING id', home)
        INTO saved_id
        USING saved_at, saved_action, 'items', header::text, request, saved_old, saved_new;
    END IF;
    IF TG_ARGV[0] = 'root' THEN
        PERFORM set_config(last_delete, saved_id::text, true);
    END IF;
    RETURN NULL;
END
$_$;
CREATE FUNCTION public.thorn_mute() RETURNS void
    LANGUAGE sql
    AS $$
    SELECT set_config('thorn.muted', txid_current()::text, true), set_config('thorn.context', 'muted', true)
$$;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE public.items (
    id integer NOT NULL,
    code integer NOT NULL,
    n integer NOT NULL
);
CREATE TABLE public.thorn_attempts (
    event_id bigint NOT NULL,
    target_id bigint NOT NULL,
    started_at bigint NOT NULL,
    duration bigint NOT NULL,
    number integer NOT NULL,
    status integer,
    target text NOT NULL,
    error text,
    response text
);
CREATE TABLE public.thorn_changes (
    id bigint NOT NULL,
    created_at bigint NOT NULL,
    action integer NOT NULL,
    resource text NOT NULL,
    columns text,
    old_row text,
    new_row text,
    context text,
    error text
);
ALTER TABLE public.thorn_changes ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME public.thorn_changes_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.thorn_deliveries (
    event_id bigint NOT NULL,
    target_id bigint NOT NULL,
    due_at bigint NOT NULL,
    lease bigint,
    series_key bigint,
    place bigint,
    state integer NOT NULL,
    attempts integer DEFAULT 0 NOT NULL,
    failures integer DEFAULT 0 NOT NULL,
    size integer NOT NULL,
    success text
);
CREATE TABLE public.thorn_event_types (
    name text NOT NULL,
    by_operator integer NOT NULL,
    visibility integer NOT NULL,
    definition text NOT NULL
);
CREATE TABLE public.thorn_events (
    id bigint NOT NULL,
    created_at bigint NOT NULL,
    flags bigint NOT NULL,
    fanned_out integer DEFAULT 0 NOT NULL,
    sequence bigint,
    uuid bytea NOT NULL,
    name text NOT NULL,
    tenant text NOT NULL,
    sender text,
    source text NOT NULL,
    subject text,
    series text,
    extra text,
    payload text NOT NULL
);
ALTER TABLE public.thorn_events ALTER COLUMN id ADD GENERATED BY DEFAULT AS IDENTITY (
    SEQUENCE NAME public.thorn_events_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE public.thorn_expiring_tokens (
    token_digest text NOT NULL,
    caller text NOT NULL,
    created_at bigint NOT NULL,
    expires_at bigint NOT NULL
);
CREATE TABLE public.thorn_failures (
    target_id bigint NOT NULL,
    failed_at bigint NOT NULL,
    event_id bigint
);
CREATE TABLE public.thorn_idempotency_keys (
    uuid bytea NOT NULL,
    token bigint NOT NULL,
    created_at bigint NOT NULL
);
CREATE TABLE public.thorn_meta (
    id bigint NOT NULL,
    format bigint NOT NULL,
    revision bigint DEFAULT 0 NOT NULL,
    last_id bigint DEFAULT 0 NOT NULL
);
CREATE TABLE public.thorn_pins (
    source integer NOT NULL,
    block bigint NOT NULL,
    first_id bigint NOT NULL,
    last_id bigint NOT NULL,
    revision bigint NOT NULL
);
CREATE TABLE public.thorn_registry (
    kind text NOT NULL,
    name text NOT NULL,
    detail text NOT NULL,
    seen_at bigint NOT NULL
);
CREATE TABLE public.thorn_responsiveness (
    target_id bigint NOT NULL,
    responsiveness integer NOT NULL
);
CREATE TABLE public.thorn_revisions (
    revision bigint NOT NULL,
    token bigint NOT NULL
);
CREATE TABLE public.thorn_series (
    id bytea NOT NULL,
    last_number bigint NOT NULL,
    used_at bigint NOT NULL
);
CREATE TABLE public.thorn_subscription_versions (
    subscription_id bigint NOT NULL,
    first_revision bigint NOT NULL,
    last_revision bigint NOT NULL,
    expires_at bigint,
    enabled integer NOT NULL,
    pattern text NOT NULL,
    options text NOT NULL,
    disabled_targets text NOT NULL
);
CREATE TABLE public.thorn_subscriptions (
    id bigint NOT NULL,
    revision bigint NOT NULL,
    fingerprint bigint NOT NULL,
    spacing bigint NOT NULL,
    expires_at bigint,
    created_at bigint NOT NULL,
    updated_at bigint NOT NULL,
    enabled integer NOT NULL,
    paused integer NOT NULL,
    deleted integer NOT NULL,
    uuid bytea NOT NULL,
    identity bytea,
    tenant text NOT NULL,
    owner text,
    name text NOT NULL,
    pattern text NOT NULL,
    options text NOT NULL,
    secrets text NOT NULL
);
CREATE TABLE public.thorn_targets (
    id bigint NOT NULL,
    subscription_id bigint NOT NULL,
    due_at bigint,
    open_at bigint,
    strikes bigint NOT NULL,
    failing_since bigint,
    held_until bigint NOT NULL,
    paced_until bigint NOT NULL,
    allowance bigint,
    state integer NOT NULL,
    place integer NOT NULL,
    kind text NOT NULL,
    label text NOT NULL,
    address text NOT NULL,
    disabled text
);
INSERT INTO public.items VALUES (1, 2, 3);
INSERT INTO public.thorn_attempts VALUES (2, 4, 1798906850007670, 1834, 1, 400, 'http://127.0.0.1/hook?***', 'the target answered 400 Bad Request', NULL);
INSERT INTO public.thorn_attempts VALUES (3, 4, 1798906850016676, 2658, 1, 400, 'http://127.0.0.1/hook?***', 'the target answered 400 Bad Request', NULL);
INSERT INTO public.thorn_attempts VALUES (6, 6, 1798906850086627, 1209, 1, 400, 'http://127.0.0.1/shop', 'the target answered 400 Bad Request', NULL);
INSERT INTO public.thorn_attempts VALUES (7, 6, 1798906850087046, 4610, 1, 400, 'http://127.0.0.1/shop', 'erased', NULL);
INSERT INTO public.thorn_changes VALUES (1, 1798906850243769, 0, 'items', '{"file": 34452, "table": 34452, "labels": null, "columns": [["id", "23"], ["code", "23"], ["n", "23"]], "omitted": [], "statement": "19951-1798906850.241614"}', NULL, '(1,2,3)', NULL, NULL);
INSERT INTO public.thorn_deliveries VALUES (4, 4, 1798906849893573, NULL, -4867166607251628502, 2, 1, 0, 0, 1, NULL);
INSERT INTO public.thorn_deliveries VALUES (1, 4, 1798906850010587, NULL, -4867166607251628502, NULL, 2, 1, 0, 1, '[1798906850006876,2219,"http://127.0.0.1/hook?***",200,null]');
INSERT INTO public.thorn_deliveries VALUES (2, 4, 1798906850017420, NULL, NULL, NULL, 3, 1, 1, 1, NULL);
INSERT INTO public.thorn_deliveries VALUES (3, 4, 1798906910025146, NULL, -4867166607251628502, 0, 0, 1, 1, 1, NULL);
INSERT INTO public.thorn_deliveries VALUES (7, 6, 1798906850094306, NULL, NULL, NULL, 3, 1, 1, 9, NULL);
INSERT INTO public.thorn_deliveries VALUES (6, 6, 1798906850109458, NULL, NULL, NULL, 4, 1, 1, 1, NULL);
INSERT INTO public.thorn_event_types VALUES ('item.rose', 0, 0, '{"description":null,"example":null,"schema":{"properties":{"data":{"additionalProperties":true,"title":"Map_of_AnyValue","type":"object"},"event":{"const":"item.rose","type":"string"},"ref":{"description":"The URL of the record.","type":["string","null"]},"sender":{"description":"Whose record it is, or null."}},"required":["event","ref","sender","data"],"type":"object"}}');
INSERT INTO public.thorn_event_types VALUES ('item.written', 0, 0, '{"description":null,"example":null,"schema":{"properties":{"data":{"items":{"items":{"format":"int32","type":"integer"},"maxItems":3,"minItems":3,"type":["array","null"]},"maxItems":2,"minItems":2,"title":"Array_size_2_of_Nullable_Array_size_3_of_int32","type":"array"},"event":{"const":"item.written","type":"string"},"ref":{"description":"The URL of the record.","type":["string","null"]},"sender":{"description":"Whose record it is, or null."}},"required":["event","ref","sender","data"],"type":"object"}}');
INSERT INTO public.thorn_event_types VALUES ('sale.audited', 1, 2, '{"description":null,"example":null,"schema":null}');
INSERT INTO public.thorn_events VALUES (1, 1798906849886407, 4, 1, 1, '\x01a2d7342a5c7207b1f966670a829fe9', 'job.done', 'default', NULL, 'thorn', NULL, 's', NULL, '1');
INSERT INTO public.thorn_events VALUES (2, 1798906849888405, 0, 1, NULL, '\x01a2d7342a5f71caa3a7a7af73830c8a', 'job.lost', 'default', NULL, 'thorn', NULL, NULL, '{"retry":{"max":0}}', '2');
INSERT INTO public.thorn_events VALUES (3, 1798906849891252, 4, 1, 2, '\x01a2d7342a6277f1907ac3b0d9d61c22', 'job.late', 'default', NULL, 'thorn', NULL, 's', '{"retry":{"schedule":[60000000]}}', '3');
INSERT INTO public.thorn_events VALUES (4, 1798906849893573, 4, 1, 3, '\x01a2d7342a637565a807a801540e58d5', 'job.next', 'default', NULL, 'thorn', NULL, 's', NULL, '4');
INSERT INTO public.thorn_events VALUES (5, 1798906850022643, 0, 1, NULL, '\x01a2d7342ad97011a3efdcea0ec1880e', 'thorn.delivery.failed', 'default', NULL, 'thorn', 'subscriptions/01a2d734-2a4d-7302-99f8-c93523c7c63b', NULL, NULL, '{"attempts":1,"delivery":"01a2d734-2a5f-71ca-a3a7-a7af73830c8e","error":"the target answered 400 Bad Request","event":"job.lost","event_id":"01a2d734-2a5f-71ca-a3a7-a7af73830c8a","owner":null,"status":400,"subscription":"01a2d734-2a4d-7302-99f8-c93523c7c63b","subscription_name":"jobs","target":"http://127.0.0.1/hook?***"}');
INSERT INTO public.thorn_events VALUES (6, 1798906850054903, 0, 1, NULL, '\x01a2d7342b06743195c27ccbcac0f99f', 'sale.cancelled', 'shop', NULL, 'thorn', NULL, NULL, NULL, '5');
INSERT INTO public.thorn_events VALUES (8, 1798906850095564, 0, 1, NULL, '\x01a2d7342b2b7194a29c597efeaf3a10', 'thorn.delivery.failed', 'shop', NULL, 'thorn', 'subscriptions/01a2d734-2b04-750f-9e3b-b60349cfdd8a', NULL, NULL, '{"attempts":1,"delivery":"01a2d734-2b07-72af-93a4-4124013c685f","error":"the target answered 400 Bad Request","event":"sale.erased","event_id":"01a2d734-2b07-72af-93a4-4124013c6859","owner":null,"status":400,"subscription":"01a2d734-2b04-750f-9e3b-b60349cfdd8a","subscription_name":"operator~operator~shop~ALL~QaHR","target":"http://127.0.0.1/shop"}');
INSERT INTO public.thorn_events VALUES (7, 1798906850056009, 256, 1, NULL, '\x01a2d7342b0772af93a44124013c6859', 'sale.erased', 'shop', NULL, 'thorn', 'ada', NULL, NULL, 'null');
INSERT INTO public.thorn_events VALUES (9, 1798906850150822, 32, 0, NULL, '\x699b3ed6295b8b59bcecdea2198b23d5', 'sale.pinned', 'shop', NULL, 'thorn', NULL, NULL, NULL, '6');
INSERT INTO public.thorn_events VALUES (10, 1798906850187339, 4, 0, NULL, '\x01a2d7342b89748c9c7e5c4f8b706613', 'job.queued', 'default', NULL, 'thorn', NULL, 's', '{"context":{"uri":"/jobs"}}', '"é"');
INSERT INTO public.thorn_expiring_tokens VALUES ('b2ca09c283630d53c536da9a9066c2a45a573bdcd502acc75194a8a4cf9b9d4c', '{"owner":"ada","role":"owner","tenant":"default"}', 1798906850147445, 3375706850147445);
INSERT INTO public.thorn_failures VALUES (4, 1798906850025146, NULL);
INSERT INTO public.thorn_failures VALUES (6, 1798906850094306, NULL);
INSERT INTO public.thorn_idempotency_keys VALUES ('\x699b3ed6295b8b59bcecdea2198b23d5', -8938414383759401855, 1798906850150255);
INSERT INTO public.thorn_meta VALUES (2, 2, 7, 6);
INSERT INTO public.thorn_pins VALUES (1, 0, 9, 9, 6);
INSERT INTO public.thorn_registry VALUES ('event_type', 'item.rose', 'items', 1798906849864268);
INSERT INTO public.thorn_registry VALUES ('event_type', 'item.written', 'items', 1798906849864404);
INSERT INTO public.thorn_registry VALUES ('token', 'f5a51ba3f4c2c8a80022a41f4c7fa2b7eb792b8ecca12180f5c45476eed44a69', '{"owner":"jobs","role":"service","tenant":"default"}', 1798906849884066);
INSERT INTO public.thorn_registry VALUES ('handler', 'audit', '', 1798906850068443);
INSERT INTO public.thorn_registry VALUES ('trigger', 'items', '"items"', 0);
INSERT INTO public.thorn_registry VALUES ('trigger_model', 'items', '{"changed_at":1798906850223977,"events":["item.rose","item.written"],"others_read":[],"reads":{"certain":["code","id","n"],"is_whole_row":false,"possible":[]}}', 0);
INSERT INTO public.thorn_responsiveness VALUES (4, 1);
INSERT INTO public.thorn_responsiveness VALUES (6, 1);
INSERT INTO public.thorn_revisions VALUES (1, -5059256464455163082);
INSERT INTO public.thorn_revisions VALUES (2, -8348906607410427662);
INSERT INTO public.thorn_revisions VALUES (3, -7351905156167473771);
INSERT INTO public.thorn_revisions VALUES (4, -6160208002443622753);
INSERT INTO public.thorn_revisions VALUES (5, -7044837060856280982);
INSERT INTO public.thorn_revisions VALUES (6, -5659036230030041836);
INSERT INTO public.thorn_revisions VALUES (7, -6070397620727470948);
INSERT INTO public.thorn_series VALUES ('\xe58b823addd1f104bc7459c2101f9e2a', 3, 1798906849962762);
INSERT INTO public.thorn_subscription_versions VALUES (5, 5, 6, NULL, 1, 'sale.*', '{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"thorn","generation":2,"rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}', '[]');
INSERT INTO public.thorn_subscriptions VALUES (1, 1, 0, 0, NULL, 1798906849845639, 1798906849845639, 1, 0, 0, '\x01a2d7342a377744b9c9e90a24f555ea', '\xe95614d7543f4b06b6564d5f04ec0648', '', NULL, 'audit', 'job.queued job.queued.*', '{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"thorn","generation":0,"rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}', 'enc1:sVE4V65IFTU842UDOcTGVf2uaLRj+TzqJUf5MRda4BffteAJ/KtizYE2ATJ/NY+NmXvBfWJslxjL2sHs3cYaqVhJ8WY=');
INSERT INTO public.thorn_subscriptions VALUES (3, 4, -7776891027591162781, 0, NULL, 1798906849868632, 1798906849872173, 1, 0, 0, '\x01a2d7342a4d730299f8c93523c7c63b', '\xee3b9a8e5b5762f33c56c6d8787927e1', 'default', NULL, 'jobs', '*', '{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"notification","generation":2,"rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}', 'enc1:fzsIItqh3ciu/rR7vzWiG0sZ2CobDwmqpU/WrTp8rEUxPFEYga9/8BmPTIyCdL8xtxPJw8GOUczvOKjwNp9ag2GIT9fxXPQmUpPfXs6+yMHXDVadtnhFrpSObcw65QxbJpprQvXhxHHgMWNsELTV3W+NKKA2orEM8sQDRN8fnuJAZ/OUbOaXd+rn/AFgZUhC+88qhgCkfYQJDXcRPugxQA==');
INSERT INTO public.thorn_subscriptions VALUES (5, 7, 6990746520771691146, 0, NULL, 1798906850050784, 1798906850171500, 1, 0, 0, '\x01a2d7342b04750f9e3bb60349cfdd8a', '\x4c308d958d12d91ede0d50516142d246', 'shop', NULL, 'operator~operator~shop~ALL~QaHR', 'refund.*', '{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"thorn","generation":2,"rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}', 'enc1:Pba3W+TqxOw3/IdIiwWpGU8xdXuE4nA3rrJeJP/VD3vsZFXNTtJXAdP6St8MRselb2SS3vv1pbBPvlpZWmd6MOBNu2DlIcU2LtEPdEl3M+8kU1U1FG5TVXpW0n1blwSkOC4HxSZT4TDKwL+dCnzCEMLrgixq3w==');
INSERT INTO public.thorn_targets VALUES (2, 1, NULL, NULL, 0, NULL, 0, 0, NULL, 0, 0, 'handler:audit', 'handler:audit', '', NULL);
INSERT INTO public.thorn_targets VALUES (4, 3, 1798906910025146, 1798906910025146, 0, 1798906850017420, 0, 0, NULL, 0, 0, 'webhook', 'http://127.0.0.1/hook?***', 'enc1:/2VuVdJMeVprQQoXXzRx2u4E6erIv0qi2q082PbvC/oj6g5hZf7FPCLD4B5J1XBZcvvkmv4UmQ==', NULL);
INSERT INTO public.thorn_targets VALUES (6, 5, NULL, NULL, 0, 1798906850088785, 0, 0, NULL, 0, 0, 'webhook', 'http://127.0.0.1/shop', 'enc1:G1p1+9y19EssHy9280IQeWyz4nRaDvyrjH69kACzeSu+a6+0NB03ad73fe46zs+2rw==', NULL);
SELECT pg_catalog.setval('public.thorn_changes_id_seq', 1, true);
SELECT pg_catalog.setval('public.thorn_events_id_seq', 10, true);
ALTER TABLE ONLY public.items
    ADD CONSTRAINT items_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.thorn_attempts
    ADD CONSTRAINT thorn_attempts_pkey PRIMARY KEY (event_id, target_id, number);
ALTER TABLE ONLY public.thorn_changes
    ADD CONSTRAINT thorn_changes_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.thorn_deliveries
    ADD CONSTRAINT thorn_deliveries_pkey PRIMARY KEY (event_id, target_id);
ALTER TABLE ONLY public.thorn_event_types
    ADD CONSTRAINT thorn_event_types_pkey PRIMARY KEY (name, by_operator);
ALTER TABLE ONLY public.thorn_events
    ADD CONSTRAINT thorn_events_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.thorn_expiring_tokens
    ADD CONSTRAINT thorn_expiring_tokens_pkey PRIMARY KEY (token_digest);
ALTER TABLE ONLY public.thorn_failures
    ADD CONSTRAINT thorn_failures_pkey PRIMARY KEY (target_id);
ALTER TABLE ONLY public.thorn_idempotency_keys
    ADD CONSTRAINT thorn_idempotency_keys_pkey PRIMARY KEY (uuid);
ALTER TABLE ONLY public.thorn_meta
    ADD CONSTRAINT thorn_meta_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.thorn_pins
    ADD CONSTRAINT thorn_pins_pkey PRIMARY KEY (source, block, first_id);
ALTER TABLE ONLY public.thorn_registry
    ADD CONSTRAINT thorn_registry_pkey PRIMARY KEY (kind, name);
ALTER TABLE ONLY public.thorn_responsiveness
    ADD CONSTRAINT thorn_responsiveness_pkey PRIMARY KEY (target_id);
ALTER TABLE ONLY public.thorn_revisions
    ADD CONSTRAINT thorn_revisions_pkey PRIMARY KEY (revision);
ALTER TABLE ONLY public.thorn_series
    ADD CONSTRAINT thorn_series_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.thorn_subscription_versions
    ADD CONSTRAINT thorn_subscription_versions_pkey PRIMARY KEY (subscription_id, first_revision);
ALTER TABLE ONLY public.thorn_subscriptions
    ADD CONSTRAINT thorn_subscriptions_identity_key UNIQUE (identity);
ALTER TABLE ONLY public.thorn_subscriptions
    ADD CONSTRAINT thorn_subscriptions_pkey PRIMARY KEY (id);
ALTER TABLE ONLY public.thorn_subscriptions
    ADD CONSTRAINT thorn_subscriptions_uuid_key UNIQUE (uuid);
ALTER TABLE ONLY public.thorn_targets
    ADD CONSTRAINT thorn_targets_pkey PRIMARY KEY (id);
CREATE INDEX thorn_deliveries_queue ON public.thorn_deliveries USING btree (target_id, state, due_at);
CREATE INDEX thorn_deliveries_series ON public.thorn_deliveries USING btree (target_id, series_key, place) WHERE (place IS NOT NULL);
CREATE INDEX thorn_deliveries_target ON public.thorn_deliveries USING btree (target_id, event_id);
CREATE INDEX thorn_events_new ON public.thorn_events USING btree (id) WHERE (fanned_out = 0);
CREATE UNIQUE INDEX thorn_events_once ON public.thorn_events USING btree (uuid) WHERE ((flags & (32)::bigint) <> 0);
CREATE INDEX thorn_events_subject ON public.thorn_events USING btree ("left"(subject, 200), tenant, id) WHERE ((fanned_out = 1) AND (subject IS NOT NULL));
CREATE INDEX thorn_events_tenant ON public.thorn_events USING btree (fanned_out, tenant, id);
CREATE INDEX thorn_events_uuid ON public.thorn_events USING btree (uuid) WHERE (fanned_out = 1);
CREATE INDEX thorn_expiring_tokens_end ON public.thorn_expiring_tokens USING btree (expires_at);
CREATE INDEX thorn_idempotency_keys_age ON public.thorn_idempotency_keys USING btree (created_at);
CREATE INDEX thorn_pins_revision ON public.thorn_pins USING btree (revision);
CREATE INDEX thorn_series_used ON public.thorn_series USING btree (used_at);
CREATE INDEX thorn_subscriptions_end ON public.thorn_subscriptions USING btree (deleted, expires_at);
CREATE INDEX thorn_subscriptions_fingerprint ON public.thorn_subscriptions USING btree (fingerprint);
CREATE INDEX thorn_subscriptions_owner ON public.thorn_subscriptions USING btree (tenant, owner, id);
CREATE INDEX thorn_subscriptions_revision ON public.thorn_subscriptions USING btree (revision);
CREATE INDEX thorn_targets_open ON public.thorn_targets USING btree (state, open_at);
CREATE INDEX thorn_targets_subscription ON public.thorn_targets USING btree (subscription_id);
CREATE TRIGGER "!thorn_capture" AFTER INSERT OR DELETE OR UPDATE ON public.items FOR EACH ROW EXECUTE FUNCTION public.thorn_capture_items();
CREATE TRIGGER thorn_capture_truncate BEFORE TRUNCATE ON public.items FOR EACH STATEMENT EXECUTE FUNCTION public.thorn_capture_items();
REVOKE ALL ON FUNCTION public.thorn_capture_items() FROM PUBLIC;
