-- Thorn's trigger function for {resource}, version {version}.
DECLARE
    home text := {home};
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
        omitted := {unread};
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
        NULL;{omissions}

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
        USING saved_at, {resource}, header::text, request;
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
        IF split_part(current_setting('thorn.hooked'), '=', 1) = '/* thorn ' || {resource} THEN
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
        USING saved_new, header, split_part(current_setting(last_delete), ' ', 2)::bigint, {resource};
    END IF;
    IF saved_id IS NULL AND home = {home} THEN
        INSERT INTO {home_name}.thorn_changes (created_at, action, resource, columns, context, old_row, new_row)
        VALUES (saved_at, saved_action, {resource}, header, request, saved_old, saved_new)
        RETURNING id INTO saved_id;
    ELSIF saved_id IS NULL THEN
        EXECUTE format(
            'INSERT INTO %s.thorn_changes (created_at, action, resource, columns, context, old_row, new_row)
            VALUES ($1, $2, $3, $4, $5, $6, $7)
            RETURNING id', home)
        INTO saved_id
        USING saved_at, saved_action, {resource}, header::text, request, saved_old, saved_new;
    END IF;
    IF TG_ARGV[0] = 'root' THEN
        PERFORM set_config(last_delete, saved_id::text, true);
    END IF;
    RETURN NULL;
END
