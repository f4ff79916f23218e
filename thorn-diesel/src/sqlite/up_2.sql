-- Storage format 2 for SQLite, second part. Its time does not depend on the size of any table.

-- How each target answered last, so that a worker that has not met it knows what to expect. A row
-- is written only when that changes, and a target that was never attempted has none.
--   target_id       thorn_targets.id.
--   responsiveness  1 quickly, 2 slowly, 3 not before the timeout.
CREATE TABLE IF NOT EXISTS thorn_responsiveness (
    target_id INTEGER NOT NULL PRIMARY KEY,
    responsiveness INTEGER NOT NULL
);

-- The id of the one row of thorn_meta is now 2. Processes that only know format 1 look for row 1
-- before they fan out or change a subscription, so they can do neither, but still write events.
-- The second statement is for a script exported by format 1 and run since, which inserts row 1.
UPDATE OR IGNORE thorn_meta SET id = 2, format = 2 WHERE id = 1;
DELETE FROM thorn_meta WHERE id = 1;
