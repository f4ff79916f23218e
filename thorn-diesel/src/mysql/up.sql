-- Thorn's tables for MySQL and MariaDB, storage format 1. Times are microseconds since 1970,
-- and lengths of time are microseconds too.
-- Text that is compared is binary, so that letter case and trailing spaces count.

-- One row. Fan-out and every change to a subscription lock it, and so take turns.
--   id        1 in this format.
--   format    The storage format of all these tables.
--   revision  Counts the changes to subscriptions.
--   last_id   The last id that was given to a subscription or a target. None is used twice.
CREATE TABLE IF NOT EXISTS thorn_meta (
    id BIGINT NOT NULL PRIMARY KEY,
    format BIGINT NOT NULL,
    revision BIGINT NOT NULL DEFAULT 0,
    last_id BIGINT NOT NULL DEFAULT 0
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

-- Events. Those with fanned_out = 0 are the outbox.
--   id          Rises in the order of insertion, which need not be the order of commits.
--   created_at  When it was sent, or when a trigger saved its change.
--   flags       A sum of 1 public, 2 model event, 4 in a numbered series, 8 ends its series,
--               16 ends the subscriptions to its subject, 32 its uuid must be unique (it comes
--               from an idempotency key or a broker), 64 only for the subscription in its subject.
--   fanned_out  1 once its deliveries have been made.
--   sequence    Its number in a numbered series, given at fan-out.
--   uuid        Its public id, which is sent as webhook-id.
--   name        Such as article.created.
--   tenant      The tenant whose subscriptions can receive it.
--   sender      The owner whose subscriptions receive it, if any.
--   source      The service that sent it.
--   subject     What it is about, if anything.
--   series      With tenant and source, names the series whose order it keeps.
--   extra       JSON that only an attempt reads: user, timestamp, timeout, retry, headers and
--               context. NULL if it has none of them.
--   payload     JSON, kept as text so that every character is delivered as it was written.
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

-- Subscriptions, among them one for each deferred handler.
--   id           From thorn_meta.last_id.
--   revision     thorn_meta.revision at its last change. Workers find changes by it.
--   fingerprint  A hash of tenant, owner, pattern and first target, to find a repeated subscribe.
--                From format 2 on its low 24 bits are a hash of the subject, if there is one.
--   spacing      The least time between two attempts to one target, or 0 for no rate limit.
--   expires_at   It gets no event that is sent from then on. NULL if it never expires.
--   created_at   It gets no event that was sent before, unless it belongs to a handler.
--   updated_at   When it was last saved, deleted or disabled.
--   enabled      0 if events pass it by.
--   paused       1 if its deliveries are made but not attempted.
--   deleted      1 if the row only stays because the log still has deliveries of it.
--   uuid         Its public id.
--   identity     A digest of tenant, owner and name, which keeps names unique. NULL once deleted.
--   tenant       Empty for a handler, which takes the events of every tenant.
--   owner        NULL if it belongs to the operator.
--   name         Given or generated.
--   pattern      The event names that it takes. A handler may have several, with spaces between.
--   options      JSON of the choices that no statement reads, such as subject, filter and format.
--   secrets      JSON of its signing secrets and extra headers, encrypted if a key is set.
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

-- Where a subscription delivers to. Whoever changes the pending deliveries of a target locks its row.
--   id               From thorn_meta.last_id.
--   subscription_id  thorn_subscriptions.id.
--   due_at           None of its ready deliveries has an earlier due_at. NULL if it has none.
--   open_at          From when a claim should look at it: the latest of due_at, held_until,
--                    paced_until and its last claim. NULL if due_at is.
--   strikes          Circuit breaker: how many attempts have suggested that it is down, since it
--                    last accepted or refused a delivery. Each probe counts as one.
--   failing_since    Circuit breaker: the first failure since its last success.
--   held_until       Circuit breaker: nothing is claimed before this time.
--   paced_until      Its rate limit has been used up to this time.
--   allowance        Circuit breaker: the most claims that a worker may hold while it recovers.
--                    NULL for no limit.
--   state            0 active, 1 paused, 2 disabled by Thorn, 3 deleted.
--   place            Its position among the targets of its subscription, from 0.
--   kind             The transport: webhook, email, or "handler:" and a name.
--   label            Its address without the secret parts, for the log.
--   address          Its whole address, encrypted if a key is set. Empty once deleted.
--   disabled         Why Thorn disabled it, if it did.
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

-- One row for each event and each target that takes it: first the queue, and then the log.
--   event_id    thorn_events.id.
--   target_id   thorn_targets.id.
--   state       0 ready, 1 waiting behind an earlier delivery of its series, 2 delivered,
--               3 failed. A claimed delivery is still ready.
--   due_at      Its meaning depends on the state:
--                 ready, with no lease   when its first attempt or its next retry is due
--                 ready, with a lease    when the lease ends, and another worker may claim it
--                 waiting                unused, and set anew when it becomes ready
--                 delivered or failed    when it finished, from which its retention counts
--   lease       The random token of its last claim. Recording the outcome clears it.
--   series_key  A hash of its series. NULL if it need not keep any order.
--   place       Its order among the unfinished deliveries of that series to this target. The
--               lowest is ready and the others are waiting. NULL once finished, or in no series.
--   attempts    How many attempts it has had in all.
--   failures    Its failed attempts since it was made or replayed. The retry policy goes by it.
--   size        The bytes of the payload, so that a claim can budget memory without reading it.
--   success     The attempt that delivered it, as the JSON array [started_at, duration, target,
--               status, response]. Keeping it here saves a row in thorn_attempts.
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

-- Failed attempts, and successful ones whose delivery has been replayed since.
--   event_id    With target_id, the delivery.
--   started_at  When it began, by the clock of the worker.
--   duration    How long it took.
--   number      Its place among the attempts of the delivery, from 1.
--   status      The HTTP or SMTP status of the answer, if there was one.
--   target      The label of the target at the time.
--   error       Why it failed.
--   response    The start of the body of the answer.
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

-- The counter of each numbered series.
--   id           A digest of tenant, source and series.
--   last_number  The sequence of its latest event.
--   used_at      When that was fanned out. A counter is purged after the retention period.
CREATE TABLE IF NOT EXISTS thorn_series (
    id BINARY(16) NOT NULL PRIMARY KEY,
    last_number BIGINT NOT NULL,
    used_at BIGINT NOT NULL,
    INDEX thorn_series_used (used_at)
) ENGINE = InnoDB DEFAULT CHARSET = utf8mb4 COLLATE = utf8mb4_bin;

-- Small facts that processes leave for each other.
--   kind     Says what name and detail hold:
--              event_type   a declared event, and the table that it is about, if any
--              handler      a handler that a running worker has
--              trigger      a captured table: its name in Rust, and its quoted name in SQL
--              consumer     the id of a worker that consumes from a broker
--              relay        the id of the relay that holds the lease
--              token        the digest of an API token, and whom it stands for
--   seen_at  When the entry was last written or renewed.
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

INSERT IGNORE INTO thorn_meta (id, format)
SELECT 1, 1 FROM DUAL WHERE NOT EXISTS (SELECT 1 FROM thorn_meta);
