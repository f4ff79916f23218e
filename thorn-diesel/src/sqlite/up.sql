-- Thorn's tables for SQLite, storage format 1. Times are microseconds since 1970.

CREATE TABLE IF NOT EXISTS thorn_meta (
    id INTEGER NOT NULL PRIMARY KEY,
    format BIGINT NOT NULL,
    revision BIGINT NOT NULL DEFAULT 0,
    last_id BIGINT NOT NULL DEFAULT 0,
    context TEXT
);

CREATE TABLE IF NOT EXISTS thorn_events (
    id INTEGER NOT NULL PRIMARY KEY,
    created_at BIGINT NOT NULL,
    flags BIGINT NOT NULL,
    fanned_out INTEGER NOT NULL DEFAULT 0,
    sequence BIGINT,
    uuid BLOB NOT NULL,
    name TEXT NOT NULL,
    tenant TEXT NOT NULL,
    sender TEXT,
    source TEXT NOT NULL,
    subject TEXT,
    series TEXT,
    extra TEXT,
    payload TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS thorn_events_new ON thorn_events (id) WHERE fanned_out = 0;
-- The writer pays for an index on the id only if the event has an idempotency key.
CREATE INDEX IF NOT EXISTS thorn_events_uuid ON thorn_events (uuid) WHERE fanned_out = 1;
CREATE UNIQUE INDEX IF NOT EXISTS thorn_events_once ON thorn_events (uuid) WHERE flags & 32 <> 0;

-- Events are inserted through a trigger, which leaves the writer's last_insert_rowid() as it was.
CREATE VIEW IF NOT EXISTS thorn_outbox AS
    SELECT created_at, flags, uuid, name, tenant, sender, source, subject, series, extra, payload
    FROM thorn_events WHERE fanned_out = 0;
CREATE TRIGGER IF NOT EXISTS thorn_outbox_insert INSTEAD OF INSERT ON thorn_outbox BEGIN
    INSERT INTO thorn_events (created_at, flags, uuid, name, tenant, sender, source, subject, series, extra, payload)
    VALUES (new.created_at, new.flags, new.uuid, new.name, new.tenant, new.sender, new.source, new.subject,
        new.series, new.extra, new.payload)
    ON CONFLICT DO NOTHING;
END;

CREATE TABLE IF NOT EXISTS thorn_subscriptions (
    id INTEGER NOT NULL PRIMARY KEY,
    revision BIGINT NOT NULL,
    fingerprint BIGINT NOT NULL,
    spacing BIGINT NOT NULL,
    expires_at BIGINT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    enabled INTEGER NOT NULL,
    paused INTEGER NOT NULL,
    deleted INTEGER NOT NULL,
    uuid BLOB NOT NULL UNIQUE,
    identity BLOB UNIQUE,
    tenant TEXT NOT NULL,
    owner TEXT,
    name TEXT NOT NULL,
    pattern TEXT NOT NULL,
    options TEXT NOT NULL,
    secrets TEXT NOT NULL
);
CREATE INDEX IF NOT EXISTS thorn_subscriptions_revision ON thorn_subscriptions (revision);
CREATE INDEX IF NOT EXISTS thorn_subscriptions_fingerprint ON thorn_subscriptions (fingerprint);
CREATE INDEX IF NOT EXISTS thorn_subscriptions_owner ON thorn_subscriptions (tenant, owner, id);
CREATE INDEX IF NOT EXISTS thorn_subscriptions_end ON thorn_subscriptions (deleted, expires_at);

CREATE TABLE IF NOT EXISTS thorn_targets (
    id INTEGER NOT NULL PRIMARY KEY,
    subscription_id BIGINT NOT NULL,
    due_at BIGINT,
    open_at BIGINT,
    strikes BIGINT NOT NULL,
    failing_since BIGINT,
    held_until BIGINT NOT NULL,
    paced_until BIGINT NOT NULL,
    allowance BIGINT,
    state INTEGER NOT NULL,
    place INTEGER NOT NULL,
    kind TEXT NOT NULL,
    label TEXT NOT NULL,
    address TEXT NOT NULL,
    disabled TEXT
);
CREATE INDEX IF NOT EXISTS thorn_targets_subscription ON thorn_targets (subscription_id);
CREATE INDEX IF NOT EXISTS thorn_targets_open ON thorn_targets (state, open_at);

CREATE TABLE IF NOT EXISTS thorn_deliveries (
    event_id BIGINT NOT NULL,
    target_id BIGINT NOT NULL,
    due_at BIGINT NOT NULL,
    lease BIGINT,
    series_key BIGINT,
    place BIGINT,
    state INTEGER NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    failures INTEGER NOT NULL DEFAULT 0,
    size INTEGER NOT NULL,
    success TEXT,
    PRIMARY KEY (event_id, target_id)
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS thorn_deliveries_queue ON thorn_deliveries (target_id, state, due_at);
CREATE INDEX IF NOT EXISTS thorn_deliveries_series ON thorn_deliveries (target_id, series_key, place)
    WHERE place IS NOT NULL;

CREATE TABLE IF NOT EXISTS thorn_attempts (
    event_id BIGINT NOT NULL,
    target_id BIGINT NOT NULL,
    started_at BIGINT NOT NULL,
    duration BIGINT NOT NULL,
    number INTEGER NOT NULL,
    status INTEGER,
    target TEXT NOT NULL,
    error TEXT,
    response TEXT,
    PRIMARY KEY (event_id, target_id, number)
) WITHOUT ROWID;

CREATE TABLE IF NOT EXISTS thorn_series (
    id BLOB NOT NULL PRIMARY KEY,
    last_number BIGINT NOT NULL,
    used_at BIGINT NOT NULL
) WITHOUT ROWID;
CREATE INDEX IF NOT EXISTS thorn_series_used ON thorn_series (used_at);

CREATE TABLE IF NOT EXISTS thorn_registry (
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    detail TEXT NOT NULL,
    seen_at BIGINT NOT NULL,
    PRIMARY KEY (kind, name)
) WITHOUT ROWID;

CREATE TABLE IF NOT EXISTS thorn_changes (
    id INTEGER NOT NULL PRIMARY KEY,
    created_at BIGINT NOT NULL,
    action INTEGER NOT NULL,
    resource TEXT NOT NULL,
    columns TEXT,
    old_row TEXT,
    new_row TEXT,
    context TEXT,
    error TEXT
);

CREATE VIEW IF NOT EXISTS thorn_changes_behind AS
    SELECT created_at, action, resource, new_row FROM thorn_changes;
CREATE TRIGGER IF NOT EXISTS thorn_changes_behind_insert INSTEAD OF INSERT ON thorn_changes_behind BEGIN
    INSERT INTO thorn_changes (created_at, action, resource, new_row)
    VALUES (new.created_at, new.action, new.resource, new.new_row);
END;

INSERT INTO thorn_meta (id, format) VALUES (1, 1) ON CONFLICT DO NOTHING;
