-- Thorn's statements as SQLite gets them. A test writes this file.
-- Every optional condition is shown, and each list has two values.

-- ==== store/attempts.rs

-- INSERT_ATTEMPTS, with one row
INSERT INTO thorn_attempts
(event_id, target_id, number, started_at, duration, target, status, error, response)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?);

-- INSERT_ATTEMPTS, with two rows
INSERT INTO thorn_attempts
(event_id, target_id, number, started_at, duration, target, status, error, response)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?), (?, ?, ?, ?, ?, ?, ?, ?, ?);

-- SELECT_ATTEMPTS
SELECT number, started_at, duration, target, status, error, response
FROM thorn_attempts
WHERE event_id = ? AND target_id = ?
ORDER BY number;

-- SELECT_SUCCESS
SELECT success, attempts FROM thorn_deliveries
WHERE event_id = ? AND target_id = ?;

-- ==== store/breakers.rs

-- SELECT_FAILURES
SELECT target_id, failed_at, event_id FROM thorn_failures WHERE target_id IN (1, 2);

-- DELETE_FAILURES
DELETE FROM thorn_failures WHERE target_id IN (1, 2);

-- INSERT_FAILURES, with one row
INSERT INTO thorn_failures (target_id, failed_at, event_id)
VALUES (?, ?, ?);

-- INSERT_FAILURES, with two rows
INSERT INTO thorn_failures (target_id, failed_at, event_id)
VALUES (?, ?, ?), (?, ?, ?);

-- ==== store/cancel.rs

-- SELECT_PENDING_DELIVERIES, with one row
SELECT d.event_id, d.target_id, d.state, d.series_key
FROM (SELECT column1 AS event_id, column2 AS target_id FROM (VALUES (?, ?))) v
CROSS JOIN thorn_deliveries d 
ON d.event_id = v.event_id AND d.target_id = v.target_id
WHERE d.state + 0 IN (0, 1);

-- SELECT_PENDING_DELIVERIES, with two rows
SELECT d.event_id, d.target_id, d.state, d.series_key
FROM (SELECT column1 AS event_id, column2 AS target_id FROM (VALUES (?, ?), (?, ?))) v
CROSS JOIN thorn_deliveries d 
ON d.event_id = v.event_id AND d.target_id = v.target_id
WHERE d.state + 0 IN (0, 1);

-- COUNT_LIVE_LEASES
SELECT count(*) FROM thorn_deliveries
WHERE event_id = ? AND target_id = ?
AND lease IS NOT NULL AND due_at > ? + ?;

