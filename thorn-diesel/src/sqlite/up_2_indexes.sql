-- Storage format 2 for SQLite, first part: indexes on the tables of format 1.
-- Writers wait until these are built.

-- Finds the outbox of one tenant, and its log.
CREATE INDEX IF NOT EXISTS thorn_events_tenant ON thorn_events (fanned_out, tenant, id);
-- Finds the log of one subject.
CREATE INDEX IF NOT EXISTS thorn_events_subject ON thorn_events (subject, tenant, id)
    WHERE fanned_out = 1 AND subject IS NOT NULL;
-- Finds the log of one target, newest first.
CREATE INDEX IF NOT EXISTS thorn_deliveries_target ON thorn_deliveries (target_id, event_id);
