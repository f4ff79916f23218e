-- Storage format 2 for MySQL and MariaDB, second part. Its time does not depend on the size of any table.

-- How each target answered last, so that a worker that has not met it knows what to expect. A row
-- is written only when that changes, and a target that was never attempted has none.
--   target_id       thorn_targets.id.
--   responsiveness  1 quickly, 2 slowly, 3 not before the timeout.
CREATE TABLE IF NOT EXISTS thorn_responsiveness (
    target_id BIGINT NOT NULL PRIMARY KEY,
    responsiveness INTEGER NOT NULL
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

-- Where the writers of one idempotency key meet, since a conflict in thorn_events would lock more
-- than that key. A row is purged after a day.
--   uuid        The id of the event.
--   token       A random number, by which the writer knows that the row is its own.
--   created_at  When it was written.
CREATE TABLE IF NOT EXISTS thorn_idempotency_keys (
    uuid BINARY(16) NOT NULL PRIMARY KEY,
    token BIGINT NOT NULL,
    created_at BIGINT NOT NULL,
    INDEX thorn_idempotency_keys_age (created_at)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

-- The id of the one row of thorn_meta is now 2. Processes that only know format 1 look for row 1
-- before they fan out or change a subscription, so they can do neither, but still write events.
-- The second statement is for a script exported by format 1 and run since, which inserts row 1.
UPDATE IGNORE thorn_meta SET id = 2, format = 2 WHERE id = 1;
DELETE FROM thorn_meta WHERE id = 1;