-- CANCEL_DELIVERIES, with one row
UPDATE thorn_deliveries
SET state = 4, due_at = v.cancelled_at, place = NULL, lease = NULL
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS cancelled_at FROM (VALUES (?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- CANCEL_DELIVERIES, with two rows
UPDATE thorn_deliveries
SET state = 4, due_at = v.cancelled_at, place = NULL, lease = NULL
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS cancelled_at FROM (VALUES (?, ?, ?), (?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- ==== store/changes.rs

-- INSERT_EVENTS_BEHIND_CHANGES, with one row
INSERT INTO thorn_changes_behind (resource, action, new_row, created_at)
VALUES (?, ?, ?, ? + ?);

-- INSERT_EVENTS_BEHIND_CHANGES, with two rows
INSERT INTO thorn_changes_behind (resource, action, new_row, created_at)
VALUES (?, ?, ?, ? + ?), (?, ?, ?, ? + ?);

-- SELECT_ANY_CHANGE
SELECT id FROM thorn_changes
WHERE error IS NULL AND resource IN (?, ?)
ORDER BY id
LIMIT 1;

-- SELECT_TIME_OF_FIRST_CHANGE
SELECT created_at FROM thorn_changes WHERE error IS NULL ORDER BY id LIMIT 1;

-- SELECT_CHANGE_SIZES
SELECT coalesce(length(CAST(old_row AS BLOB)), 0) + coalesce(length(CAST(new_row AS BLOB)), 0)
FROM thorn_changes
WHERE error IS NULL AND resource IN (?, ?)
ORDER BY id
LIMIT 500;

-- SELECT_CHANGES
SELECT id, resource, action, columns, old_row, new_row, context, created_at
FROM thorn_changes
WHERE error IS NULL AND resource IN (?, ?)
ORDER BY id
LIMIT ?;

-- SELECT_LAST_CHANGE_FOR_WRITER
SELECT coalesce(max(id), 0) FROM thorn_changes;

-- SELECT_OWN_CHANGES
SELECT id, resource, action, columns, old_row, new_row, context, created_at
FROM thorn_changes 
WHERE id > ? AND context LIKE ? AND resource IN (?, ?)
ORDER BY id
LIMIT 500;

-- LOCK_CHANGES
SELECT id, resource, action, columns, old_row, new_row, context, created_at
FROM thorn_changes 
WHERE id IN (1, 2) AND error IS NULL
ORDER BY id;

-- DELETE_CHANGES
DELETE FROM thorn_changes WHERE id IN (1, 2);

-- SELECT_SIZES_OF_PAGE
SELECT coalesce(length(CAST(old_row AS BLOB)), 0) + coalesce(length(CAST(new_row AS BLOB)), 0)
FROM thorn_changes
WHERE id > ? AND resource = ?
ORDER BY id
LIMIT 500;

-- SELECT_PAGE_OF_CHANGES
SELECT id, resource, action, columns, old_row, new_row, context, created_at
FROM thorn_changes
WHERE id > ? AND resource = ?
ORDER BY id
LIMIT ?;

-- REPLACE_SAVED_ROWS
UPDATE thorn_changes SET columns = ?, old_row = ?, new_row = ?, error = NULL
WHERE id = ? AND columns = ?;

-- UNPARK_RESOURCE
UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL AND resource = ?;

-- PARK_RESOURCE
UPDATE thorn_changes SET error = ? WHERE error IS NULL AND resource = ?;

-- RENAME_RESOURCE
UPDATE thorn_changes SET resource = ? WHERE resource = ?;

-- PARK_CHANGE
UPDATE thorn_changes SET error = ? WHERE id = ?;

-- SELECT_PARKED_CHANGES
SELECT id, resource, error, created_at FROM thorn_changes
WHERE error IS NOT NULL
AND id > ?
ORDER BY id
LIMIT ?;

-- UNPARK_CHANGES
UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL;

-- UNPARK_CHANGE
UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL AND id = ?;

-- DELETE_PARKED_CHANGES
DELETE FROM thorn_changes WHERE error IS NOT NULL;

-- DELETE_PARKED_CHANGE
DELETE FROM thorn_changes WHERE error IS NOT NULL AND id = ?;

-- ==== store/claim.rs

-- LEASE_DELIVERIES, with one row
UPDATE thorn_deliveries
SET state = 0, lease = v.lease, due_at = v.lease_end
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS lease, column4 AS lease_end FROM (VALUES (?, ?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- LEASE_DELIVERIES, with two rows
UPDATE thorn_deliveries
SET state = 0, lease = v.lease, due_at = v.lease_end
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS lease, column4 AS lease_end FROM (VALUES (?, ?, ?, ?), (?, ?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- RENEW_LEASES, with one row
UPDATE thorn_deliveries
SET due_at = v.lease_end
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS lease, column4 AS lease_end FROM (VALUES (?, ?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
AND thorn_deliveries.lease = v.lease;

-- RENEW_LEASES, with two rows
UPDATE thorn_deliveries
SET due_at = v.lease_end
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS lease, column4 AS lease_end FROM (VALUES (?, ?, ?, ?), (?, ?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
AND thorn_deliveries.lease = v.lease;

-- ==== store/connection.rs

-- SELECT_NOW
SELECT ? + ?;

-- ==== store/conversion.rs

-- SELECT_LATER_EVENTS
SELECT id, uuid FROM thorn_events  WHERE id > ? ORDER BY id;

-- ==== store/delivery_search.rs

-- SELECT_DELIVERIES_IN_STATE
SELECT d.event_id, d.lease FROM thorn_deliveries d INDEXED BY thorn_deliveries_queue
WHERE d.target_id = ? AND d.state IN (1, 2) AND d.event_id + 0 > ?
AND d.due_at >= ?
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) < ?
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) = ?
ORDER BY d.event_id + 0
LIMIT 100000;

-- ==== store/due.rs

-- SELECT_DUE_DELIVERIES
SELECT * FROM (
SELECT event_id, target_id, series_key, place, due_at, attempts, failures, size
FROM thorn_deliveries INDEXED BY thorn_deliveries_queue
WHERE target_id = ? AND state = 0
AND due_at >= ? AND due_at <= ?
ORDER BY due_at
LIMIT ?
) due;

-- SELECT_NEWEST_DELIVERIES
SELECT * FROM (
SELECT * FROM (
SELECT event_id, target_id, series_key, place, due_at, attempts, failures, size
FROM thorn_deliveries INDEXED BY thorn_deliveries_queue
WHERE target_id = ? AND state = 0
AND due_at >= ? AND due_at <= ?
ORDER BY due_at DESC
LIMIT 200
) latest
ORDER BY failures, event_id DESC
LIMIT 2
) newest;

-- ==== store/erase.rs

-- SELECT_LOGGED_EVENTS_OF_SUBJECT
SELECT e.id FROM thorn_events e INDEXED BY thorn_events_subject
WHERE e.fanned_out = 1 AND e.subject = ? AND e.tenant = ? AND e.id + 0 > ?
ORDER BY e.id + 0
LIMIT 5000;

-- SELECT_EVENTS_TO_ERASE
SELECT id, flags FROM thorn_events 
WHERE id IN (1, 2)
AND subject = ?
AND sender = ?
ORDER BY id;

-- ERASE_EVENTS
UPDATE thorn_events SET payload = 'null', extra = NULL, flags = flags | 256
WHERE id IN (1, 2) AND flags & 256 = 0;

-- SELECT_DELIVERIES_TO_ERASE
SELECT event_id, target_id FROM thorn_deliveries 
WHERE event_id IN (1, 2) AND event_id >= ?
AND (event_id > ? OR target_id > ?)
ORDER BY event_id, target_id
LIMIT 500;

-- COUNT_DELIVERIES_TO_CANCEL
SELECT count(*) FROM thorn_deliveries 
WHERE event_id IN (1, 2) AND state IN (0, 1);

-- SELECT_SUCCESSES, with one row
SELECT d.event_id, d.target_id, d.success
FROM (SELECT column1 AS event_id, column2 AS target_id FROM (VALUES (?, ?))) v
CROSS JOIN thorn_deliveries d 
ON d.event_id = v.event_id AND d.target_id = v.target_id
WHERE d.success IS NOT NULL;

-- SELECT_SUCCESSES, with two rows
SELECT d.event_id, d.target_id, d.success
FROM (SELECT column1 AS event_id, column2 AS target_id FROM (VALUES (?, ?), (?, ?))) v
CROSS JOIN thorn_deliveries d 
ON d.event_id = v.event_id AND d.target_id = v.target_id
WHERE d.success IS NOT NULL;

-- REPLACE_SUCCESSES, with one row
UPDATE thorn_deliveries
SET success = v.success
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS success FROM (VALUES (?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- REPLACE_SUCCESSES, with two rows
UPDATE thorn_deliveries
SET success = v.success
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS success FROM (VALUES (?, ?, ?), (?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- ERASE_ANSWERS, with one row
UPDATE thorn_attempts
SET response = NULL, error = CASE WHEN thorn_attempts.error IS NOT NULL THEN 'erased' END
FROM (SELECT column1 AS event_id, column2 AS target_id FROM (VALUES (?, ?))) v
WHERE thorn_attempts.event_id = v.event_id AND thorn_attempts.target_id = v.target_id;

-- ERASE_ANSWERS, with two rows
UPDATE thorn_attempts
SET response = NULL, error = CASE WHEN thorn_attempts.error IS NOT NULL THEN 'erased' END
FROM (SELECT column1 AS event_id, column2 AS target_id FROM (VALUES (?, ?), (?, ?))) v
WHERE thorn_attempts.event_id = v.event_id AND thorn_attempts.target_id = v.target_id;

-- COUNT_UNCONVERTED_CHANGES
SELECT count(*) FROM thorn_changes;

-- ==== store/event_types.rs

-- SELECT_EVENT_TYPES
SELECT name, by_operator, visibility, definition FROM thorn_event_types
WHERE name IS NOT NULL
AND name = ?;

-- SELECT_INTERNAL_TYPES
SELECT name FROM thorn_event_types WHERE visibility <> 0;

-- SELECT_WITHDRAWING_TYPES
SELECT DISTINCT name FROM thorn_event_types WHERE visibility = 1;

-- INSERT_EVENT_TYPE
INSERT INTO thorn_event_types (name, by_operator, visibility, definition)
VALUES (?, ?, ?, ?);

-- MARK_TYPE_WITHDRAWN
UPDATE thorn_event_types SET visibility = 2
WHERE name = ? AND visibility = 1;

-- DELETE_EVENT_TYPE
DELETE FROM thorn_event_types
WHERE name = ?
AND by_operator = ?;

-- SELECT_TARGETS_OF_OWNERS
SELECT t.id FROM thorn_targets t 
CROSS JOIN thorn_subscriptions s ON s.id = t.subscription_id
WHERE t.id > ? AND t.state <> 3 AND s.owner IS NOT NULL
ORDER BY t.id
LIMIT 500;

-- ==== store/events.rs

-- INSERT_EVENTS, with one row
INSERT INTO thorn_outbox
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ? + ?);

-- INSERT_EVENTS, with two rows
INSERT INTO thorn_outbox
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ? + ?), (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ? + ?);

-- INSERT_EVENTS_ONCE, with one row
INSERT INTO thorn_outbox
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ? + ?);

-- INSERT_EVENTS_ONCE, with two rows
INSERT INTO thorn_outbox
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ? + ?), (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ? + ?);

-- INSERT_DATED_EVENTS, with one row
INSERT INTO thorn_outbox
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?);

-- INSERT_DATED_EVENTS, with two rows
INSERT INTO thorn_outbox
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?), (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?);

-- ADD_EVENT_FLAG
UPDATE thorn_events SET flags = flags | ? WHERE id IN (1, 2);

-- SELECT_EVENTS_BY_ID
SELECT id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
extra, payload
FROM thorn_events
WHERE id IN (1, 2);

-- SELECT_EVENT_BY_UUID
SELECT id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
extra, payload
FROM thorn_events
WHERE fanned_out = 1 AND uuid = ?;

-- ==== store/fan_out.rs

-- MARK_EVENTS_FANNED_OUT
UPDATE thorn_events SET fanned_out = 1 WHERE id IN (1, 2);

-- MARK_NUMBERED_EVENTS_FANNED_OUT, with one row
UPDATE thorn_events
SET fanned_out = 1, sequence = v.sequence
FROM (SELECT column1 AS id, column2 AS sequence FROM (VALUES (?, ?))) v
WHERE thorn_events.id = v.id;

-- MARK_NUMBERED_EVENTS_FANNED_OUT, with two rows
UPDATE thorn_events
SET fanned_out = 1, sequence = v.sequence
FROM (SELECT column1 AS id, column2 AS sequence FROM (VALUES (?, ?), (?, ?))) v
WHERE thorn_events.id = v.id;

-- INSERT_DELIVERIES, with one row
INSERT INTO thorn_deliveries
(event_id, target_id, state, due_at, series_key, place, size)
VALUES (?, ?, ?, ?, ?, ?, ?);

-- INSERT_DELIVERIES, with two rows
INSERT INTO thorn_deliveries
(event_id, target_id, state, due_at, series_key, place, size)
VALUES (?, ?, ?, ?, ?, ?, ?), (?, ?, ?, ?, ?, ?, ?);

-- ==== store/log.rs

-- SELECT_DELIVERY_KEYS
SELECT e.uuid AS event_uuid, d.event_id, d.target_id
FROM thorn_events e
JOIN thorn_deliveries d ON d.event_id = e.id
WHERE e.fanned_out = 1 AND e.uuid >= ? AND e.uuid <= ?;

-- SELECT_DELIVERIES
SELECT ? + ? AS now, d.event_id, d.target_id, d.state, d.due_at, d.lease, d.attempts, d.success,
e.uuid AS event_uuid, e.name AS event_name, e.subject, e.tenant, e.flags, e.created_at,
t.state AS target_state, t.strikes, t.held_until, t.paced_until, t.label, t.disabled,
s.uuid AS subscription_uuid, s.owner, s.spacing,
a.status AS last_status, a.error AS last_error
FROM thorn_deliveries d 
CROSS JOIN thorn_events e  ON e.id = d.event_id
CROSS JOIN thorn_targets t  ON t.id = d.target_id
CROSS JOIN thorn_subscriptions s  ON s.id = t.subscription_id
LEFT JOIN thorn_attempts a 
ON a.event_id = d.event_id AND a.target_id = d.target_id AND a.number = d.attempts
WHERE (t.state <> 3 OR d.state IN (2, 3, 4))
AND e.tenant = ?
AND e.name = ?
AND e.name LIKE ?
AND e.subject = ?
AND e.created_at >= ?
AND e.created_at < ?
AND d.state IN (1, 2)
AND d.event_id IN (1, 2)
AND d.target_id IN (1, 2)
AND d.event_id <= ?
AND (d.event_id < ? OR d.target_id < ?)
ORDER BY d.event_id DESC, d.target_id DESC
LIMIT ?;

-- ==== store/log_search.rs

-- SELECT_TARGETS_IN_SCOPE
SELECT t.id FROM thorn_subscriptions s
CROSS JOIN thorn_targets t ON t.subscription_id = s.id
WHERE s.id IS NOT NULL
AND s.uuid = ?
AND s.tenant = ? AND s.owner = ?
AND s.owner = ?;

-- SELECT_EVENT_ID
SELECT id FROM thorn_events WHERE fanned_out = 1 AND uuid = ?;

-- SELECT_EVENTS_OF_SUBJECT
SELECT e.id FROM thorn_events e INDEXED BY thorn_events_subject
WHERE e.fanned_out = 1 AND e.subject = ?
AND e.tenant = ?
AND e.id + 0 <= ?
ORDER BY e.id + 0 DESC
LIMIT ?;

-- SELECT_EVENTS_OF_TENANT
SELECT e.id FROM thorn_events e INDEXED BY thorn_events_tenant
WHERE e.fanned_out = 1 AND e.tenant = ?
AND e.id <= ?
AND e.name = ?
AND e.name LIKE ?
AND e.created_at >= ?
AND e.created_at < ?
AND (
SELECT 1 FROM thorn_deliveries d
WHERE d.event_id = e.id
AND d.state IN (1, 2)
LIMIT 1
) = 1
ORDER BY e.id DESC
LIMIT ?;

-- SELECT_EVENTS_OF_TARGET
SELECT * FROM (
SELECT d.event_id FROM thorn_deliveries d INDEXED BY thorn_deliveries_target
WHERE d.target_id = ?
AND d.event_id <= ?
AND d.state + 0 IN (1, 2)
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) = ?
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) LIKE ?
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) >= ?
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) < ?
ORDER BY d.event_id DESC
LIMIT ?
) newest;

-- SELECT_EVENTS_OF_TARGET_IN_STATE
SELECT * FROM (
SELECT d.event_id FROM thorn_deliveries d INDEXED BY thorn_deliveries_queue
WHERE d.target_id = ? AND d.state IN (1, 2)
AND d.event_id + 0 <= ?
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) = ?
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) LIKE ?
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) >= ?
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) < ?
ORDER BY d.event_id + 0 DESC
LIMIT ?
) newest;

