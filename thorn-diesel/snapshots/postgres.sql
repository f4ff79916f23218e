-- Thorn's statements as PostgreSQL gets them. A test writes this file.
-- Every optional condition is shown, and each list has two values.

-- ==== store/attempts.rs

-- INSERT_ATTEMPTS, with one row
INSERT INTO thorn_attempts
(event_id, target_id, number, started_at, duration, target, status, error, response)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9);

-- INSERT_ATTEMPTS, with two rows
INSERT INTO thorn_attempts
(event_id, target_id, number, started_at, duration, target, status, error, response)
SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9) v(event_id, target_id, number, started_at, duration, target, status, error, response);

-- SELECT_ATTEMPTS
SELECT number, started_at, duration, target, status, error, response
FROM thorn_attempts
WHERE event_id = $1 AND target_id = $2
ORDER BY number;

-- SELECT_SUCCESS
SELECT success, attempts FROM thorn_deliveries
WHERE event_id = $1 AND target_id = $2;

-- ==== store/breakers.rs

-- SELECT_FAILURES
SELECT target_id, failed_at, event_id FROM thorn_failures WHERE target_id = ANY($1);

-- DELETE_FAILURES
DELETE FROM thorn_failures WHERE target_id = ANY($1);

-- INSERT_FAILURES, with one row
INSERT INTO thorn_failures (target_id, failed_at, event_id)
VALUES ($1, $2, $3);

-- INSERT_FAILURES, with two rows
INSERT INTO thorn_failures (target_id, failed_at, event_id)
SELECT * FROM unnest($1, $2, $3) v(target_id, failed_at, event_id);

-- ==== store/cancel.rs

-- SELECT_PENDING_DELIVERIES, with one row
SELECT d.event_id, d.target_id, d.state, d.series_key
FROM (VALUES ($1, $2)) v(event_id, target_id)
JOIN thorn_deliveries d /* index PRIMARY */
ON d.event_id = v.event_id AND d.target_id = v.target_id
WHERE d.state + 0 IN (0, 1);

-- SELECT_PENDING_DELIVERIES, with two rows
SELECT d.event_id, d.target_id, d.state, d.series_key
FROM unnest($1, $2) v(event_id, target_id)
JOIN thorn_deliveries d /* index PRIMARY */
ON d.event_id = v.event_id AND d.target_id = v.target_id
WHERE d.state + 0 IN (0, 1);

-- COUNT_LIVE_LEASES
SELECT count(*) FROM thorn_deliveries
WHERE event_id = $1 AND target_id = $2
AND lease IS NOT NULL AND due_at > (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $3;

-- CANCEL_DELIVERIES, with one row
UPDATE thorn_deliveries
SET state = 4, due_at = v.cancelled_at, place = NULL, lease = NULL
FROM (VALUES ($1, $2, $3)) v(event_id, target_id, cancelled_at)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- CANCEL_DELIVERIES, with two rows
UPDATE thorn_deliveries
SET state = 4, due_at = v.cancelled_at, place = NULL, lease = NULL
FROM unnest($1, $2, $3) v(event_id, target_id, cancelled_at)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- ==== store/changes.rs

-- INSERT_EVENTS_BEHIND_CHANGES, with one row
INSERT INTO thorn_changes (resource, action, new_row, created_at)
VALUES ($1, $2, $3, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $4);

-- INSERT_EVENTS_BEHIND_CHANGES, with two rows
INSERT INTO thorn_changes (resource, action, new_row, created_at)
SELECT *, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 FROM unnest($2, $3, $4) v(resource, action, new_row);

-- SELECT_ANY_CHANGE
SELECT id FROM thorn_changes
WHERE error IS NULL AND resource IN ($1, $2)
ORDER BY id
LIMIT 1;

-- SELECT_TIME_OF_FIRST_CHANGE
SELECT created_at FROM thorn_changes WHERE error IS NULL ORDER BY id LIMIT 1;

-- SELECT_CHANGE_SIZES
SELECT coalesce(octet_length(old_row), 0) + coalesce(octet_length(new_row), 0)
FROM thorn_changes
WHERE error IS NULL AND resource IN ($1, $2)
ORDER BY id
LIMIT 500;

-- SELECT_CHANGES
SELECT id, resource, action, columns, old_row, new_row, context, created_at
FROM thorn_changes
WHERE error IS NULL AND resource IN ($1, $2)
ORDER BY id
LIMIT $3;

-- SELECT_LAST_CHANGE_FOR_WRITER
SELECT coalesce(max(id), 0) FROM thorn_changes;

-- SELECT_OWN_CHANGES
SELECT id, resource, action, columns, old_row, new_row, context, created_at
FROM thorn_changes /* index PRIMARY */
WHERE id > $1 AND context LIKE $2 AND resource IN ($3, $4)
ORDER BY id
LIMIT 500;

-- LOCK_CHANGES
SELECT id, resource, action, columns, old_row, new_row, context, created_at
FROM thorn_changes /* index PRIMARY */
WHERE id = ANY($1) AND error IS NULL
ORDER BY id
FOR UPDATE;

-- DELETE_CHANGES
DELETE FROM thorn_changes WHERE id = ANY($1);

-- SELECT_SIZES_OF_PAGE
SELECT coalesce(octet_length(old_row), 0) + coalesce(octet_length(new_row), 0)
FROM thorn_changes
WHERE id > $1 AND resource = $2
ORDER BY id
LIMIT 500;

-- SELECT_PAGE_OF_CHANGES
SELECT id, resource, action, columns, old_row, new_row, context, created_at
FROM thorn_changes
WHERE id > $1 AND resource = $2
ORDER BY id
LIMIT $3;

-- REPLACE_SAVED_ROWS
UPDATE thorn_changes SET columns = $1, old_row = $2, new_row = $3, error = NULL
WHERE id = $4 AND columns = $5;

-- UNPARK_RESOURCE
UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL AND resource = $1;

-- PARK_RESOURCE
UPDATE thorn_changes SET error = $1 WHERE error IS NULL AND resource = $2;

-- RENAME_RESOURCE
UPDATE thorn_changes SET resource = $1 WHERE resource = $2;

-- PARK_CHANGE
UPDATE thorn_changes SET error = $1 WHERE id = $2;

-- SELECT_PARKED_CHANGES
SELECT id, resource, error, created_at FROM thorn_changes
WHERE error IS NOT NULL
AND id > $1
ORDER BY id
LIMIT $2;

-- UNPARK_CHANGES
UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL;

-- UNPARK_CHANGE
UPDATE thorn_changes SET error = NULL WHERE error IS NOT NULL AND id = $1;

-- DELETE_PARKED_CHANGES
DELETE FROM thorn_changes WHERE error IS NOT NULL;

-- DELETE_PARKED_CHANGE
DELETE FROM thorn_changes WHERE error IS NOT NULL AND id = $1;

-- ==== store/claim.rs

-- LEASE_DELIVERIES, with one row
UPDATE thorn_deliveries
SET state = 0, lease = v.lease, due_at = v.lease_end
FROM (VALUES ($1, $2, $3, $4)) v(event_id, target_id, lease, lease_end)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- LEASE_DELIVERIES, with two rows
UPDATE thorn_deliveries
SET state = 0, lease = v.lease, due_at = v.lease_end
FROM unnest($1, $2, $3, $4) v(event_id, target_id, lease, lease_end)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- RENEW_LEASES, with one row
UPDATE thorn_deliveries
SET due_at = v.lease_end
FROM (VALUES ($1, $2, $3, $4)) v(event_id, target_id, lease, lease_end)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
AND thorn_deliveries.lease = v.lease;

-- RENEW_LEASES, with two rows
UPDATE thorn_deliveries
SET due_at = v.lease_end
FROM unnest($1, $2, $3, $4) v(event_id, target_id, lease, lease_end)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
AND thorn_deliveries.lease = v.lease;

-- ==== store/connection.rs

-- SELECT_NOW
SELECT (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1;

-- ==== store/conversion.rs

-- SELECT_LATER_EVENTS
SELECT id, uuid FROM thorn_events /* index PRIMARY */ WHERE id > $1 ORDER BY id;

-- ==== store/delivery_search.rs

-- SELECT_DELIVERIES_IN_STATE
SELECT d.event_id, d.lease FROM thorn_deliveries d /* index thorn_deliveries_queue */
WHERE d.target_id = $1 AND d.state = ANY($2) AND d.event_id + 0 > $3
AND d.due_at >= $4
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) < $5
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) = $6
ORDER BY d.event_id + 0
LIMIT 100000;

