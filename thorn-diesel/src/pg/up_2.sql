-- Storage format 2 for PostgreSQL, second part. Its time does not depend on the size of any table.

-- How each target answered last, so that a worker that has not met it knows what to expect. A row
-- is written only when that changes, and a target that was never attempted has none.
--   target_id       thorn_targets.id.
--   responsiveness  1 quickly, 2 slowly, 3 not before the timeout.
CREATE TABLE IF NOT EXISTS thorn_responsiveness (
    target_id BIGINT NOT NULL PRIMARY KEY,
    responsiveness INTEGER NOT NULL
);

-- Where the writers of one idempotency key meet. A conflict in thorn_events would fail a writer
-- whose snapshot is older than the fan-out of that event. A row is purged after a day.
--   uuid        The id of the event.
--   token       A random number of its writer's.
--   created_at  When it was written.
CREATE TABLE IF NOT EXISTS thorn_idempotency_keys (
    uuid BYTEA NOT NULL PRIMARY KEY,
    token BIGINT NOT NULL,
    created_at BIGINT NOT NULL
);
CREATE INDEX IF NOT EXISTS thorn_idempotency_keys_age ON thorn_idempotency_keys (created_at);

-- About when each target last failed. After a long gap, its earlier failures no longer count.
--   target_id  thorn_targets.id.
--   event_id   The event that all of its failures since failing_since were about. NULL for several.
CREATE TABLE IF NOT EXISTS thorn_failures (
    target_id BIGINT NOT NULL PRIMARY KEY,
    failed_at BIGINT NOT NULL,
    event_id BIGINT
);

-- The latest values of thorn_meta.revision. After a restore or a failover they can be reached a
-- second time, which a worker that has the subscriptions in its memory sees by the token.
--   token  A random number.
CREATE TABLE IF NOT EXISTS thorn_revisions (
    revision BIGINT NOT NULL PRIMARY KEY,
    token BIGINT NOT NULL
);

-- Events and saved changes that were waiting when a subscription was changed. Fan-out routes them by
-- the subscriptions as they were before. A row stands for a run of ids, and no two rows overlap.
--   source    0 if the ids are of thorn_changes, and 1 if they are of thorn_events.
--   block     Each of the ids, divided by 1024.
--   first_id  With last_id, the run.
--   revision  thorn_meta.revision at the time.
CREATE TABLE IF NOT EXISTS thorn_pins (
    source INTEGER NOT NULL,
    block BIGINT NOT NULL,
    first_id BIGINT NOT NULL,
    last_id BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    PRIMARY KEY (source, block, first_id)
);
CREATE INDEX IF NOT EXISTS thorn_pins_revision ON thorn_pins (revision);

-- What subscriptions took before they were changed, for as long as a row of thorn_pins goes by it.
--   first_revision    With last_revision, the values of thorn_meta.revision for which it held.
--   disabled_targets  The ids of the targets that Thorn had disabled, as a JSON array.
-- The other columns are as in thorn_subscriptions.
CREATE TABLE IF NOT EXISTS thorn_subscription_versions (
    subscription_id BIGINT NOT NULL,
    first_revision BIGINT NOT NULL,
    last_revision BIGINT NOT NULL,
    expires_at BIGINT,
    enabled INTEGER NOT NULL,
    pattern TEXT NOT NULL,
    options TEXT NOT NULL,
    disabled_targets TEXT NOT NULL,
    PRIMARY KEY (subscription_id, first_revision)
);

-- The catalog. The names that applications declare are in thorn_registry too.
--   by_operator  0 for what an application says of the type, and 1 for what the operator says.
--   visibility   0 if owners may have it, 2 if it is internal, and 1 if it is internal but what was
--                pending for owners has yet to be cancelled.
--   definition   JSON of its description, schema and example.
CREATE TABLE IF NOT EXISTS thorn_event_types (
    name TEXT NOT NULL,
    by_operator INTEGER NOT NULL,
    visibility INTEGER NOT NULL,
    definition TEXT NOT NULL,
    PRIMARY KEY (name, by_operator)
);

-- The tokens of the API that expire, with sign-in links and their sessions. They are not in
-- thorn_registry, where a process that only knows format 1 would take them for permanent ones.
--   token_digest  The SHA-256 of the token, in hexadecimal.
--   caller        JSON of whom it stands for.
CREATE TABLE IF NOT EXISTS thorn_expiring_tokens (
    token_digest TEXT NOT NULL PRIMARY KEY,
    caller TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
CREATE INDEX IF NOT EXISTS thorn_expiring_tokens_end ON thorn_expiring_tokens (expires_at);

-- thorn_events.flags can also have 128, which keeps the event from owners, and 256 once it is erased.
-- thorn_deliveries.state can also be 4, cancelled. Its due_at is then when that was.

-- thorn_changes.columns is now a JSON object, the header. Triggers of format 1 write only an array of names.
--   columns    The name and type of each column at the time.
--   statement  Equal for the changes of one statement.
--   hooked     The names of the events that a hooked statement has built for the change itself.
--   omitted    The columns that were too large to save, and are NULL in the rows.
--   labels     The labels of enums that the rows may have, by their oids, which survive a renaming.
--   table      The oid of the table or partition. With file, the number of its file.
--   from       The header of old_row, if that was in another partition.
-- Each captured table gets a trigger function of its own, beside these tables.

-- Keeps the triggers from saving the writes of this transaction, from here on. The first setting holds
-- the id of the transaction, and so can mute no other. The second is for the triggers of format 1.
CREATE OR REPLACE FUNCTION thorn_mute() RETURNS void LANGUAGE sql AS $$
    SELECT set_config('thorn.muted', txid_current()::text, true), set_config('thorn.context', 'muted', true)
$$;

-- The id of the one row of thorn_meta is now 2. Processes that only know format 1 look for row 1
-- before they fan out or change a subscription, so they can do neither, but still write events.
-- The second statement is for a script exported by format 1 and run since, which inserts row 1.
UPDATE thorn_meta SET id = 2, format = 2
WHERE id = 1 AND NOT EXISTS (SELECT 1 FROM thorn_meta WHERE id = 2);
DELETE FROM thorn_meta WHERE id = 1;
