-- Thorn's tables for MySQL and MariaDB, storage format 1. Times are microseconds since 1970.
-- Text that is compared is binary, so that letter case and trailing spaces count.

CREATE TABLE IF NOT EXISTS thorn_meta (
    id BIGINT NOT NULL PRIMARY KEY,
    format BIGINT NOT NULL,
    revision BIGINT NOT NULL DEFAULT 0,
    last_id BIGINT NOT NULL DEFAULT 0
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

CREATE TABLE IF NOT EXISTS thorn_events (
    id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    flags BIGINT NOT NULL,
    fanned_out INTEGER NOT NULL DEFAULT 0,
    sequence BIGINT,
    uuid BINARY(16) NOT NULL UNIQUE,
    name VARBINARY(255) NOT NULL,
    tenant VARBINARY(255) NOT NULL,
    sender BLOB,
    source VARBINARY(255) NOT NULL,
    subject BLOB,
    series BLOB,
    extra LONGTEXT,
    payload LONGTEXT NOT NULL,
    INDEX thorn_events_new (fanned_out, id)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

CREATE TABLE IF NOT EXISTS thorn_subscriptions (
    id BIGINT NOT NULL PRIMARY KEY,
    revision BIGINT NOT NULL,
    fingerprint BIGINT NOT NULL,
    spacing BIGINT NOT NULL,
    expires_at BIGINT,
    created_at BIGINT NOT NULL,
    updated_at BIGINT NOT NULL,
    enabled INTEGER NOT NULL,
    paused INTEGER NOT NULL,
    deleted INTEGER NOT NULL,
    uuid BINARY(16) NOT NULL UNIQUE,
    identity BINARY(16) UNIQUE,
    tenant VARBINARY(255) NOT NULL,
    owner VARBINARY(255),
    name VARBINARY(255) NOT NULL,
    pattern TEXT NOT NULL,
    options MEDIUMTEXT NOT NULL,
    secrets MEDIUMTEXT NOT NULL,
    INDEX thorn_subscriptions_revision (revision),
    INDEX thorn_subscriptions_fingerprint (fingerprint),
    INDEX thorn_subscriptions_owner (tenant, owner, id),
    INDEX thorn_subscriptions_end (deleted, expires_at)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

CREATE TABLE IF NOT EXISTS thorn_targets (
    id BIGINT NOT NULL PRIMARY KEY,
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
    kind VARBINARY(300) NOT NULL,
    label TEXT NOT NULL,
    address TEXT NOT NULL,
    disabled TEXT,
    INDEX thorn_targets_subscription (subscription_id),
    INDEX thorn_targets_open (state, open_at)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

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
    PRIMARY KEY (event_id, target_id),
    INDEX thorn_deliveries_queue (target_id, state, due_at),
    INDEX thorn_deliveries_series (target_id, series_key, place)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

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
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

CREATE TABLE IF NOT EXISTS thorn_series (
    id BINARY(16) NOT NULL PRIMARY KEY,
    last_number BIGINT NOT NULL,
    used_at BIGINT NOT NULL,
    INDEX thorn_series_used (used_at)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

CREATE TABLE IF NOT EXISTS thorn_registry (
    kind VARBINARY(32) NOT NULL,
    name VARBINARY(255) NOT NULL,
    detail TEXT NOT NULL,
    seen_at BIGINT NOT NULL,
    PRIMARY KEY (kind, name)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

-- For trigger capture, which these databases lack. It stays empty, and lets the store be the same.
CREATE TABLE IF NOT EXISTS thorn_changes (
    id BIGINT NOT NULL AUTO_INCREMENT PRIMARY KEY,
    created_at BIGINT NOT NULL,
    action INTEGER NOT NULL,
    resource TEXT NOT NULL,
    columns TEXT,
    old_row TEXT,
    new_row TEXT,
    context TEXT,
    error TEXT
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

INSERT INTO thorn_meta (id, format) VALUES (1, 1) ON DUPLICATE KEY UPDATE id = id;