-- ==== store/due.rs

-- SELECT_DUE_DELIVERIES
SELECT * FROM (
SELECT event_id, target_id, series_key, place, due_at, attempts, failures, size
FROM thorn_deliveries /* index thorn_deliveries_queue */
WHERE target_id = $1 AND state = 0
AND due_at >= $2 AND due_at <= $3
ORDER BY due_at
LIMIT $4
) due;

-- SELECT_NEWEST_DELIVERIES
SELECT * FROM (
SELECT * FROM (
SELECT event_id, target_id, series_key, place, due_at, attempts, failures, size
FROM thorn_deliveries /* index thorn_deliveries_queue */
WHERE target_id = $1 AND state = 0
AND due_at >= $2 AND due_at <= $3
ORDER BY due_at DESC
LIMIT 200
) latest
ORDER BY failures, event_id DESC
LIMIT 2
) newest;

-- ==== store/erase.rs

-- SELECT_LOGGED_EVENTS_OF_SUBJECT
SELECT e.id FROM thorn_events e /* index thorn_events_subject */
WHERE e.fanned_out = 1 AND e.subject = $1 AND e.tenant = $2 AND e.id + 0 > $3
AND left(e.subject, 200) = left($4, 200) -- PostgreSQL only
ORDER BY e.id + 0
LIMIT 5000;

-- SELECT_EVENTS_TO_ERASE
SELECT id, flags FROM thorn_events /* index PRIMARY */
WHERE id = ANY($1)
AND subject = $2
AND sender = $3
ORDER BY id;

-- ERASE_EVENTS
UPDATE thorn_events SET payload = 'null', extra = NULL, flags = flags | 256
WHERE id = ANY($1) AND flags & 256 = 0;

-- SELECT_DELIVERIES_TO_ERASE
SELECT event_id, target_id FROM thorn_deliveries /* index PRIMARY */
WHERE event_id = ANY($1) AND event_id >= $2
AND (event_id > $3 OR target_id > $4)
ORDER BY event_id, target_id
LIMIT 500;

-- COUNT_DELIVERIES_TO_CANCEL
SELECT count(*) FROM thorn_deliveries /* index PRIMARY */
WHERE event_id = ANY($1) AND state IN (0, 1);

-- SELECT_SUCCESSES, with one row
SELECT d.event_id, d.target_id, d.success
FROM (VALUES ($1, $2)) v(event_id, target_id)
JOIN thorn_deliveries d /* index PRIMARY */
ON d.event_id = v.event_id AND d.target_id = v.target_id
WHERE d.success IS NOT NULL;

-- SELECT_SUCCESSES, with two rows
SELECT d.event_id, d.target_id, d.success
FROM unnest($1, $2) v(event_id, target_id)
JOIN thorn_deliveries d /* index PRIMARY */
ON d.event_id = v.event_id AND d.target_id = v.target_id
WHERE d.success IS NOT NULL;

-- REPLACE_SUCCESSES, with one row
UPDATE thorn_deliveries
SET success = v.success
FROM (VALUES ($1, $2, $3)) v(event_id, target_id, success)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- REPLACE_SUCCESSES, with two rows
UPDATE thorn_deliveries
SET success = v.success
FROM unnest($1, $2, $3) v(event_id, target_id, success)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- ERASE_ANSWERS, with one row
UPDATE thorn_attempts
SET response = NULL, error = CASE WHEN thorn_attempts.error IS NOT NULL THEN 'erased' END
FROM (VALUES ($1, $2)) v(event_id, target_id)
WHERE thorn_attempts.event_id = v.event_id AND thorn_attempts.target_id = v.target_id;

-- ERASE_ANSWERS, with two rows
UPDATE thorn_attempts
SET response = NULL, error = CASE WHEN thorn_attempts.error IS NOT NULL THEN 'erased' END
FROM unnest($1, $2) v(event_id, target_id)
WHERE thorn_attempts.event_id = v.event_id AND thorn_attempts.target_id = v.target_id;

-- COUNT_UNCONVERTED_CHANGES
SELECT count(*) FROM thorn_changes;

-- ==== store/event_types.rs

-- SELECT_EVENT_TYPES
SELECT name, by_operator, visibility, definition FROM thorn_event_types
WHERE name IS NOT NULL
AND name = $1;

-- SELECT_INTERNAL_TYPES
SELECT name FROM thorn_event_types WHERE visibility <> 0;

-- SELECT_WITHDRAWING_TYPES
SELECT DISTINCT name FROM thorn_event_types WHERE visibility = 1;

-- INSERT_EVENT_TYPE
INSERT INTO thorn_event_types (name, by_operator, visibility, definition)
VALUES ($1, $2, $3, $4);

-- MARK_TYPE_WITHDRAWN
UPDATE thorn_event_types SET visibility = 2
WHERE name = $1 AND visibility = 1;

-- DELETE_EVENT_TYPE
DELETE FROM thorn_event_types
WHERE name = $1
AND by_operator = $2;

-- SELECT_TARGETS_OF_OWNERS
SELECT t.id FROM thorn_targets t /* index PRIMARY */
JOIN thorn_subscriptions s ON s.id = t.subscription_id
WHERE t.id > $1 AND t.state <> 3 AND s.owner IS NOT NULL
ORDER BY t.id
LIMIT 500;

-- ==== store/events.rs

-- INSERT_EVENTS, with one row
INSERT INTO thorn_events
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $11);

-- INSERT_EVENTS, with two rows
INSERT INTO thorn_events
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
SELECT *, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 FROM unnest($2, $3, $4, $5, $6, $7, $8, $9, $10, $11) v(flags, uuid, name, tenant, sender, source, subject, series, extra, payload);

-- INSERT_EVENTS_ONCE, with one row
INSERT INTO thorn_events
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $11)
ON CONFLICT (uuid) WHERE flags & 32 <> 0 DO NOTHING;

