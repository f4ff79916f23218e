BEGIN TRANSACTION;
CREATE TABLE items (id INTEGER PRIMARY KEY, code INTEGER NOT NULL, n INTEGER NOT NULL);
INSERT INTO "items" VALUES(1,2,3);
CREATE TABLE thorn_attempts (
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
INSERT INTO "thorn_attempts" VALUES(2,4,1797849091882494,19397,1,400,'http://127.0.0.1/hook?***','the target answered 400 Bad Request',NULL);
INSERT INTO "thorn_attempts" VALUES(3,4,1797849091921169,1827,1,400,'http://127.0.0.1/hook?***','the target answered 400 Bad Request',NULL);
CREATE TABLE thorn_changes (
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
INSERT INTO "thorn_changes" VALUES(1,1797849091963000,0,'items','["id","code","n"]',NULL,'i1,i2,i3',NULL,NULL);
CREATE TABLE thorn_deliveries (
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
INSERT INTO "thorn_deliveries" VALUES(1,4,1797849091898270,NULL,-4867166607251628502,NULL,2,1,0,1,'[1797849091881212,3643,"http://127.0.0.1/hook?***",200,null]');
INSERT INTO "thorn_deliveries" VALUES(2,4,1797849091905767,NULL,NULL,NULL,3,1,1,1,NULL);
INSERT INTO "thorn_deliveries" VALUES(3,4,1797849151935936,NULL,-4867166607251628502,0,0,1,1,1,NULL);
INSERT INTO "thorn_deliveries" VALUES(4,4,1797849091704339,NULL,-4867166607251628502,2,1,0,0,1,NULL);
CREATE TABLE thorn_events (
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
INSERT INTO "thorn_events" VALUES(1,1797849091689331,4,1,1,X'01A298280E6576CFA5F19095938F7DA9','job.done','default',NULL,'thorn',NULL,'s',NULL,'1');
INSERT INTO "thorn_events" VALUES(2,1797849091693155,0,1,NULL,X'01A298280E6C766CA3511329E7375DE3','job.lost','default',NULL,'thorn',NULL,NULL,'{"retry":{"max":0}}','2');
INSERT INTO "thorn_events" VALUES(3,1797849091702366,4,1,2,X'01A298280E7570FBB0E4448AE362075A','job.late','default',NULL,'thorn',NULL,'s','{"retry":{"schedule":[60000000]}}','3');
INSERT INTO "thorn_events" VALUES(4,1797849091704339,4,1,3,X'01A298280E787462AB23001D99742A95','job.next','default',NULL,'thorn',NULL,'s',NULL,'4');
INSERT INTO "thorn_events" VALUES(5,1797849091906435,0,1,NULL,X'01A298280F3D73AD8D38397D59A6D905','thorn.delivery.failed','default',NULL,'thorn','subscriptions/01a29828-0e48-76bf-a885-801d74cf0843',NULL,NULL,'{"attempts":1,"delivery":"01a29828-0e6c-766c-a351-1329e7375de7","error":"the target answered 400 Bad Request","event":"job.lost","event_id":"01a29828-0e6c-766c-a351-1329e7375de3","owner":null,"status":400,"subscription":"01a29828-0e48-76bf-a885-801d74cf0843","subscription_name":"jobs","target":"http://127.0.0.1/hook?***"}');
INSERT INTO "thorn_events" VALUES(6,1797849091945962,4,0,NULL,X'01A298280F69730BB8FB0ECEE3ACAD07','job.queued','default',NULL,'thorn',NULL,'s','{"context":{"uri":"/jobs"}}','"é"');
CREATE TABLE thorn_meta (
    id INTEGER NOT NULL PRIMARY KEY,
    format BIGINT NOT NULL,
    revision BIGINT NOT NULL DEFAULT 0,
    last_id BIGINT NOT NULL DEFAULT 0,
    context TEXT
);
INSERT INTO "thorn_meta" VALUES(1,1,3,4,NULL);
CREATE TABLE thorn_registry (
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    detail TEXT NOT NULL,
    seen_at BIGINT NOT NULL,
    PRIMARY KEY (kind, name)
) WITHOUT ROWID;
INSERT INTO "thorn_registry" VALUES('event_type','item.rose','items',1797849091648374);
INSERT INTO "thorn_registry" VALUES('event_type','item.written','items',1797849091648374);
INSERT INTO "thorn_registry" VALUES('handler','audit','',1797849091942500);
INSERT INTO "thorn_registry" VALUES('token','e67508b256ec9c2a6092b72e87bcabc3910cebe47c2daec9966a675979934a0e','{"owner":"jobs","role":"service","tenant":"default"}',1797849091678642);
INSERT INTO "thorn_registry" VALUES('trigger','items','`items`',0);
CREATE TABLE thorn_series (
    id BLOB NOT NULL PRIMARY KEY,
    last_number BIGINT NOT NULL,
    used_at BIGINT NOT NULL
) WITHOUT ROWID;
INSERT INTO "thorn_series" VALUES(X'E58B823ADDD1F104BC7459C2101F9E2A',3,1797849091856744);
CREATE TABLE thorn_subscriptions (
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
INSERT INTO "thorn_subscriptions" VALUES(1,1,0,0,NULL,1797849091643922,1797849091643922,1,0,0,X'01A298280E3C754A9F3E4C2A3F874F47',X'E95614D7543F4B06B6564D5F04EC0648','',NULL,'audit','job.queued job.queued.*','{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"thorn","rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}','enc1:mBa5qaV8Awrky5TsBI6SYKc9jaPs01bFEvcAoqxoaQ/VLyqkFOZFMitboimuq5Mr7n9mQ8vvPU+dmGmr61VQbl0i/7g=');
INSERT INTO "thorn_subscriptions" VALUES(3,3,-7776891027591162781,0,NULL,1797849091656098,1797849091667833,1,0,0,X'01A298280E4876BFA885801D74CF0843',X'EE3B9A8E5B5762F33C56C6D8787927E1','default',NULL,'jobs','*','{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"notification","rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}','enc1:UP0pKbrzRrRi3YPIL0T9AaeOlwPlJnCUFM+BBiBvnjiRQv5bpaL3inrdtyOsePp0KQIcgye4o84hsnF72cDM/9lSJLPDFs0Tc/6THmHojr16bXiVILZ5SHAIWfu0uiQ924yd0JLyDJ+0m/cjoyn3WUnldvYF+2Q/5NVPJUxlqjFyq8nPLKp368HcqreNdOhlfK98mu/RfF/MomsaaGISsQ==');
CREATE TABLE thorn_targets (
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
INSERT INTO "thorn_targets" VALUES(2,1,NULL,NULL,0,NULL,0,0,NULL,0,0,'handler:audit','handler:audit','',NULL);
INSERT INTO "thorn_targets" VALUES(4,3,1797849151935936,1797849151935936,0,1797849091905767,0,0,NULL,0,0,'webhook','http://127.0.0.1/hook?***','enc1:dRQ9KFssF0FKQoxK2lFZ60oOCaUxNNRVp/jTIiewjg32WhtOgF6g9KkIYJ2vGG0wUmmT7Ggs1A==',NULL);
CREATE INDEX thorn_events_new ON thorn_events (id) WHERE fanned_out = 0;
CREATE INDEX thorn_events_uuid ON thorn_events (uuid) WHERE fanned_out = 1;
CREATE UNIQUE INDEX thorn_events_once ON thorn_events (uuid) WHERE flags & 32 <> 0;
CREATE VIEW thorn_outbox AS
    SELECT created_at, flags, uuid, name, tenant, sender, source, subject, series, extra, payload
    FROM thorn_events WHERE fanned_out = 0;
CREATE TRIGGER thorn_outbox_insert INSTEAD OF INSERT ON thorn_outbox BEGIN
    INSERT INTO thorn_events (created_at, flags, uuid, name, tenant, sender, source, subject, series, extra, payload)
    VALUES (new.created_at, new.flags, new.uuid, new.name, new.tenant, new.sender, new.source, new.subject,
        new.series, new.extra, new.payload)
    ON CONFLICT DO NOTHING;
END;
CREATE INDEX thorn_subscriptions_revision ON thorn_subscriptions (revision);
CREATE INDEX thorn_subscriptions_fingerprint ON thorn_subscriptions (fingerprint);
CREATE INDEX thorn_subscriptions_owner ON thorn_subscriptions (tenant, owner, id);
CREATE INDEX thorn_subscriptions_end ON thorn_subscriptions (deleted, expires_at);
CREATE INDEX thorn_targets_subscription ON thorn_targets (subscription_id);
CREATE INDEX thorn_targets_open ON thorn_targets (state, open_at);
CREATE INDEX thorn_deliveries_queue ON thorn_deliveries (target_id, state, due_at);
CREATE INDEX thorn_deliveries_series ON thorn_deliveries (target_id, series_key, place)
    WHERE place IS NOT NULL;
CREATE INDEX thorn_series_used ON thorn_series (used_at);
CREATE VIEW thorn_changes_behind AS
    SELECT created_at, action, resource, new_row FROM thorn_changes;
CREATE TRIGGER thorn_changes_behind_insert INSTEAD OF INSERT ON thorn_changes_behind BEGIN
    INSERT INTO thorn_changes (created_at, action, resource, new_row)
    VALUES (new.created_at, new.action, new.resource, new.new_row);
END;
CREATE TRIGGER thorn_capture_items_insert AFTER insert ON `items` BEGIN
    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    VALUES ('items', 0, CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000, (SELECT context FROM thorn_meta), '["id","code","n"]',
        NULL,
        CASE typeof(new."id") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new."id" WHEN 'real' THEN 'r' || printf('%!.20e', new."id") WHEN 'text' THEN 't' || hex(new."id") ELSE 'b' || hex(new."id") END
        || ',' || CASE typeof(new."code") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new."code" WHEN 'real' THEN 'r' || printf('%!.20e', new."code") WHEN 'text' THEN 't' || hex(new."code") ELSE 'b' || hex(new."code") END
        || ',' || CASE typeof(new."n") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new."n" WHEN 'real' THEN 'r' || printf('%!.20e', new."n") WHEN 'text' THEN 't' || hex(new."n") ELSE 'b' || hex(new."n") END);
END;
CREATE TRIGGER thorn_capture_items_update AFTER update ON `items` BEGIN
    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    VALUES ('items', 1, CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000, (SELECT context FROM thorn_meta), '["id","code","n"]',
        CASE typeof(old."id") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old."id" WHEN 'real' THEN 'r' || printf('%!.20e', old."id") WHEN 'text' THEN 't' || hex(old."id") ELSE 'b' || hex(old."id") END
        || ',' || CASE typeof(old."code") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old."code" WHEN 'real' THEN 'r' || printf('%!.20e', old."code") WHEN 'text' THEN 't' || hex(old."code") ELSE 'b' || hex(old."code") END
        || ',' || CASE typeof(old."n") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old."n" WHEN 'real' THEN 'r' || printf('%!.20e', old."n") WHEN 'text' THEN 't' || hex(old."n") ELSE 'b' || hex(old."n") END,
        CASE typeof(new."id") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new."id" WHEN 'real' THEN 'r' || printf('%!.20e', new."id") WHEN 'text' THEN 't' || hex(new."id") ELSE 'b' || hex(new."id") END
        || ',' || CASE typeof(new."code") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new."code" WHEN 'real' THEN 'r' || printf('%!.20e', new."code") WHEN 'text' THEN 't' || hex(new."code") ELSE 'b' || hex(new."code") END
        || ',' || CASE typeof(new."n") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new."n" WHEN 'real' THEN 'r' || printf('%!.20e', new."n") WHEN 'text' THEN 't' || hex(new."n") ELSE 'b' || hex(new."n") END);
END;
CREATE TRIGGER thorn_capture_items_delete AFTER delete ON `items` BEGIN
    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    VALUES ('items', 2, CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000, (SELECT context FROM thorn_meta), '["id","code","n"]',
        CASE typeof(old."id") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old."id" WHEN 'real' THEN 'r' || printf('%!.20e', old."id") WHEN 'text' THEN 't' || hex(old."id") ELSE 'b' || hex(old."id") END
        || ',' || CASE typeof(old."code") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old."code" WHEN 'real' THEN 'r' || printf('%!.20e', old."code") WHEN 'text' THEN 't' || hex(old."code") ELSE 'b' || hex(old."code") END
        || ',' || CASE typeof(old."n") WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old."n" WHEN 'real' THEN 'r' || printf('%!.20e', old."n") WHEN 'text' THEN 't' || hex(old."n") ELSE 'b' || hex(old."n") END,
        NULL);
END;
COMMIT;