-- ==== store/maintenance.rs

-- SELECT_EXPIRED_SUBSCRIPTIONS
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE deleted = 0 AND expires_at <= ?
AND (
SELECT 1 FROM thorn_events e INDEXED BY thorn_events_tenant
WHERE e.fanned_out = 0 AND e.created_at < thorn_subscriptions.expires_at
AND e.tenant = thorn_subscriptions.tenant
LIMIT 1
) IS NULL
AND NOT EXISTS (
SELECT 1 FROM thorn_targets t
WHERE t.subscription_id = thorn_subscriptions.id
AND t.state IN (0, 1) AND t.due_at IS NOT NULL
)
LIMIT 50;

-- SELECT_TARGETS_TO_CLEAR
SELECT id FROM thorn_targets
WHERE state IN (2, 3) AND open_at IS NOT NULL
LIMIT 10;

-- SELECT_WAITING_DELIVERIES
SELECT event_id FROM thorn_deliveries
WHERE target_id = ? AND state = 1
ORDER BY due_at
LIMIT 500;

-- SELECT_UNCLAIMED_DELIVERIES
SELECT event_id FROM thorn_deliveries
WHERE target_id = ? AND state = 0 AND (lease IS NULL OR due_at <= ?)
ORDER BY due_at
LIMIT 500;