-- INSERT_EVENTS_ONCE, with two rows
INSERT INTO thorn_events
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
SELECT *, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 FROM unnest($2, $3, $4, $5, $6, $7, $8, $9, $10, $11) v(flags, uuid, name, tenant, sender, source, subject, series, extra, payload)
ON CONFLICT (uuid) WHERE flags & 32 <> 0 DO NOTHING;

-- INSERT_DATED_EVENTS, with one row
INSERT INTO thorn_events
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11);

-- INSERT_DATED_EVENTS, with two rows
INSERT INTO thorn_events
(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at)
SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10, $11) v(flags, uuid, name, tenant, sender, source, subject, series, extra, payload, created_at);

-- ADD_EVENT_FLAG
UPDATE thorn_events SET flags = flags | $1 WHERE id = ANY($2);

-- SELECT_EVENTS_BY_ID
SELECT id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
extra, payload
FROM thorn_events
WHERE id = ANY($1);

-- SELECT_EVENT_BY_UUID
SELECT id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
extra, payload
FROM thorn_events
WHERE fanned_out = 1 AND uuid = $1;

-- ==== store/fan_out.rs

-- MARK_EVENTS_FANNED_OUT
UPDATE thorn_events SET fanned_out = 1 WHERE id = ANY($1);

-- MARK_NUMBERED_EVENTS_FANNED_OUT, with one row
UPDATE thorn_events
SET fanned_out = 1, sequence = v.sequence
FROM (VALUES ($1, $2)) v(id, sequence)
WHERE thorn_events.id = v.id;

-- MARK_NUMBERED_EVENTS_FANNED_OUT, with two rows
UPDATE thorn_events
SET fanned_out = 1, sequence = v.sequence
FROM unnest($1, $2) v(id, sequence)
WHERE thorn_events.id = v.id;

-- INSERT_DELIVERIES, with one row
INSERT INTO thorn_deliveries
(event_id, target_id, state, due_at, series_key, place, size)
VALUES ($1, $2, $3, $4, $5, $6, $7);

-- INSERT_DELIVERIES, with two rows
INSERT INTO thorn_deliveries
(event_id, target_id, state, due_at, series_key, place, size)
SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7) v(event_id, target_id, state, due_at, series_key, place, size);

-- ==== store/handover.rs

-- HAND_OVER_LEASE
WITH target AS (
SELECT id, subscription_id, state, kind, label, address, disabled, due_at, open_at,
strikes, failing_since, held_until, paced_until, allowance, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 AS now FROM thorn_targets
WHERE id = $2
FOR UPDATE
), subscription AS (
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at FROM thorn_subscriptions
WHERE spacing = 0 AND id = (
SELECT subscription_id FROM target
WHERE state = 0 AND address = $3
AND due_at > now AND due_at <= now + $4
AND strikes = 0 AND failing_since IS NULL AND allowance IS NULL
AND held_until <= now AND paced_until <= now
)
), successor AS (
SELECT event_id FROM thorn_deliveries
WHERE target_id = $5 AND series_key = $6 AND place = $7
AND state + 0 = 1 AND EXISTS (SELECT FROM subscription)
FOR UPDATE
), finished AS (
UPDATE thorn_deliveries
SET state = 2, due_at = (SELECT now FROM target), lease = NULL, place = NULL,
attempts = $8, failures = $9, success = $10
WHERE event_id = $11 AND target_id = $12 AND lease = $13
AND EXISTS (SELECT FROM successor)
RETURNING event_id
), leased AS (
UPDATE thorn_deliveries
SET state = 0, due_at = (SELECT now FROM target) + $14, lease = $15
WHERE event_id = (SELECT event_id FROM successor) AND target_id = $16
AND EXISTS (SELECT FROM finished)
RETURNING event_id, target_id, series_key, place, due_at, attempts, failures, size
)
SELECT leased.*, 0 AS target, target.*, 0 AS subscription, subscription.*, 0 AS event,
e.id, e.uuid, e.name, e.tenant, e.sender, e.source, e.subject, e.series, e.sequence,
e.flags, e.created_at, e.extra, e.payload
FROM leased
CROSS JOIN target
CROSS JOIN subscription
LEFT JOIN thorn_events e ON e.id = leased.event_id AND leased.size <= 4096;

-- ==== store/id_sequences.rs

-- TRY_NEXT_CHANGE_ID
INSERT INTO thorn_changes (created_at, action, resource) VALUES (0, 0, '')
ON CONFLICT DO NOTHING
RETURNING id;

-- TRY_NEXT_EVENT_ID
INSERT INTO thorn_events (created_at, flags, uuid, name, tenant, source, payload)
VALUES (0, 0, '', '', '', '', '')
ON CONFLICT DO NOTHING
RETURNING id;

-- SELECT_LAST_PINNED_ID
SELECT max(last_id) FROM thorn_pins WHERE source = $1;

-- ==== store/log.rs

-- SELECT_DELIVERY_KEYS
SELECT e.uuid AS event_uuid, d.event_id, d.target_id
FROM thorn_events e
JOIN thorn_deliveries d ON d.event_id = e.id
WHERE e.fanned_out = 1 AND e.uuid >= $1 AND e.uuid <= $2;

-- SELECT_DELIVERIES
SELECT (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 AS now, d.event_id, d.target_id, d.state, d.due_at, d.lease, d.attempts, d.success,
e.uuid AS event_uuid, e.name AS event_name, e.subject, e.tenant, e.flags, e.created_at,
t.state AS target_state, t.strikes, t.held_until, t.paced_until, t.label, t.disabled,
s.uuid AS subscription_uuid, s.owner, s.spacing,
a.status AS last_status, a.error AS last_error
FROM thorn_deliveries d /* index PRIMARY */
JOIN thorn_events e /* index PRIMARY */ ON e.id = d.event_id
JOIN thorn_targets t /* index PRIMARY */ ON t.id = d.target_id
JOIN thorn_subscriptions s /* index PRIMARY */ ON s.id = t.subscription_id
LEFT JOIN thorn_attempts a /* index PRIMARY */
ON a.event_id = d.event_id AND a.target_id = d.target_id AND a.number = d.attempts
WHERE (t.state <> 3 OR d.state IN (2, 3, 4))
AND e.tenant = $2
AND e.name = $3
AND e.name LIKE $4
AND e.subject = $5
AND e.created_at >= $6
AND e.created_at < $7
AND d.state = ANY($8)
AND d.event_id = ANY($9)
AND d.target_id = ANY($10)
AND d.event_id <= $11
AND (d.event_id < $12 OR d.target_id < $13)
ORDER BY d.event_id DESC, d.target_id DESC
LIMIT $14;

-- ==== store/log_search.rs

-- SELECT_TARGETS_IN_SCOPE
SELECT t.id FROM thorn_subscriptions s /* in this order */
JOIN thorn_targets t ON t.subscription_id = s.id
WHERE s.id IS NOT NULL
AND s.uuid = $1
AND s.tenant = $2 AND s.owner = $3
AND s.owner = $4;

-- SELECT_EVENT_ID
SELECT id FROM thorn_events WHERE fanned_out = 1 AND uuid = $1;

-- SELECT_EVENTS_OF_SUBJECT
SELECT e.id FROM thorn_events e /* index thorn_events_subject */
WHERE e.fanned_out = 1 AND e.subject = $1
AND left(e.subject, 200) = left($2, 200) -- PostgreSQL only
AND e.tenant = $3
AND e.id + 0 <= $4
ORDER BY e.id + 0 DESC
LIMIT $5;

-- SELECT_EVENTS_OF_TENANT
SELECT e.id FROM thorn_events e /* index thorn_events_tenant */
WHERE e.fanned_out = 1 AND e.tenant BETWEEN $1 AND $2
AND e.id <= $3
AND e.name = $4
AND e.name LIKE $5
AND e.created_at >= $6
AND e.created_at < $7
AND (
SELECT 1 FROM thorn_deliveries d
WHERE d.event_id = e.id
AND d.state = ANY($8)
LIMIT 1
) = 1
ORDER BY e.tenant DESC, e.id DESC
LIMIT $9;

-- SELECT_EVENTS_OF_TARGET
SELECT * FROM (
SELECT d.event_id FROM thorn_deliveries d /* index thorn_deliveries_target */
WHERE d.target_id BETWEEN $1 AND $2
AND d.event_id <= $3
AND d.state + 0 = ANY($4)
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) = $5
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) LIKE $6
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) >= $7
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) < $8
ORDER BY d.target_id DESC, d.event_id DESC
LIMIT $9
) newest;

