-- Storage format 2 for PostgreSQL, first part: indexes on the tables of format 1.
-- Each of these statements blocks the writers of its table until its index is built. On tables that
-- are in use, upgrade with "thorn migrate", which builds the same indexes without blocking. Or stop
-- the workers first, since this script as one transaction can deadlock with them.

-- Finds the outbox of one tenant, and its log.
CREATE INDEX IF NOT EXISTS thorn_events_tenant ON thorn_events (fanned_out, tenant, id);
-- Finds the log of one subject. A whole subject could be too long for an index.
CREATE INDEX IF NOT EXISTS thorn_events_subject ON thorn_events (left(subject, 200), tenant, id)
    WHERE fanned_out = 1 AND subject IS NOT NULL;
-- Finds the log of one target, newest first.
CREATE INDEX IF NOT EXISTS thorn_deliveries_target ON thorn_deliveries (target_id, event_id);