-- FAIL_DELIVERIES, with one row
UPDATE thorn_deliveries
SET state = 3, due_at = v.failed_at, place = NULL, lease = NULL
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS failed_at FROM (VALUES (?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- FAIL_DELIVERIES, with two rows
UPDATE thorn_deliveries
SET state = 3, due_at = v.failed_at, place = NULL, lease = NULL
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS failed_at FROM (VALUES (?, ?, ?), (?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- DELETE_DELIVERIES
DELETE FROM thorn_deliveries WHERE target_id + 0 = ? AND event_id IN (1, 2);

-- DELETE_ATTEMPTS
DELETE FROM thorn_attempts WHERE target_id + 0 = ? AND event_id IN (1, 2);

-- ==== store/meta.rs

-- LOCK_META
SELECT revision, last_id, ? + ? AS now FROM thorn_meta WHERE id = 2;

-- LOCK_META_WITH_TOKEN
SELECT revision, last_id, ? + ? AS now,
(SELECT r.token FROM thorn_revisions r WHERE r.revision = ?) AS token
FROM thorn_meta
WHERE id = 2;

-- UPDATE_META
UPDATE thorn_meta SET revision = ?, last_id = ? WHERE id = 2;

-- ==== store/migrate.rs

-- COUNT_META_TABLES
SELECT count(*) FROM sqlite_master WHERE name = 'thorn_meta';

-- SELECT_FORMAT
SELECT format FROM thorn_meta;

-- ==== store/missed.rs

-- SELECT_UNDELIVERED_EVENTS
SELECT length(CAST(payload AS BLOB)) AS size, 0 AS is_whole,
id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
NULL AS extra, NULL AS payload
FROM thorn_events e 
WHERE id IN (1, 2) AND created_at >= ? AND flags & 64 = 0
AND created_at < ?
AND (sender = ? OR flags & 1 <> 0)
AND (
SELECT 1 FROM thorn_deliveries d WHERE d.event_id = e.id AND d.target_id = ?
) IS NULL
ORDER BY id;

-- ==== store/old_snapshot.rs

-- SELECT_AGE_OF_EARLIER_EVENT
SELECT ? + ? - created_at FROM thorn_events ORDER BY id DESC LIMIT 1 OFFSET ?;

-- ==== store/outbox.rs

-- SELECT_TIME_OF_FIRST_EVENT
SELECT created_at FROM thorn_events WHERE fanned_out = 0 ORDER BY id LIMIT 1;

-- SELECT_OUTBOX_TENANTS
WITH RECURSIVE found (tenant, place) AS (
SELECT (
SELECT e.tenant FROM thorn_events e INDEXED BY thorn_events_tenant
WHERE e.fanned_out = 0
AND e.tenant > ?
ORDER BY e.tenant LIMIT 1
), 1
UNION ALL
SELECT (
SELECT e.tenant FROM thorn_events e INDEXED BY thorn_events_tenant
WHERE e.fanned_out = 0 AND e.tenant > found.tenant
ORDER BY e.tenant LIMIT 1
), place + 1
FROM found
WHERE tenant IS NOT NULL AND place < ?
)
SELECT tenant FROM found WHERE tenant IS NOT NULL ORDER BY place;

-- SELECT_NEW_EVENTS
SELECT * FROM (
SELECT length(CAST(payload AS BLOB)) AS size,
CASE WHEN length(CAST(payload AS BLOB)) + coalesce(length(CAST(extra AS BLOB)), 0) <= 4096
THEN 1 ELSE 0 END AS is_whole,
id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
CASE WHEN length(CAST(payload AS BLOB)) + coalesce(length(CAST(extra AS BLOB)), 0) <= 4096
THEN extra END AS extra,
CASE WHEN length(CAST(payload AS BLOB)) + coalesce(length(CAST(extra AS BLOB)), 0) <= 4096
THEN payload END AS payload
FROM thorn_events INDEXED BY thorn_events_tenant
WHERE fanned_out = 0 AND tenant = ?
ORDER BY id
LIMIT ?
) new_events;

-- ==== store/pin_backlog.rs

-- SELECT_SPAN_OF_CHANGES
SELECT (SELECT min(id) FROM thorn_changes) AS first_id,
(SELECT max(id) FROM thorn_changes) AS last_id;

-- SELECT_SPAN_OF_EVENTS
SELECT (
SELECT id FROM thorn_events INDEXED BY thorn_events_tenant
WHERE fanned_out = 0 AND tenant = ?
ORDER BY id LIMIT 1
) AS first_id, (
SELECT id FROM thorn_events INDEXED BY thorn_events_tenant
WHERE fanned_out = 0 AND tenant = ?
ORDER BY id DESC LIMIT 1
) AS last_id;

-- ==== store/pins.rs

-- SELECT_PINS
SELECT first_id, last_id, revision FROM thorn_pins 
WHERE source = ? AND block IN (1, 2);

-- SELECT_NEXT_PINS
SELECT first_id, last_id, revision FROM thorn_pins 
WHERE source = ? AND block >= ? AND first_id >= ?
ORDER BY block, first_id
LIMIT ?;

-- SELECT_NEWEST_PIN
SELECT max(revision) FROM thorn_pins;

-- INSERT_PINS, with one row
INSERT INTO thorn_pins (source, block, first_id, last_id, revision)
VALUES (?, ?, ?, ?, ?);

-- INSERT_PINS, with two rows
INSERT INTO thorn_pins (source, block, first_id, last_id, revision)
VALUES (?, ?, ?, ?, ?), (?, ?, ?, ?, ?);

-- DELETE_PINS
DELETE FROM thorn_pins
WHERE source = ? AND block IN (1, 2) AND first_id IN (1, 2);

-- SELECT_LAST_CHANGE_ID
SELECT max(id) FROM thorn_changes;

-- SELECT_LAST_EVENT_ID
SELECT max(id) FROM thorn_events;

-- SELECT_WAITING_CHANGE_IDS
SELECT * FROM (
SELECT id FROM thorn_changes
WHERE id >= ? AND id <= ?
ORDER BY id
LIMIT ?
) waiting;

-- SELECT_WAITING_EVENT_IDS
SELECT * FROM (
SELECT id FROM thorn_events INDEXED BY thorn_events_new
WHERE fanned_out = 0 AND id >= ? AND id <= ?
ORDER BY id
LIMIT ?
) waiting;

-- ==== store/purge.rs

-- SELECT_EVENT_AGES
SELECT id, created_at, fanned_out FROM thorn_events
WHERE id > ?
ORDER BY id
LIMIT 500;

-- SELECT_DELIVERIES_TO_PURGE
SELECT event_id, target_id, attempts FROM thorn_deliveries
WHERE event_id > ? AND event_id <= ?
ORDER BY event_id, target_id
LIMIT 500;

-- SELECT_DELIVERIES_OF_EVENT_TO_PURGE
SELECT event_id, target_id, attempts FROM thorn_deliveries
WHERE event_id = ? AND target_id > ?
ORDER BY target_id
LIMIT 500;

-- PURGE_DELIVERIES
DELETE FROM thorn_deliveries
WHERE state + 0 IN (2, 3, 4) AND due_at < ?
AND event_id > ? AND event_id <= ?
AND event_id = ? AND target_id > ? AND target_id <= ?;

-- PURGE_ATTEMPTS
DELETE FROM thorn_attempts
WHERE NOT EXISTS (
SELECT 1 FROM thorn_deliveries d
WHERE d.event_id = thorn_attempts.event_id AND d.target_id = thorn_attempts.target_id
)
AND event_id > ? AND event_id <= ?
AND event_id = ? AND target_id > ? AND target_id <= ?;

-- PURGE_EVENTS
DELETE FROM thorn_events
WHERE id IN (1, 2) AND fanned_out + 0 = 1 AND NOT EXISTS (
SELECT 1 FROM thorn_deliveries d WHERE d.event_id = thorn_events.id
);

-- SELECT_UNUSED_COUNTERS
SELECT used_at FROM thorn_series WHERE used_at < ? ORDER BY used_at LIMIT 500;

-- PURGE_COUNTERS
DELETE FROM thorn_series WHERE used_at <= ?;

-- SELECT_TARGET_TOMBSTONES
SELECT t.id FROM thorn_targets t
JOIN thorn_subscriptions s ON s.id = t.subscription_id
WHERE t.state = 3 AND s.updated_at < ?
AND NOT EXISTS (SELECT 1 FROM thorn_deliveries d WHERE d.target_id = t.id)
LIMIT 500;

-- PURGE_TARGETS
DELETE FROM thorn_targets WHERE id IN (1, 2);

-- SELECT_SUBSCRIPTION_TOMBSTONES
SELECT s.id FROM thorn_subscriptions s
WHERE s.deleted = 1 AND s.updated_at < ?
AND NOT EXISTS (SELECT 1 FROM thorn_targets t WHERE t.subscription_id = s.id)
LIMIT 500;

-- PURGE_SUBSCRIPTIONS
DELETE FROM thorn_subscriptions WHERE id IN (1, 2);

-- ==== store/record.rs

-- RECORD_OUTCOMES, with one row
UPDATE thorn_deliveries
SET lease = NULL, state = v.state, due_at = v.due_at, place = v.place,
attempts = v.attempts, failures = v.failures, success = v.success
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS lease, column4 AS state, column5 AS due_at, column6 AS place, column7 AS attempts, column8 AS failures, column9 AS success FROM (VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
AND thorn_deliveries.lease = v.lease;

-- RECORD_OUTCOMES, with two rows
UPDATE thorn_deliveries
SET lease = NULL, state = v.state, due_at = v.due_at, place = v.place,
attempts = v.attempts, failures = v.failures, success = v.success
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS lease, column4 AS state, column5 AS due_at, column6 AS place, column7 AS attempts, column8 AS failures, column9 AS success FROM (VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?), (?, ?, ?, ?, ?, ?, ?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
AND thorn_deliveries.lease = v.lease;

-- SELECT_HELD_LEASES, with one row
SELECT d.event_id, d.target_id, d.lease
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS lease FROM (VALUES (?, ?, ?))) v
JOIN thorn_deliveries d
ON d.event_id = v.event_id AND d.target_id = v.target_id AND d.lease = v.lease;

-- SELECT_HELD_LEASES, with two rows
SELECT d.event_id, d.target_id, d.lease
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS lease FROM (VALUES (?, ?, ?), (?, ?, ?))) v
JOIN thorn_deliveries d
ON d.event_id = v.event_id AND d.target_id = v.target_id AND d.lease = v.lease;

-- ==== store/registry.rs

-- UPSERT_REGISTRY_ENTRIES, with one row
INSERT INTO thorn_registry (kind, name, detail, seen_at)
VALUES (?, ?, ?, ? + ?)
ON CONFLICT (kind, name) DO UPDATE SET detail = excluded.detail, seen_at = excluded.seen_at;

-- UPSERT_REGISTRY_ENTRIES, with two rows
INSERT INTO thorn_registry (kind, name, detail, seen_at)
VALUES (?, ?, ?, ? + ?), (?, ?, ?, ? + ?)
ON CONFLICT (kind, name) DO UPDATE SET detail = excluded.detail, seen_at = excluded.seen_at;

-- SELECT_REGISTRY_ENTRIES
SELECT name, detail, ? + ? - seen_at AS age FROM thorn_registry
WHERE kind = ?
AND name = ?
ORDER BY name;

-- DELETE_REGISTRY_ENTRY
DELETE FROM thorn_registry WHERE kind = ? AND name = ?;

-- ==== store/relay.rs

-- DELETE_RELAYED_EVENTS
DELETE FROM thorn_events WHERE uuid IN (?, ?) AND id IN (1, 2);

-- ==== store/requeue.rs

-- SELECT_EVENTS_TO_REPLAY
SELECT id, name, flags, tenant, source, series, subject, length(CAST(payload AS BLOB)) AS size
FROM thorn_events 
WHERE id IN (1, 2);

-- LOCK_DELIVERIES_TO_REPLAY
SELECT event_id, state, series_key FROM thorn_deliveries 
WHERE target_id = ? AND event_id IN (1, 2);

-- REQUEUE_DELIVERIES, with one row
UPDATE thorn_deliveries
SET state = v.state, due_at = v.due_at, place = v.place, failures = 0, success = NULL
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS state, column4 AS due_at, column5 AS place FROM (VALUES (?, ?, ?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- REQUEUE_DELIVERIES, with two rows
UPDATE thorn_deliveries
SET state = v.state, due_at = v.due_at, place = v.place, failures = 0, success = NULL
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS state, column4 AS due_at, column5 AS place FROM (VALUES (?, ?, ?, ?, ?), (?, ?, ?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- MAKE_RETRIES_DUE
UPDATE thorn_deliveries SET due_at = ?
WHERE target_id = ? AND event_id IN (1, 2)
AND state + 0 = 0 AND lease IS NULL AND due_at > ?;

-- ==== store/responsiveness.rs

-- DELETE_RESPONSIVENESS
DELETE FROM thorn_responsiveness WHERE target_id IN (1, 2);

-- INSERT_RESPONSIVENESS, with one row
INSERT INTO thorn_responsiveness (target_id, responsiveness)
VALUES (?, ?);

-- INSERT_RESPONSIVENESS, with two rows
INSERT INTO thorn_responsiveness (target_id, responsiveness)
VALUES (?, ?), (?, ?);

-- ==== store/revisions.rs

-- INSERT_REVISION
INSERT INTO thorn_revisions (revision, token) VALUES (?, ?);

-- SELECT_REVISION_TOKEN
SELECT token FROM thorn_revisions WHERE revision = ?;

-- PURGE_REVISIONS
DELETE FROM thorn_revisions WHERE revision < ?;

-- ==== store/save_subscription.rs

-- INSERT_SUBSCRIPTION
INSERT INTO thorn_subscriptions (id, revision, uuid, identity, tenant, owner, name, pattern,
fingerprint, enabled, paused, deleted, expires_at, spacing, options, secrets,
created_at, updated_at)
VALUES (?, ?, ?, ?, ?, ?, ?, ?,
?, ?, ?, ?, ?, ?, ?, ?,
?, ?);

-- UPDATE_SUBSCRIPTION
UPDATE thorn_subscriptions
SET revision = ?, uuid = ?, identity = ?, tenant = ?,
owner = ?, name = ?, pattern = ?, fingerprint = ?,
enabled = ?, paused = ?, deleted = ?, expires_at = ?,
spacing = ?, options = ?, secrets = ?, created_at = ?,
updated_at = ?
WHERE id = ?;

-- INSERT_TARGET
INSERT INTO thorn_targets (id, subscription_id, place, state, kind, label, address,
disabled, due_at, open_at, strikes, failing_since, held_until, paced_until, allowance)
VALUES (?, ?, ?, ?, ?, ?, ?, ?,
?, ?, ?, ?, ?, ?, ?);

-- UPDATE_TARGET
UPDATE thorn_targets
SET subscription_id = ?, place = ?, state = ?, kind = ?,
label = ?, address = ?, disabled = ?, due_at = ?,
open_at = ?, strikes = ?, failing_since = ?,
held_until = ?, paced_until = ?, allowance = ?
WHERE id = ?;

-- UPDATE_FINGERPRINTS, with one row
UPDATE thorn_subscriptions
SET fingerprint = v.fingerprint
FROM (SELECT column1 AS id, column2 AS fingerprint FROM (VALUES (?, ?))) v
WHERE thorn_subscriptions.id = v.id;

-- UPDATE_FINGERPRINTS, with two rows
UPDATE thorn_subscriptions
SET fingerprint = v.fingerprint
FROM (SELECT column1 AS id, column2 AS fingerprint FROM (VALUES (?, ?), (?, ?))) v
WHERE thorn_subscriptions.id = v.id;

-- DISABLE_SUBSCRIPTION
UPDATE thorn_subscriptions SET enabled = 0, revision = ?, updated_at = ?
WHERE id = ?;

-- REVISE_SUBSCRIPTION
UPDATE thorn_subscriptions SET revision = ? WHERE id = ?;

-- EXPIRE_SUBSCRIPTIONS, with one row
UPDATE thorn_subscriptions
SET expires_at = v.expires_at, revision = v.revision
FROM (SELECT column1 AS id, column2 AS expires_at, column3 AS revision FROM (VALUES (?, ?, ?))) v
WHERE thorn_subscriptions.id = v.id;

-- EXPIRE_SUBSCRIPTIONS, with two rows
UPDATE thorn_subscriptions
SET expires_at = v.expires_at, revision = v.revision
FROM (SELECT column1 AS id, column2 AS expires_at, column3 AS revision FROM (VALUES (?, ?, ?), (?, ?, ?))) v
WHERE thorn_subscriptions.id = v.id;

-- ==== store/sequence.rs

-- SELECT_COUNTERS, with one row
SELECT s.id, s.last_number
FROM (SELECT column1 AS digest FROM (VALUES (?))) v
JOIN thorn_series s ON s.id = v.digest;

-- SELECT_COUNTERS, with two rows
SELECT s.id, s.last_number
FROM (SELECT column1 AS digest FROM (VALUES (?), (?))) v
JOIN thorn_series s ON s.id = v.digest;

-- INSERT_COUNTERS, with one row
INSERT INTO thorn_series (id, last_number, used_at)
VALUES (?, ?, ?);

-- INSERT_COUNTERS, with two rows
INSERT INTO thorn_series (id, last_number, used_at)
VALUES (?, ?, ?), (?, ?, ?);

-- UPDATE_COUNTERS, with one row
UPDATE thorn_series
SET last_number = v.last_number, used_at = v.used_at
FROM (SELECT column1 AS digest, column2 AS last_number, column3 AS used_at FROM (VALUES (?, ?, ?))) v
WHERE thorn_series.id = v.digest;

-- UPDATE_COUNTERS, with two rows
UPDATE thorn_series
SET last_number = v.last_number, used_at = v.used_at
FROM (SELECT column1 AS digest, column2 AS last_number, column3 AS used_at FROM (VALUES (?, ?, ?), (?, ?, ?))) v
WHERE thorn_series.id = v.digest;

-- SELECT_SERIES_OF_EVENTS
SELECT tenant, source, series, subject, flags FROM thorn_events 
WHERE id IN (1, 2) AND sequence IS NOT NULL;

-- MARK_COUNTERS_USED, with one row
UPDATE thorn_series
SET used_at = v.used_at
FROM (SELECT column1 AS digest, column2 AS used_at FROM (VALUES (?, ?))) v
WHERE thorn_series.id = v.digest;

-- MARK_COUNTERS_USED, with two rows
UPDATE thorn_series
SET used_at = v.used_at
FROM (SELECT column1 AS digest, column2 AS used_at FROM (VALUES (?, ?), (?, ?))) v
WHERE thorn_series.id = v.digest;

-- DELETE_COUNTER
DELETE FROM thorn_series WHERE id = ?;

-- ==== store/series.rs

-- SELECT_LAST_PLACES, with one row
SELECT v.target_id, v.series_key, (
SELECT d.place FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
ORDER BY d.place DESC LIMIT 1
) AS place
FROM (SELECT column1 AS target_id, column2 AS series_key FROM (VALUES (?, ?))) v;

-- SELECT_LAST_PLACES, with two rows
SELECT v.target_id, v.series_key, (
SELECT d.place FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
ORDER BY d.place DESC LIMIT 1
) AS place
FROM (SELECT column1 AS target_id, column2 AS series_key FROM (VALUES (?, ?), (?, ?))) v;

-- SELECT_NEXT_IN_SERIES, with one row
SELECT v.target_id, (
SELECT d.event_id FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
ORDER BY d.place ASC LIMIT 1
) AS event_id
FROM (SELECT column1 AS target_id, column2 AS series_key FROM (VALUES (?, ?))) v;

-- SELECT_NEXT_IN_SERIES, with two rows
SELECT v.target_id, (
SELECT d.event_id FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
ORDER BY d.place ASC LIMIT 1
) AS event_id
FROM (SELECT column1 AS target_id, column2 AS series_key FROM (VALUES (?, ?), (?, ?))) v;

-- SELECT_ANY_WAITING, with one row
SELECT v.target_id, (
SELECT d.event_id FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.state = 1
ORDER BY d.due_at LIMIT 1
) AS event_id
FROM (SELECT column1 AS target_id FROM (VALUES (?))) v;

-- SELECT_ANY_WAITING, with two rows
SELECT v.target_id, (
SELECT d.event_id FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.state = 1
ORDER BY d.due_at LIMIT 1
) AS event_id
FROM (SELECT column1 AS target_id FROM (VALUES (?), (?))) v;

-- MAKE_DELIVERIES_READY, with one row
UPDATE thorn_deliveries
SET state = 0, due_at = v.due_at
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS due_at FROM (VALUES (?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- MAKE_DELIVERIES_READY, with two rows
UPDATE thorn_deliveries
SET state = 0, due_at = v.due_at
FROM (SELECT column1 AS event_id, column2 AS target_id, column3 AS due_at FROM (VALUES (?, ?, ?), (?, ?, ?))) v
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- ==== store/statistics.rs

-- COUNT_PENDING_DELIVERIES
SELECT count(*) FROM thorn_subscriptions s
CROSS JOIN thorn_targets t ON t.subscription_id = s.id
CROSS JOIN thorn_deliveries d INDEXED BY thorn_deliveries_queue ON d.target_id = t.id
WHERE t.state <> 3 AND d.state IN (0, 1)
AND s.tenant = ?
AND s.owner = ?;

-- SELECT_OLDEST_DUE
SELECT min(CASE WHEN t.held_until > t.due_at THEN t.held_until ELSE t.due_at END)
FROM thorn_subscriptions s
CROSS JOIN thorn_targets t ON t.subscription_id = s.id
WHERE t.state = 0 AND t.due_at <= ? AND t.held_until <= ?
AND s.tenant = ?
AND s.owner = ?;

-- COUNT_NEW_EVENTS
SELECT count(*) AS total, min(created_at) AS oldest FROM thorn_events WHERE fanned_out = 0;

-- COUNT_SAVED_CHANGES
SELECT count(*) AS total, min(created_at) AS oldest FROM thorn_changes WHERE error IS NULL;

-- COUNT_PARKED_CHANGES
SELECT count(*) FROM thorn_changes WHERE error IS NOT NULL;

-- COUNT_FINISHED_BY_PERIOD
SELECT d.due_at - d.due_at % ? AS period_start, d.state, count(*) AS total
FROM thorn_subscriptions s
CROSS JOIN thorn_targets t ON t.subscription_id = s.id
CROSS JOIN thorn_deliveries d INDEXED BY thorn_deliveries_queue ON d.target_id = t.id
WHERE t.state <> 3 AND d.state IN (2, 3) AND d.due_at >= ?
AND s.tenant = ?
AND s.owner = ?
AND s.id = ?
GROUP BY 1, 2;

-- COUNT_BY_ATTEMPTS
SELECT attempts, count(*) AS total FROM thorn_deliveries INDEXED BY thorn_deliveries_queue
WHERE target_id IN (1, 2) AND state IN (1, 2)
AND due_at >= ?
GROUP BY attempts;

-- SELECT_LATEST_SUCCESSES
SELECT * FROM (
SELECT due_at, success FROM thorn_deliveries INDEXED BY thorn_deliveries_queue
WHERE target_id = ? AND state = 2 AND due_at >= ? AND due_at < ?
ORDER BY due_at DESC
LIMIT 25
) latest;

-- ==== store/subscriptions.rs

-- SELECT_SUBSCRIPTIONS_BY_ID
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE id IN (1, 2);

-- SELECT_SUBSCRIPTION_BY_UUID
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE uuid = ?;

-- SELECT_SUBSCRIPTION_BY_IDENTITY
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE identity = ?;

-- SELECT_SUBSCRIPTIONS_BY_FINGERPRINT
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions INDEXED BY thorn_subscriptions_fingerprint
WHERE fingerprint >= ? AND fingerprint <= ?;

-- SELECT_SUBSCRIPTIONS
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE deleted + 0 = 0 AND tenant <> ?
AND uuid = ?
AND tenant = ?
AND owner = ?
AND name = ?
AND id > (SELECT s.id FROM thorn_subscriptions s WHERE s.uuid = ?)
ORDER BY id
LIMIT ?;

-- SELECT_HANDLER_SUBSCRIPTIONS
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE deleted = 0 AND tenant = ?;

-- SELECT_NEXT_REVISIONS
SELECT revision FROM thorn_subscriptions
WHERE revision > ?
ORDER BY revision
LIMIT 900;

-- SELECT_CHANGED_SUBSCRIPTIONS
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE revision > ? AND revision <= ?;

-- SELECT_TARGETS_OF_SUBSCRIPTIONS
SELECT id, subscription_id, state, kind, label, address, disabled, due_at, open_at,
strikes, failing_since, held_until, paced_until, allowance
FROM thorn_targets INDEXED BY thorn_targets_subscription
WHERE subscription_id IN (1, 2)
ORDER BY place;

-- ==== store/successors.rs

-- SELECT_SUCCESSOR
SELECT * FROM (
SELECT event_id, target_id, series_key, place, due_at, attempts, failures, size
FROM thorn_deliveries INDEXED BY thorn_deliveries_series
WHERE target_id = ? AND series_key = ? AND place > ?
ORDER BY place
LIMIT 1
) successor;

-- ==== store/survey.rs

-- SELECT_NEXT_OPENING
SELECT ? + ? AS now, (
SELECT open_at FROM thorn_targets INDEXED BY thorn_targets_open
WHERE state = 0 AND open_at > ? AND kind IN (?, ?)
ORDER BY open_at LIMIT 1
) AS open_at;

-- SELECT_OPEN_TARGETS
SELECT t.id, t.kind, t.open_at, s.tenant, s.owner, r.responsiveness
FROM thorn_targets t INDEXED BY thorn_targets_open
CROSS JOIN thorn_subscriptions s ON s.id = t.subscription_id
LEFT JOIN thorn_responsiveness r ON r.target_id = t.id
WHERE t.state = 0 AND t.open_at > ? AND t.open_at <= ?
AND t.kind IN (?, ?)
ORDER BY t.open_at
LIMIT ?;

-- SELECT_ANY_RATE_LIMITED
SELECT id FROM thorn_targets INDEXED BY thorn_targets_open
WHERE state = 0 AND open_at > ? AND kind IN (?, ?)
AND due_at <= ? AND held_until <= ? AND paced_until > ?
LIMIT 1;

-- ==== store/targets.rs

-- LOCK_TARGETS
SELECT id, subscription_id, state, kind, label, address, disabled, due_at, open_at,
strikes, failing_since, held_until, paced_until, allowance, ? + ? AS now
FROM thorn_targets
WHERE id IN (1, 2)
ORDER BY id;

-- SELECT_FIRST_DUE, with one row
SELECT v.id, (
SELECT d.due_at FROM thorn_deliveries d
WHERE d.target_id = v.id AND d.state = 0 AND d.due_at >= v.due_at
ORDER BY d.due_at LIMIT 1
) AS due_at
FROM (SELECT column1 AS id, column2 AS due_at FROM (VALUES (?, ?))) v;

-- SELECT_FIRST_DUE, with two rows
SELECT v.id, (
SELECT d.due_at FROM thorn_deliveries d
WHERE d.target_id = v.id AND d.state = 0 AND d.due_at >= v.due_at
ORDER BY d.due_at LIMIT 1
) AS due_at
FROM (SELECT column1 AS id, column2 AS due_at FROM (VALUES (?, ?), (?, ?))) v;

-- UPDATE_TARGET_SCHEDULES, with one row
UPDATE thorn_targets
SET state = v.state, disabled = v.disabled, due_at = v.due_at, open_at = v.open_at,
strikes = v.strikes, failing_since = v.failing_since, held_until = v.held_until,
paced_until = v.paced_until, allowance = v.allowance
FROM (SELECT column1 AS id, column2 AS state, column3 AS disabled, column4 AS due_at, column5 AS open_at, column6 AS strikes, column7 AS failing_since, column8 AS held_until, column9 AS paced_until, column10 AS allowance FROM (VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?))) v
WHERE thorn_targets.id = v.id;

-- UPDATE_TARGET_SCHEDULES, with two rows
UPDATE thorn_targets
SET state = v.state, disabled = v.disabled, due_at = v.due_at, open_at = v.open_at,
strikes = v.strikes, failing_since = v.failing_since, held_until = v.held_until,
paced_until = v.paced_until, allowance = v.allowance
FROM (SELECT column1 AS id, column2 AS state, column3 AS disabled, column4 AS due_at, column5 AS open_at, column6 AS strikes, column7 AS failing_since, column8 AS held_until, column9 AS paced_until, column10 AS allowance FROM (VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?), (?, ?, ?, ?, ?, ?, ?, ?, ?, ?))) v
WHERE thorn_targets.id = v.id;

-- ==== store/tenant_events.rs

-- SELECT_WINDOW_OF_EVENTS
SELECT e.id FROM thorn_events e INDEXED BY thorn_events_tenant
WHERE e.fanned_out = ? AND e.tenant = ? AND e.id > ?
ORDER BY e.id
LIMIT 2000;

-- ==== store/tokens.rs

-- INSERT_TOKEN
INSERT INTO thorn_expiring_tokens (token_digest, caller, created_at, expires_at)
VALUES (?, ?, ?, ?);

-- SELECT_UNEXPIRED_TOKENS
SELECT token_digest, caller, ? + ? - created_at AS age, expires_at FROM thorn_expiring_tokens
WHERE expires_at > ? + ?
AND token_digest = ?
ORDER BY created_at;

-- SELECT_EXPIRED_TOKENS
SELECT token_digest FROM thorn_expiring_tokens WHERE expires_at <= ?
ORDER BY expires_at
LIMIT 4;

-- DELETE_TOKEN
DELETE FROM thorn_expiring_tokens WHERE token_digest = ?;

-- ==== store/versions.rs

-- INSERT_VERSIONS, with one row
INSERT INTO thorn_subscription_versions (subscription_id, first_revision, last_revision,
expires_at, enabled, pattern, options, disabled_targets)
VALUES (?, ?, ?, ?, ?, ?, ?, ?);

-- INSERT_VERSIONS, with two rows
INSERT INTO thorn_subscription_versions (subscription_id, first_revision, last_revision,
expires_at, enabled, pattern, options, disabled_targets)
VALUES (?, ?, ?, ?, ?, ?, ?, ?), (?, ?, ?, ?, ?, ?, ?, ?);

-- SELECT_VERSIONS
SELECT subscription_id, first_revision, last_revision,
expires_at, enabled, pattern, options, disabled_targets
FROM thorn_subscription_versions
WHERE subscription_id IN (1, 2);

-- EXPIRE_VERSIONS, with one row
UPDATE thorn_subscription_versions
SET expires_at = v.expires_at
FROM (SELECT column1 AS subscription_id, column2 AS first_revision, column3 AS expires_at FROM (VALUES (?, ?, ?))) v
WHERE thorn_subscription_versions.subscription_id = v.subscription_id
AND thorn_subscription_versions.first_revision = v.first_revision;

-- EXPIRE_VERSIONS, with two rows
UPDATE thorn_subscription_versions
SET expires_at = v.expires_at
FROM (SELECT column1 AS subscription_id, column2 AS first_revision, column3 AS expires_at FROM (VALUES (?, ?, ?), (?, ?, ?))) v
WHERE thorn_subscription_versions.subscription_id = v.subscription_id
AND thorn_subscription_versions.first_revision = v.first_revision;

-- SELECT_UNUSED_VERSIONS
SELECT subscription_id, first_revision FROM thorn_subscription_versions v
WHERE (
SELECT 1 FROM thorn_pins p INDEXED BY thorn_pins_revision
WHERE p.revision >= v.first_revision AND p.revision <= v.last_revision
LIMIT 1
) IS NULL
LIMIT 100;

-- DELETE_VERSION
DELETE FROM thorn_subscription_versions
WHERE subscription_id = ? AND first_revision = ?;

-- ==== on joining a transaction of Diesel's

DELETE FROM thorn_meta WHERE 0;

-- ==== trigger capture

-- SET_CONTEXT
UPDATE thorn_meta SET context = ?;

-- insert_script
INSERT INTO thorn_registry (kind, name, detail, seen_at) VALUES ('trigger', 'articles', '"articles"', 0);

-- delete_script
DELETE FROM thorn_registry WHERE kind = 'trigger' AND name = 'articles';

-- install_script, for a table with two columns, of which the model reads the first
DROP TRIGGER IF EXISTS thorn_capture_articles_insert;
DROP TRIGGER IF EXISTS thorn_capture_articles_update;
DROP TRIGGER IF EXISTS thorn_capture_articles_delete;
CREATE TRIGGER thorn_capture_articles_insert AFTER insert ON `articles`
WHEN (SELECT context FROM thorn_meta) IS NOT 'muted' BEGIN
    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    SELECT 'articles', 0, CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000,
        (SELECT context FROM thorn_meta),
        '{' || '"columns":[["id","integer"],["title","text"]],"statement":"'
        || strftime('%s%f', 'now') || ' ' || (total_changes() - (SELECT coalesce(max(id), 0) FROM thorn_changes)) || '"}',
        NULL,
        (CASE typeof(new.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`id` WHEN 'real' THEN 'r' || printf('%!.20e', new.`id`) WHEN 'text' THEN 't' || hex(new.`id`) ELSE 'b' || hex(new.`id`) END
        || ',' || CASE WHEN length(substr(new.`title`, 1, 257)) > 256 THEN 'u' ELSE CASE typeof(new.`title`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`title` WHEN 'real' THEN 'r' || printf('%!.20e', new.`title`) WHEN 'text' THEN 't' || hex(new.`title`) ELSE 'b' || hex(new.`title`) END END);
END;
CREATE TRIGGER thorn_capture_articles_update AFTER update ON `articles`
WHEN (SELECT context FROM thorn_meta) IS NOT 'muted' BEGIN
    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    SELECT 'articles', 1, CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000,
        (SELECT context FROM thorn_meta),
        '{' || '"columns":[["id","integer"],["title","text"]],"statement":"'
        || strftime('%s%f', 'now') || ' ' || (total_changes() - (SELECT coalesce(max(id), 0) FROM thorn_changes)) || '"}',
        (CASE typeof(old.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`id` WHEN 'real' THEN 'r' || printf('%!.20e', old.`id`) WHEN 'text' THEN 't' || hex(old.`id`) ELSE 'b' || hex(old.`id`) END
        || ',' || CASE WHEN length(substr(old.`title`, 1, 257)) > 256 THEN 'u' ELSE CASE typeof(old.`title`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`title` WHEN 'real' THEN 'r' || printf('%!.20e', old.`title`) WHEN 'text' THEN 't' || hex(old.`title`) ELSE 'b' || hex(old.`title`) END END),
        (CASE typeof(new.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`id` WHEN 'real' THEN 'r' || printf('%!.20e', new.`id`) WHEN 'text' THEN 't' || hex(new.`id`) ELSE 'b' || hex(new.`id`) END
        || ',' || CASE WHEN length(substr(new.`title`, 1, 257)) > 256 THEN 'u' ELSE CASE typeof(new.`title`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`title` WHEN 'real' THEN 'r' || printf('%!.20e', new.`title`) WHEN 'text' THEN 't' || hex(new.`title`) ELSE 'b' || hex(new.`title`) END END);
END;
CREATE TRIGGER thorn_capture_articles_delete AFTER delete ON `articles`
WHEN (SELECT context FROM thorn_meta) IS NOT 'muted' BEGIN
    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    SELECT 'articles', 2, CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000,
        (SELECT context FROM thorn_meta),
        '{' || '"columns":[["id","integer"],["title","text"]],"statement":"'
        || strftime('%s%f', 'now') || ' ' || (total_changes() - (SELECT coalesce(max(id), 0) FROM thorn_changes)) || '"}',
        (CASE typeof(old.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`id` WHEN 'real' THEN 'r' || printf('%!.20e', old.`id`) WHEN 'text' THEN 't' || hex(old.`id`) ELSE 'b' || hex(old.`id`) END
        || ',' || CASE WHEN length(substr(old.`title`, 1, 257)) > 256 THEN 'u' ELSE CASE typeof(old.`title`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`title` WHEN 'real' THEN 'r' || printf('%!.20e', old.`title`) WHEN 'text' THEN 't' || hex(old.`title`) ELSE 'b' || hex(old.`title`) END END),
        NULL;
END;