-- SELECT_EVENTS_OF_TARGET_IN_STATE
SELECT * FROM (
SELECT d.event_id FROM thorn_deliveries d /* index thorn_deliveries_queue */
WHERE d.target_id = $1 AND d.state = ANY($2)
AND d.event_id + 0 <= $3
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) = $4
AND (SELECT e.name FROM thorn_events e WHERE e.id = d.event_id) LIKE $5
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) >= $6
AND (SELECT e.created_at FROM thorn_events e WHERE e.id = d.event_id) < $7
ORDER BY d.event_id + 0 DESC
LIMIT $8
) newest;

-- ==== store/maintenance.rs

-- SELECT_EXPIRED_SUBSCRIPTIONS
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE deleted = 0 AND expires_at <= $1
AND (
SELECT 1 FROM thorn_events e /* index thorn_events_tenant */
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
WHERE target_id = $1 AND state = 1
ORDER BY due_at
LIMIT 500;

-- SELECT_UNCLAIMED_DELIVERIES
SELECT event_id FROM thorn_deliveries
WHERE target_id = $1 AND state = 0 AND (lease IS NULL OR due_at <= $2)
ORDER BY due_at
LIMIT 500;

-- FAIL_DELIVERIES, with one row
UPDATE thorn_deliveries
SET state = 3, due_at = v.failed_at, place = NULL, lease = NULL
FROM (VALUES ($1, $2, $3)) v(event_id, target_id, failed_at)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- FAIL_DELIVERIES, with two rows
UPDATE thorn_deliveries
SET state = 3, due_at = v.failed_at, place = NULL, lease = NULL
FROM unnest($1, $2, $3) v(event_id, target_id, failed_at)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- DELETE_DELIVERIES
DELETE FROM thorn_deliveries WHERE target_id + 0 = $1 AND event_id = ANY($2);

-- DELETE_ATTEMPTS
DELETE FROM thorn_attempts WHERE target_id + 0 = $1 AND event_id = ANY($2);

-- ==== store/meta.rs

-- LOCK_META
SELECT revision, last_id, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 AS now FROM thorn_meta WHERE id = 2 FOR UPDATE;

-- LOCK_META_WITH_TOKEN
SELECT revision, last_id, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 AS now,
(SELECT r.token FROM thorn_revisions r WHERE r.revision = $2) AS token
FROM thorn_meta
WHERE id = 2
FOR UPDATE;

-- UPDATE_META
UPDATE thorn_meta SET revision = $1, last_id = $2 WHERE id = 2;

-- ==== store/migrate.rs

-- COUNT_META_TABLES
SELECT count(to_regclass('thorn_meta'));

-- SELECT_FORMAT
SELECT format FROM thorn_meta;

-- ==== store/missed.rs

-- SELECT_UNDELIVERED_EVENTS
SELECT octet_length(payload) AS size, 0 AS is_whole,
id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
NULL AS extra, NULL AS payload
FROM thorn_events e /* index PRIMARY */
WHERE id = ANY($1) AND created_at >= $2 AND flags & 64 = 0
AND created_at < $3
AND (sender = $4 OR flags & 1 <> 0)
AND (
SELECT 1 FROM thorn_deliveries d WHERE d.event_id = e.id AND d.target_id = $5
) IS NULL
ORDER BY id;

-- ==== store/old_snapshot.rs

-- SELECT_AGE_OF_EARLIER_EVENT
SELECT (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 - created_at FROM thorn_events ORDER BY id DESC LIMIT 1 OFFSET $2;

-- ==== store/outbox.rs

-- SELECT_TIME_OF_FIRST_EVENT
SELECT created_at FROM thorn_events WHERE fanned_out = 0 ORDER BY id LIMIT 1;

-- SELECT_OUTBOX_TENANTS
WITH RECURSIVE found (tenant, place) AS (
SELECT (
SELECT e.tenant FROM thorn_events e /* index thorn_events_tenant */
WHERE e.fanned_out = 0
AND e.tenant > $1
ORDER BY e.tenant LIMIT 1
), 1
UNION ALL
SELECT (
SELECT e.tenant FROM thorn_events e /* index thorn_events_tenant */
WHERE e.fanned_out = 0 AND e.tenant > found.tenant
ORDER BY e.tenant LIMIT 1
), place + 1
FROM found
WHERE tenant IS NOT NULL AND place < $2
)
SELECT tenant FROM found WHERE tenant IS NOT NULL ORDER BY place;

-- SELECT_NEW_EVENTS
SELECT * FROM (
SELECT octet_length(payload) AS size,
CASE WHEN octet_length(payload) + coalesce(octet_length(extra), 0) <= 4096
THEN 1 ELSE 0 END AS is_whole,
id, uuid, name, tenant, sender, source, subject, series, sequence, flags, created_at,
CASE WHEN octet_length(payload) + coalesce(octet_length(extra), 0) <= 4096
THEN extra END AS extra,
CASE WHEN octet_length(payload) + coalesce(octet_length(extra), 0) <= 4096
THEN payload END AS payload
FROM thorn_events /* index thorn_events_tenant */
WHERE fanned_out = 0 AND tenant BETWEEN $1 AND $2
ORDER BY tenant, id
LIMIT $3
) new_events;

-- ==== store/pin_backlog.rs

-- SELECT_SPAN_OF_CHANGES
SELECT (SELECT min(id) FROM thorn_changes) AS first_id,
(SELECT max(id) FROM thorn_changes) AS last_id;

-- SELECT_SPAN_OF_EVENTS
SELECT (
SELECT id FROM thorn_events /* index thorn_events_tenant */
WHERE fanned_out = 0 AND tenant BETWEEN $1 AND $2
ORDER BY tenant, id LIMIT 1
) AS first_id, (
SELECT id FROM thorn_events /* index thorn_events_tenant */
WHERE fanned_out = 0 AND tenant BETWEEN $3 AND $4
ORDER BY tenant DESC, id DESC LIMIT 1
) AS last_id;

-- ==== store/pins.rs

-- SELECT_PINS
SELECT first_id, last_id, revision FROM thorn_pins /* index PRIMARY */
WHERE source = $1 AND block = ANY($2);

-- SELECT_NEXT_PINS
SELECT first_id, last_id, revision FROM thorn_pins /* index PRIMARY */
WHERE source = $1 AND block >= $2 AND first_id >= $3
ORDER BY block, first_id
LIMIT $4;

-- SELECT_NEWEST_PIN
SELECT max(revision) FROM thorn_pins;

-- INSERT_PINS, with one row
INSERT INTO thorn_pins (source, block, first_id, last_id, revision)
VALUES ($1, $2, $3, $4, $5);

-- INSERT_PINS, with two rows
INSERT INTO thorn_pins (source, block, first_id, last_id, revision)
SELECT * FROM unnest($1, $2, $3, $4, $5) v(source, block, first_id, last_id, revision);

-- DELETE_PINS
DELETE FROM thorn_pins
WHERE source = $1 AND block = ANY($2) AND first_id = ANY($3);

-- SELECT_LAST_CHANGE_ID
SELECT max(id) FROM thorn_changes;

-- SELECT_LAST_EVENT_ID
SELECT max(id) FROM thorn_events;

-- SELECT_WAITING_CHANGE_IDS
SELECT * FROM (
SELECT id FROM thorn_changes
WHERE id >= $1 AND id <= $2
ORDER BY id
LIMIT $3
) waiting;

-- SELECT_WAITING_EVENT_IDS
SELECT * FROM (
SELECT id FROM thorn_events /* index thorn_events_new */
WHERE fanned_out = 0 AND id >= $1 AND id <= $2
ORDER BY id
LIMIT $3
) waiting;

-- ==== store/purge.rs

-- SELECT_EVENT_AGES
SELECT id, created_at, fanned_out FROM thorn_events
WHERE id > $1
ORDER BY id
LIMIT 500;

-- SELECT_DELIVERIES_TO_PURGE
SELECT event_id, target_id, attempts FROM thorn_deliveries
WHERE event_id > $1 AND event_id <= $2
ORDER BY event_id, target_id
LIMIT 500;

-- SELECT_DELIVERIES_OF_EVENT_TO_PURGE
SELECT event_id, target_id, attempts FROM thorn_deliveries
WHERE event_id = $1 AND target_id > $2
ORDER BY target_id
LIMIT 500;

-- PURGE_DELIVERIES
DELETE FROM thorn_deliveries
WHERE state + 0 IN (2, 3, 4) AND due_at < $1
AND event_id > $2 AND event_id <= $3
AND event_id = $4 AND target_id > $5 AND target_id <= $6;

-- PURGE_ATTEMPTS
DELETE FROM thorn_attempts
WHERE NOT EXISTS (
SELECT 1 FROM thorn_deliveries d
WHERE d.event_id = thorn_attempts.event_id AND d.target_id = thorn_attempts.target_id
)
AND event_id > $1 AND event_id <= $2
AND event_id = $3 AND target_id > $4 AND target_id <= $5;

-- PURGE_EVENTS
DELETE FROM thorn_events
WHERE id = ANY($1) AND fanned_out + 0 = 1 AND NOT EXISTS (
SELECT 1 FROM thorn_deliveries d WHERE d.event_id = thorn_events.id
);

-- SELECT_UNUSED_COUNTERS
SELECT used_at FROM thorn_series WHERE used_at < $1 ORDER BY used_at LIMIT 500;

-- PURGE_COUNTERS
DELETE FROM thorn_series WHERE used_at <= $1;

-- SELECT_TARGET_TOMBSTONES
SELECT t.id FROM thorn_targets t
JOIN thorn_subscriptions s ON s.id = t.subscription_id
WHERE t.state = 3 AND s.updated_at < $1
AND NOT EXISTS (SELECT 1 FROM thorn_deliveries d WHERE d.target_id = t.id)
LIMIT 500;

-- PURGE_TARGETS
DELETE FROM thorn_targets WHERE id = ANY($1);

-- SELECT_SUBSCRIPTION_TOMBSTONES
SELECT s.id FROM thorn_subscriptions s
WHERE s.deleted = 1 AND s.updated_at < $1
AND NOT EXISTS (SELECT 1 FROM thorn_targets t WHERE t.subscription_id = s.id)
LIMIT 500;

-- PURGE_SUBSCRIPTIONS
DELETE FROM thorn_subscriptions WHERE id = ANY($1);

-- ==== store/record.rs

-- RECORD_OUTCOMES, with one row
UPDATE thorn_deliveries
SET lease = NULL, state = v.state, due_at = v.due_at, place = v.place,
attempts = v.attempts, failures = v.failures, success = v.success
FROM (VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9)) v(event_id, target_id, lease, state, due_at, place, attempts, failures, success)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
AND thorn_deliveries.lease = v.lease;

-- RECORD_OUTCOMES, with two rows
UPDATE thorn_deliveries
SET lease = NULL, state = v.state, due_at = v.due_at, place = v.place,
attempts = v.attempts, failures = v.failures, success = v.success
FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9) v(event_id, target_id, lease, state, due_at, place, attempts, failures, success)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id
AND thorn_deliveries.lease = v.lease;

