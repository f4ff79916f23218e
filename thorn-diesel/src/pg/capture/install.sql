DO $thorn_install$
DECLARE
    captured regclass := {table};
    home text := (SELECT relnamespace::regnamespace FROM pg_class WHERE oid = 'thorn_changes'::regclass);
    capture text := format('%s.%I', home, {function});
    is_partitioned boolean := (SELECT relkind = 'p' FROM pg_class WHERE oid = captured);
    wanted record;
BEGIN
    -- The function has its installer's rights, so that writers need none on Thorn's tables. Nothing
    -- in it depends on their search path or output styles.
    EXECUTE format(
        'CREATE OR REPLACE FUNCTION %s() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
        SET search_path = pg_catalog, pg_temp SET datestyle = ISO SET intervalstyle = postgres
        SET extra_float_digits = 3 AS %L',
        capture,
        replace(replace($thorn_function$
{body}$thorn_function$, '{home}', quote_literal(home)), '{home_name}', home));
    -- Whoever could put it on another table could forge changes. The owner needs it for new partitions.
    EXECUTE format('REVOKE ALL ON FUNCTION %s() FROM PUBLIC', capture);
    EXECUTE format('GRANT EXECUTE ON FUNCTION %s() TO %s',
        capture, (SELECT relowner::regrole FROM pg_class WHERE oid = captured));

    -- A table that this one has replaced must not go on giving its events.
    FOR wanted IN
        SELECT tgname AS name, tgrelid::regclass AS target FROM pg_trigger
        WHERE tgfoid = capture::regproc AND tgparentid = 0 AND tgrelid <> captured
            AND tgrelid NOT IN (SELECT relid FROM pg_partition_tree(captured))
    LOOP
        EXECUTE format('DROP TRIGGER %I ON %s', wanted.name, wanted.target);
    END LOOP;

    -- Triggers fire in the order of their names. A change must be saved before a trigger of the
    -- user's changes the row again, and an update must be noted after one could have skipped it.
    FOR wanted IN
        SELECT * FROM (VALUES
            (captured, '!thorn_capture', 'AFTER INSERT OR UPDATE OR DELETE', 'FOR EACH ROW', true),
            (captured, 'thorn_capture_truncate', 'BEFORE TRUNCATE', '', true),
            (captured, '~thorn_capture_updating', 'BEFORE UPDATE', 'FOR EACH ROW', is_partitioned),
            (captured, '!thorn_capture_moved', 'AFTER DELETE', $$FOR EACH ROW WHEN (
                current_setting('thorn.updating', true)
                    = format('%s %s %s', OLD.tableoid, OLD.ctid, date_part('epoch', statement_timestamp())))$$,
                is_partitioned)
        ) one (target, name, event, level, is_needed)
        WHERE is_needed
        UNION ALL
        SELECT relid, 'thorn_capture_truncate', 'BEFORE TRUNCATE', '', true
        FROM pg_partition_tree(captured) JOIN pg_class ON pg_class.oid = relid
        WHERE relid <> captured AND relkind = 'r'
    LOOP
        -- A trigger that is in order is left, since replacing it locks the table.
        CONTINUE WHEN (
            SELECT bool_and(tgenabled IN ('O', 'A') AND tgfoid = capture::regproc)
                AND bool_or(tgrelid = wanted.target)
            FROM pg_trigger
            WHERE tgname = wanted.name AND (tgrelid = wanted.target
                OR wanted.level <> '' AND tgrelid IN (SELECT relid FROM pg_partition_tree(captured))));
        EXECUTE format('DROP TRIGGER IF EXISTS %I ON %s', wanted.name, wanted.target);
        EXECUTE format('CREATE TRIGGER %I %s ON %s %s EXECUTE FUNCTION %s(%s)',
            wanted.name, wanted.event, wanted.target, wanted.level, capture,
            CASE WHEN is_partitioned AND wanted.target = captured THEN 'root' END);
    END LOOP;
END
$thorn_install$;
