-- The functions of the captured tables go first, with their triggers.
DO $$
DECLARE
    capture regprocedure;
BEGIN
    FOR capture IN
        SELECT pg_proc.oid FROM pg_proc JOIN pg_class ON relnamespace = pronamespace
        WHERE pg_class.oid = 'thorn_changes'::regclass AND starts_with(proname, 'thorn_capture')
    LOOP
        EXECUTE format('DROP FUNCTION %s CASCADE', capture);
    END LOOP;
END
$$;
DROP FUNCTION thorn_mute;
DROP TABLE thorn_idempotency_keys;