-- SELECT_HELD_LEASES, with one row
SELECT d.event_id, d.target_id, d.lease
FROM (VALUES ($1, $2, $3)) v(event_id, target_id, lease)
JOIN thorn_deliveries d
ON d.event_id = v.event_id AND d.target_id = v.target_id AND d.lease = v.lease;

-- SELECT_HELD_LEASES, with two rows
SELECT d.event_id, d.target_id, d.lease
FROM unnest($1, $2, $3) v(event_id, target_id, lease)
JOIN thorn_deliveries d
ON d.event_id = v.event_id AND d.target_id = v.target_id AND d.lease = v.lease;

-- ==== store/registry.rs

-- UPSERT_REGISTRY_ENTRIES, with one row
INSERT INTO thorn_registry (kind, name, detail, seen_at)
VALUES ($1, $2, $3, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $4)
ON CONFLICT (kind, name) DO UPDATE SET detail = excluded.detail, seen_at = excluded.seen_at;

-- UPSERT_REGISTRY_ENTRIES, with two rows
INSERT INTO thorn_registry (kind, name, detail, seen_at)
SELECT *, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 FROM unnest($2, $3, $4) v(kind, name, detail)
ON CONFLICT (kind, name) DO UPDATE SET detail = excluded.detail, seen_at = excluded.seen_at;

-- SELECT_REGISTRY_ENTRIES
SELECT name, detail, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 - seen_at AS age FROM thorn_registry
WHERE kind = $2
AND name = $3
ORDER BY name;

-- DELETE_REGISTRY_ENTRY
DELETE FROM thorn_registry WHERE kind = $1 AND name = $2;

-- ==== store/relay.rs

-- DELETE_RELAYED_EVENTS
DELETE FROM thorn_events WHERE uuid IN ($1, $2) AND id = ANY($3);

-- ==== store/repeats.rs

-- SELECT_STORED_UUIDS
SELECT uuid FROM thorn_events WHERE uuid IN ($1, $2);

-- INSERT_KEYS, with one row
INSERT INTO thorn_idempotency_keys (uuid, token, created_at)
VALUES ($1, $2, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $3)
ON CONFLICT (uuid) DO NOTHING
RETURNING uuid;

-- INSERT_KEYS, with two rows
INSERT INTO thorn_idempotency_keys (uuid, token, created_at)
SELECT *, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 FROM unnest($2, $3) v(uuid, token)
ON CONFLICT (uuid) DO NOTHING
RETURNING uuid;

-- SELECT_OWN_KEYS
SELECT uuid FROM thorn_idempotency_keys WHERE uuid IN ($1, $2) AND token = $3;

-- SELECT_OLD_KEYS
SELECT uuid FROM thorn_idempotency_keys
WHERE created_at < $1
ORDER BY created_at
LIMIT 500;

-- LOCK_FREE_KEYS
SELECT uuid FROM thorn_idempotency_keys
WHERE uuid IN ($1, $2)
FOR UPDATE SKIP LOCKED;

-- PURGE_KEYS
DELETE FROM thorn_idempotency_keys WHERE uuid IN ($1, $2);

-- ==== store/requeue.rs

-- SELECT_EVENTS_TO_REPLAY
SELECT id, name, flags, tenant, source, series, subject, octet_length(payload) AS size
FROM thorn_events /* index PRIMARY */
WHERE id = ANY($1);

-- LOCK_DELIVERIES_TO_REPLAY
SELECT event_id, state, series_key FROM thorn_deliveries /* index PRIMARY */
WHERE target_id = $1 AND event_id = ANY($2)
FOR UPDATE;

-- REQUEUE_DELIVERIES, with one row
UPDATE thorn_deliveries
SET state = v.state, due_at = v.due_at, place = v.place, failures = 0, success = NULL
FROM (VALUES ($1, $2, $3, $4, $5)) v(event_id, target_id, state, due_at, place)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- REQUEUE_DELIVERIES, with two rows
UPDATE thorn_deliveries
SET state = v.state, due_at = v.due_at, place = v.place, failures = 0, success = NULL
FROM unnest($1, $2, $3, $4, $5) v(event_id, target_id, state, due_at, place)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- MAKE_RETRIES_DUE
UPDATE thorn_deliveries SET due_at = $1
WHERE target_id = $2 AND event_id = ANY($3)
AND state + 0 = 0 AND lease IS NULL AND due_at > $4;

-- ==== store/responsiveness.rs

-- DELETE_RESPONSIVENESS
DELETE FROM thorn_responsiveness WHERE target_id = ANY($1);

-- INSERT_RESPONSIVENESS, with one row
INSERT INTO thorn_responsiveness (target_id, responsiveness)
VALUES ($1, $2);

-- INSERT_RESPONSIVENESS, with two rows
INSERT INTO thorn_responsiveness (target_id, responsiveness)
SELECT * FROM unnest($1, $2) v(target_id, responsiveness);

-- ==== store/revisions.rs

-- INSERT_REVISION
INSERT INTO thorn_revisions (revision, token) VALUES ($1, $2);

-- SELECT_REVISION_TOKEN
SELECT token FROM thorn_revisions WHERE revision = $1;

-- PURGE_REVISIONS
DELETE FROM thorn_revisions WHERE revision < $1;

-- ==== store/save_subscription.rs

-- INSERT_SUBSCRIPTION
INSERT INTO thorn_subscriptions (id, revision, uuid, identity, tenant, owner, name, pattern,
fingerprint, enabled, paused, deleted, expires_at, spacing, options, secrets,
created_at, updated_at)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8,
$9, $10, $11, $12, $13, $14, $15, $16,
$17, $18);

-- UPDATE_SUBSCRIPTION
UPDATE thorn_subscriptions
SET revision = $1, uuid = $2, identity = $3, tenant = $4,
owner = $5, name = $6, pattern = $7, fingerprint = $8,
enabled = $9, paused = $10, deleted = $11, expires_at = $12,
spacing = $13, options = $14, secrets = $15, created_at = $16,
updated_at = $17
WHERE id = $18;

-- INSERT_TARGET
INSERT INTO thorn_targets (id, subscription_id, place, state, kind, label, address,
disabled, due_at, open_at, strikes, failing_since, held_until, paced_until, allowance)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8,
$9, $10, $11, $12, $13, $14, $15);

-- UPDATE_TARGET
UPDATE thorn_targets
SET subscription_id = $1, place = $2, state = $3, kind = $4,
label = $5, address = $6, disabled = $7, due_at = $8,
open_at = $9, strikes = $10, failing_since = $11,
held_until = $12, paced_until = $13, allowance = $14
WHERE id = $15;

-- UPDATE_FINGERPRINTS, with one row
UPDATE thorn_subscriptions
SET fingerprint = v.fingerprint
FROM (VALUES ($1, $2)) v(id, fingerprint)
WHERE thorn_subscriptions.id = v.id;

-- UPDATE_FINGERPRINTS, with two rows
UPDATE thorn_subscriptions
SET fingerprint = v.fingerprint
FROM unnest($1, $2) v(id, fingerprint)
WHERE thorn_subscriptions.id = v.id;

-- DISABLE_SUBSCRIPTION
UPDATE thorn_subscriptions SET enabled = 0, revision = $1, updated_at = $2
WHERE id = $3;

-- REVISE_SUBSCRIPTION
UPDATE thorn_subscriptions SET revision = $1 WHERE id = $2;

-- EXPIRE_SUBSCRIPTIONS, with one row
UPDATE thorn_subscriptions
SET expires_at = v.expires_at, revision = v.revision
FROM (VALUES ($1, $2, $3)) v(id, expires_at, revision)
WHERE thorn_subscriptions.id = v.id;

-- EXPIRE_SUBSCRIPTIONS, with two rows
UPDATE thorn_subscriptions
SET expires_at = v.expires_at, revision = v.revision
FROM unnest($1, $2, $3) v(id, expires_at, revision)
WHERE thorn_subscriptions.id = v.id;

-- ==== store/sequence.rs

-- SELECT_COUNTERS, with one row
SELECT s.id, s.last_number
FROM (VALUES ($1)) v(digest)
JOIN thorn_series s ON s.id = v.digest;

-- SELECT_COUNTERS, with two rows
SELECT s.id, s.last_number
FROM unnest($1) v(digest)
JOIN thorn_series s ON s.id = v.digest;

-- INSERT_COUNTERS, with one row
INSERT INTO thorn_series (id, last_number, used_at)
VALUES ($1, $2, $3);

-- INSERT_COUNTERS, with two rows
INSERT INTO thorn_series (id, last_number, used_at)
SELECT * FROM unnest($1, $2, $3) v(digest, last_number, used_at);

-- UPDATE_COUNTERS, with one row
UPDATE thorn_series
SET last_number = v.last_number, used_at = v.used_at
FROM (VALUES ($1, $2, $3)) v(digest, last_number, used_at)
WHERE thorn_series.id = v.digest;

-- UPDATE_COUNTERS, with two rows
UPDATE thorn_series
SET last_number = v.last_number, used_at = v.used_at
FROM unnest($1, $2, $3) v(digest, last_number, used_at)
WHERE thorn_series.id = v.digest;

-- SELECT_SERIES_OF_EVENTS
SELECT tenant, source, series, subject, flags FROM thorn_events /* index PRIMARY */
WHERE id = ANY($1) AND sequence IS NOT NULL;

-- MARK_COUNTERS_USED, with one row
UPDATE thorn_series
SET used_at = v.used_at
FROM (VALUES ($1, $2)) v(digest, used_at)
WHERE thorn_series.id = v.digest;

-- MARK_COUNTERS_USED, with two rows
UPDATE thorn_series
SET used_at = v.used_at
FROM unnest($1, $2) v(digest, used_at)
WHERE thorn_series.id = v.digest;

-- DELETE_COUNTER
DELETE FROM thorn_series WHERE id = $1;

-- ==== store/series.rs

-- SELECT_LAST_PLACES, with one row
SELECT v.target_id, v.series_key, (
SELECT d.place FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
ORDER BY d.place DESC LIMIT 1
) AS place
FROM (VALUES ($1, $2)) v(target_id, series_key);

-- SELECT_LAST_PLACES, with two rows
SELECT v.target_id, v.series_key, (
SELECT d.place FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
ORDER BY d.place DESC LIMIT 1
) AS place
FROM unnest($1, $2) v(target_id, series_key);

-- SELECT_NEXT_IN_SERIES, with one row
SELECT v.target_id, (
SELECT d.event_id FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
ORDER BY d.place ASC LIMIT 1
) AS event_id
FROM (VALUES ($1, $2)) v(target_id, series_key);

-- SELECT_NEXT_IN_SERIES, with two rows
SELECT v.target_id, (
SELECT d.event_id FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.series_key = v.series_key AND d.place IS NOT NULL
ORDER BY d.place ASC LIMIT 1
) AS event_id
FROM unnest($1, $2) v(target_id, series_key);

-- SELECT_ANY_WAITING, with one row
SELECT v.target_id, (
SELECT d.event_id FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.state = 1
ORDER BY d.due_at LIMIT 1
) AS event_id
FROM (VALUES ($1)) v(target_id);

-- SELECT_ANY_WAITING, with two rows
SELECT v.target_id, (
SELECT d.event_id FROM thorn_deliveries d
WHERE d.target_id = v.target_id AND d.state = 1
ORDER BY d.due_at LIMIT 1
) AS event_id
FROM unnest($1) v(target_id);

-- MAKE_DELIVERIES_READY, with one row
UPDATE thorn_deliveries
SET state = 0, due_at = v.due_at
FROM (VALUES ($1, $2, $3)) v(event_id, target_id, due_at)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- MAKE_DELIVERIES_READY, with two rows
UPDATE thorn_deliveries
SET state = 0, due_at = v.due_at
FROM unnest($1, $2, $3) v(event_id, target_id, due_at)
WHERE thorn_deliveries.event_id = v.event_id AND thorn_deliveries.target_id = v.target_id;

-- ==== store/statistics.rs

-- COUNT_PENDING_DELIVERIES
SELECT count(*) FROM thorn_subscriptions s /* in this order */
JOIN thorn_targets t ON t.subscription_id = s.id
JOIN thorn_deliveries d /* index thorn_deliveries_queue */ ON d.target_id = t.id
WHERE t.state <> 3 AND d.state IN (0, 1)
AND s.tenant = $1
AND s.owner = $2;

-- SELECT_OLDEST_DUE
SELECT min(CASE WHEN t.held_until > t.due_at THEN t.held_until ELSE t.due_at END)
FROM thorn_subscriptions s /* in this order */
JOIN thorn_targets t ON t.subscription_id = s.id
WHERE t.state = 0 AND t.due_at <= $1 AND t.held_until <= $2
AND s.tenant = $3
AND s.owner = $4;

-- COUNT_NEW_EVENTS
SELECT count(*) AS total, min(created_at) AS oldest FROM thorn_events WHERE fanned_out = 0;

-- COUNT_SAVED_CHANGES
SELECT count(*) AS total, min(created_at) AS oldest FROM thorn_changes WHERE error IS NULL;

-- COUNT_PARKED_CHANGES
SELECT count(*) FROM thorn_changes WHERE error IS NOT NULL;

-- COUNT_FINISHED_BY_PERIOD
SELECT d.due_at - d.due_at % $1 AS period_start, d.state, count(*) AS total
FROM thorn_subscriptions s /* in this order */
JOIN thorn_targets t ON t.subscription_id = s.id
JOIN thorn_deliveries d /* index thorn_deliveries_queue */ ON d.target_id = t.id
WHERE t.state <> 3 AND d.state IN (2, 3) AND d.due_at >= $2
AND s.tenant = $3
AND s.owner = $4
AND s.id = $5
GROUP BY 1, 2;

-- COUNT_BY_ATTEMPTS
SELECT attempts, count(*) AS total FROM thorn_deliveries /* index thorn_deliveries_queue */
WHERE target_id = ANY($1) AND state = ANY($2)
AND due_at >= $3
GROUP BY attempts;

-- SELECT_LATEST_SUCCESSES
SELECT * FROM (
SELECT due_at, success FROM thorn_deliveries /* index thorn_deliveries_queue */
WHERE target_id = $1 AND state = 2 AND due_at >= $2 AND due_at < $3
ORDER BY due_at DESC
LIMIT 25
) latest;

-- ==== store/subscriptions.rs

-- SELECT_SUBSCRIPTIONS_BY_ID
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE id = ANY($1);

-- SELECT_SUBSCRIPTION_BY_UUID
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE uuid = $1;

-- SELECT_SUBSCRIPTION_BY_IDENTITY
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE identity = $1;

-- SELECT_SUBSCRIPTIONS_BY_FINGERPRINT
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions /* index thorn_subscriptions_fingerprint */
WHERE fingerprint >= $1 AND fingerprint <= $2;

-- SELECT_SUBSCRIPTIONS
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE deleted + 0 = 0 AND tenant <> $1
AND uuid = $2
AND tenant = $3
AND owner = $4
AND name = $5
AND id > (SELECT s.id FROM thorn_subscriptions s WHERE s.uuid = $6)
ORDER BY id
LIMIT $7;

-- SELECT_HANDLER_SUBSCRIPTIONS
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE deleted = 0 AND tenant = $1;

-- SELECT_NEXT_REVISIONS
SELECT revision FROM thorn_subscriptions
WHERE revision > $1
ORDER BY revision
LIMIT 900;

-- SELECT_CHANGED_SUBSCRIPTIONS
SELECT id, revision, uuid, tenant, owner, name, pattern, fingerprint, enabled, paused, deleted,
expires_at, spacing, options, secrets, created_at, updated_at
FROM thorn_subscriptions
WHERE revision > $1 AND revision <= $2;

-- SELECT_TARGETS_OF_SUBSCRIPTIONS
SELECT id, subscription_id, state, kind, label, address, disabled, due_at, open_at,
strikes, failing_since, held_until, paced_until, allowance
FROM thorn_targets /* index thorn_targets_subscription */
WHERE subscription_id = ANY($1)
ORDER BY place;

-- ==== store/successors.rs

-- SELECT_SUCCESSOR
SELECT * FROM (
SELECT event_id, target_id, series_key, place, due_at, attempts, failures, size
FROM thorn_deliveries /* index thorn_deliveries_series */
WHERE target_id = $1 AND series_key = $2 AND place > $3
ORDER BY place
LIMIT 1
) successor;

-- ==== store/survey.rs

-- SELECT_NEXT_OPENING
SELECT (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 AS now, (
SELECT open_at FROM thorn_targets /* index thorn_targets_open */
WHERE state = 0 AND open_at > $2 AND kind IN ($3, $4)
ORDER BY open_at LIMIT 1
) AS open_at;

-- SELECT_OPEN_TARGETS
SELECT t.id, t.kind, t.open_at, s.tenant, s.owner, r.responsiveness
FROM thorn_targets t /* index thorn_targets_open */
JOIN thorn_subscriptions s ON s.id = t.subscription_id
LEFT JOIN thorn_responsiveness r ON r.target_id = t.id
WHERE t.state = 0 AND t.open_at > $1 AND t.open_at <= $2
AND t.kind IN ($3, $4)
ORDER BY t.open_at
LIMIT $5;

-- SELECT_ANY_RATE_LIMITED
SELECT id FROM thorn_targets /* index thorn_targets_open */
WHERE state = 0 AND open_at > $1 AND kind IN ($2, $3)
AND due_at <= $4 AND held_until <= $5 AND paced_until > $6
LIMIT 1;

-- ==== store/targets.rs

-- LOCK_TARGETS
SELECT id, subscription_id, state, kind, label, address, disabled, due_at, open_at,
strikes, failing_since, held_until, paced_until, allowance, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 AS now
FROM thorn_targets
WHERE id = ANY($2)
ORDER BY id
FOR UPDATE;

-- SELECT_FIRST_DUE, with one row
SELECT v.id, (
SELECT d.due_at FROM thorn_deliveries d
WHERE d.target_id = v.id AND d.state = 0 AND d.due_at >= v.due_at
ORDER BY d.due_at LIMIT 1
) AS due_at
FROM (VALUES ($1, $2)) v(id, due_at);

-- SELECT_FIRST_DUE, with two rows
SELECT v.id, (
SELECT d.due_at FROM thorn_deliveries d
WHERE d.target_id = v.id AND d.state = 0 AND d.due_at >= v.due_at
ORDER BY d.due_at LIMIT 1
) AS due_at
FROM unnest($1, $2) v(id, due_at);

-- UPDATE_TARGET_SCHEDULES, with one row
UPDATE thorn_targets
SET state = v.state, disabled = v.disabled, due_at = v.due_at, open_at = v.open_at,
strikes = v.strikes, failing_since = v.failing_since, held_until = v.held_until,
paced_until = v.paced_until, allowance = v.allowance
FROM (VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)) v(id, state, disabled, due_at, open_at, strikes, failing_since, held_until, paced_until, allowance)
WHERE thorn_targets.id = v.id;

-- UPDATE_TARGET_SCHEDULES, with two rows
UPDATE thorn_targets
SET state = v.state, disabled = v.disabled, due_at = v.due_at, open_at = v.open_at,
strikes = v.strikes, failing_since = v.failing_since, held_until = v.held_until,
paced_until = v.paced_until, allowance = v.allowance
FROM unnest($1, $2, $3, $4, $5, $6, $7, $8, $9, $10) v(id, state, disabled, due_at, open_at, strikes, failing_since, held_until, paced_until, allowance)
WHERE thorn_targets.id = v.id;

-- ==== store/tenant_events.rs

-- SELECT_WINDOW_OF_EVENTS
SELECT e.id FROM thorn_events e /* index thorn_events_tenant */
WHERE e.fanned_out = $1 AND e.tenant BETWEEN $2 AND $3 AND e.id > $4
ORDER BY e.tenant, e.id
LIMIT 2000;

-- ==== store/tokens.rs

-- INSERT_TOKEN
INSERT INTO thorn_expiring_tokens (token_digest, caller, created_at, expires_at)
VALUES ($1, $2, $3, $4);

-- SELECT_UNEXPIRED_TOKENS
SELECT token_digest, caller, (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $1 - created_at AS age, expires_at FROM thorn_expiring_tokens
WHERE expires_at > (date_part('epoch', clock_timestamp()) * 1000000)::bigint + $2
AND token_digest = $3
ORDER BY created_at;

-- SELECT_EXPIRED_TOKENS
SELECT token_digest FROM thorn_expiring_tokens WHERE expires_at <= $1
ORDER BY expires_at
LIMIT 4;

-- DELETE_TOKEN
DELETE FROM thorn_expiring_tokens WHERE token_digest = $1;

-- ==== store/versions.rs

-- INSERT_VERSIONS, with one row
INSERT INTO thorn_subscription_versions (subscription_id, first_revision, last_revision,
expires_at, enabled, pattern, options, disabled_targets)
VALUES ($1, $2, $3, $4, $5, $6, $7, $8);

-- INSERT_VERSIONS, with two rows
INSERT INTO thorn_subscription_versions (subscription_id, first_revision, last_revision,
expires_at, enabled, pattern, options, disabled_targets)
SELECT * FROM unnest($1, $2, $3, $4, $5, $6, $7, $8) v(subscription_id, first_revision, last_revision, expires_at, enabled, pattern, options, disabled_targets);

-- SELECT_VERSIONS
SELECT subscription_id, first_revision, last_revision,
expires_at, enabled, pattern, options, disabled_targets
FROM thorn_subscription_versions
WHERE subscription_id = ANY($1);

-- EXPIRE_VERSIONS, with one row
UPDATE thorn_subscription_versions
SET expires_at = v.expires_at
FROM (VALUES ($1, $2, $3)) v(subscription_id, first_revision, expires_at)
WHERE thorn_subscription_versions.subscription_id = v.subscription_id
AND thorn_subscription_versions.first_revision = v.first_revision;

-- EXPIRE_VERSIONS, with two rows
UPDATE thorn_subscription_versions
SET expires_at = v.expires_at
FROM unnest($1, $2, $3) v(subscription_id, first_revision, expires_at)
WHERE thorn_subscription_versions.subscription_id = v.subscription_id
AND thorn_subscription_versions.first_revision = v.first_revision;

-- SELECT_UNUSED_VERSIONS
SELECT subscription_id, first_revision FROM thorn_subscription_versions v
WHERE (
SELECT 1 FROM thorn_pins p /* index thorn_pins_revision */
WHERE p.revision >= v.first_revision AND p.revision <= v.last_revision
LIMIT 1
) IS NULL
LIMIT 100;

-- DELETE_VERSION
DELETE FROM thorn_subscription_versions
WHERE subscription_id = $1 AND first_revision = $2;

-- ==== trigger capture

-- SET_CONTEXT
SELECT set_config('thorn.context', coalesce($1, ''), true);

-- insert_script
INSERT INTO thorn_registry (kind, name, detail, seen_at) VALUES ('trigger', 'articles', '"articles"', 0);

-- delete_script
DELETE FROM thorn_registry WHERE kind = 'trigger' AND name = 'articles';
