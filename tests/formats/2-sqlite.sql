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
INSERT INTO "thorn_attempts" VALUES(2,4,1798906849850244,1763,1,400,'http://127.0.0.1/hook?***','the target answered 400 Bad Request',NULL);
INSERT INTO "thorn_attempts" VALUES(3,4,1798906849855558,655,1,400,'http://127.0.0.1/hook?***','the target answered 400 Bad Request',NULL);
INSERT INTO "thorn_attempts" VALUES(6,6,1798906849886073,704,1,400,'http://127.0.0.1/shop','the target answered 400 Bad Request',NULL);
INSERT INTO "thorn_attempts" VALUES(7,6,1798906849887179,1622,1,400,'http://127.0.0.1/shop','erased',NULL);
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
INSERT INTO "thorn_changes" VALUES(1,1798906849953000,0,'items','{"columns":[["id","integer"],["code","integer"],["n","integer"]],"statement":"179890684949.952 0"}',NULL,'i1,i2,i3',NULL,NULL);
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
INSERT INTO "thorn_deliveries" VALUES(1,4,1798906849852922,NULL,-4867166607251628502,NULL,2,1,0,1,'[1798906849850015,1604,"http://127.0.0.1/hook?***",200,null]');
INSERT INTO "thorn_deliveries" VALUES(2,4,1798906849856424,NULL,NULL,NULL,3,1,1,1,NULL);
INSERT INTO "thorn_deliveries" VALUES(3,4,1798906909858951,NULL,-4867166607251628502,0,0,1,1,1,NULL);
INSERT INTO "thorn_deliveries" VALUES(4,4,1798906849754522,NULL,-4867166607251628502,2,1,0,0,1,NULL);
INSERT INTO "thorn_deliveries" VALUES(6,6,1798906849904934,NULL,NULL,NULL,4,1,1,1,NULL);
INSERT INTO "thorn_deliveries" VALUES(7,6,1798906849891902,NULL,NULL,NULL,3,1,1,9,NULL);
CREATE TABLE thorn_event_types (
    name TEXT NOT NULL,
    by_operator INTEGER NOT NULL,
    visibility INTEGER NOT NULL,
    definition TEXT NOT NULL,
    PRIMARY KEY (name, by_operator)
);
INSERT INTO "thorn_event_types" VALUES('item.rose',0,0,'{"description":null,"example":null,"schema":{"properties":{"data":{"additionalProperties":true,"title":"Map_of_AnyValue","type":"object"},"event":{"const":"item.rose","type":"string"},"ref":{"description":"The URL of the record.","type":["string","null"]},"sender":{"description":"Whose record it is, or null."}},"required":["event","ref","sender","data"],"type":"object"}}');
INSERT INTO "thorn_event_types" VALUES('item.written',0,0,'{"description":null,"example":null,"schema":{"properties":{"data":{"items":{"items":{"format":"int32","type":"integer"},"maxItems":3,"minItems":3,"type":["array","null"]},"maxItems":2,"minItems":2,"title":"Array_size_2_of_Nullable_Array_size_3_of_int32","type":"array"},"event":{"const":"item.written","type":"string"},"ref":{"description":"The URL of the record.","type":["string","null"]},"sender":{"description":"Whose record it is, or null."}},"required":["event","ref","sender","data"],"type":"object"}}');
INSERT INTO "thorn_event_types" VALUES('sale.audited',1,2,'{"description":null,"example":null,"schema":null}');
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
INSERT INTO "thorn_events" VALUES(1,1798906849751434,4,1,1,X'01A2D73429D7712BBC49DDE0DEE54C66','job.done','default',NULL,'thorn',NULL,'s',NULL,'1');
INSERT INTO "thorn_events" VALUES(2,1798906849752707,0,1,NULL,X'01A2D73429D871369B33FABC7EB0E808','job.lost','default',NULL,'thorn',NULL,NULL,'{"retry":{"max":0}}','2');
INSERT INTO "thorn_events" VALUES(3,1798906849753808,4,1,2,X'01A2D73429D975FD9DCD8E8BD9780C01','job.late','default',NULL,'thorn',NULL,'s','{"retry":{"schedule":[60000000]}}','3');
INSERT INTO "thorn_events" VALUES(4,1798906849754522,4,1,3,X'01A2D73429DA7289B75AE112E25085AE','job.next','default',NULL,'thorn',NULL,'s',NULL,'4');
INSERT INTO "thorn_events" VALUES(5,1798906849857007,0,1,NULL,X'01A2D7342A3C751F8069DC92C79C7A14','thorn.delivery.failed','default',NULL,'thorn','subscriptions/01a2d734-29cf-730f-9469-632cc6b56482',NULL,NULL,'{"attempts":1,"delivery":"01a2d734-29d8-7136-9b33-fabc7eb0e80c","error":"the target answered 400 Bad Request","event":"job.lost","event_id":"01a2d734-29d8-7136-9b33-fabc7eb0e808","owner":null,"status":400,"subscription":"01a2d734-29cf-730f-9469-632cc6b56482","subscription_name":"jobs","target":"http://127.0.0.1/hook?***"}');
INSERT INTO "thorn_events" VALUES(6,1798906849867964,0,1,NULL,X'01A2D7342A4B74478F05E82B4D19DA58','sale.cancelled','shop',NULL,'thorn',NULL,NULL,NULL,'5');
INSERT INTO "thorn_events" VALUES(7,1798906849869213,256,1,NULL,X'01A2D7342A4C771B8D62D44199A8FEEB','sale.erased','shop',NULL,'thorn','ada',NULL,NULL,'null');
INSERT INTO "thorn_events" VALUES(8,1798906849892646,0,1,NULL,X'01A2D7342A6074B9B3EDC703AD3FF7E6','thorn.delivery.failed','shop',NULL,'thorn','subscriptions/01a2d734-2a49-73e8-81a0-021ccb9e2ab4',NULL,NULL,'{"attempts":1,"delivery":"01a2d734-2a4c-771b-8d62-d44199a8feed","error":"the target answered 400 Bad Request","event":"sale.erased","event_id":"01a2d734-2a4c-771b-8d62-d44199a8feeb","owner":null,"status":400,"subscription":"01a2d734-2a49-73e8-81a0-021ccb9e2ab4","subscription_name":"operator~operator~shop~ALL~Tpai","target":"http://127.0.0.1/shop"}');
INSERT INTO "thorn_events" VALUES(9,1798906849916329,32,0,NULL,X'699B3ED6295B8B59BCECDEA2198B23D5','sale.pinned','shop',NULL,'thorn',NULL,NULL,NULL,'6');
INSERT INTO "thorn_events" VALUES(10,1798906849925898,4,0,NULL,X'01A2D7342A8571AE94F68F1655BEA4B7','job.queued','default',NULL,'thorn',NULL,'s','{"context":{"uri":"/jobs"}}','"é"');
CREATE TABLE thorn_expiring_tokens (
    token_digest TEXT NOT NULL PRIMARY KEY,
    caller TEXT NOT NULL,
    created_at BIGINT NOT NULL,
    expires_at BIGINT NOT NULL
);
INSERT INTO "thorn_expiring_tokens" VALUES('b6f8cbb4e3cc4636cfd9d8bc3b6849444cfacda4d12d1847b97bf92e9e1ce22f','{"owner":"ada","role":"owner","tenant":"default"}',1798906849914770,3375706849914770);
CREATE TABLE thorn_failures (
    target_id INTEGER NOT NULL PRIMARY KEY,
    failed_at BIGINT NOT NULL,
    event_id BIGINT
);
INSERT INTO "thorn_failures" VALUES(4,1798906849858951,NULL);
INSERT INTO "thorn_failures" VALUES(6,1798906849891902,NULL);
CREATE TABLE thorn_meta (
    id INTEGER NOT NULL PRIMARY KEY,
    format BIGINT NOT NULL,
    revision BIGINT NOT NULL DEFAULT 0,
    last_id BIGINT NOT NULL DEFAULT 0,
    context TEXT
);
INSERT INTO "thorn_meta" VALUES(2,2,7,6,NULL);
CREATE TABLE thorn_pins (
    source INTEGER NOT NULL,
    block BIGINT NOT NULL,
    first_id BIGINT NOT NULL,
    last_id BIGINT NOT NULL,
    revision BIGINT NOT NULL,
    PRIMARY KEY (source, block, first_id)
) WITHOUT ROWID;
INSERT INTO "thorn_pins" VALUES(1,0,9,9,6);
CREATE TABLE thorn_registry (
    kind TEXT NOT NULL,
    name TEXT NOT NULL,
    detail TEXT NOT NULL,
    seen_at BIGINT NOT NULL,
    PRIMARY KEY (kind, name)
) WITHOUT ROWID;
INSERT INTO "thorn_registry" VALUES('event_type','item.rose','items',1798906849738373);
INSERT INTO "thorn_registry" VALUES('event_type','item.written','items',1798906849738373);
INSERT INTO "thorn_registry" VALUES('handler','audit','',1798906849874006);
INSERT INTO "thorn_registry" VALUES('token','897d1a750818fdd8ff93f84779c9dfbefe86aad64f55620e059a73eaaa776c3a','{"owner":"jobs","role":"service","tenant":"default"}',1798906849749669);
INSERT INTO "thorn_registry" VALUES('trigger','items','`items`',0);
INSERT INTO "thorn_registry" VALUES('trigger_model','items','{"changed_at":1798906849941788,"events":["item.rose","item.written"],"others_read":[],"reads":{"certain":["code","id","n"],"is_whole_row":false,"possible":[]}}',0);
CREATE TABLE thorn_responsiveness (
    target_id INTEGER NOT NULL PRIMARY KEY,
    responsiveness INTEGER NOT NULL
);
INSERT INTO "thorn_responsiveness" VALUES(4,1);
INSERT INTO "thorn_responsiveness" VALUES(6,1);
CREATE TABLE thorn_revisions (
    revision INTEGER NOT NULL PRIMARY KEY,
    token BIGINT NOT NULL
);
INSERT INTO "thorn_revisions" VALUES(1,-7686020951398922154);
INSERT INTO "thorn_revisions" VALUES(2,-7308297787026552114);
INSERT INTO "thorn_revisions" VALUES(3,-6983198796966951139);
INSERT INTO "thorn_revisions" VALUES(4,-7679891196883943423);
INSERT INTO "thorn_revisions" VALUES(5,-8502231376425278074);
INSERT INTO "thorn_revisions" VALUES(6,-4893740502170535998);
INSERT INTO "thorn_revisions" VALUES(7,-8379488941567433481);
CREATE TABLE thorn_series (
    id BLOB NOT NULL PRIMARY KEY,
    last_number BIGINT NOT NULL,
    used_at BIGINT NOT NULL
) WITHOUT ROWID;
INSERT INTO "thorn_series" VALUES(X'E58B823ADDD1F104BC7459C2101F9E2A',3,1798906849839091);
CREATE TABLE thorn_subscription_versions (
    subscription_id BIGINT NOT NULL,
    first_revision BIGINT NOT NULL,
    last_revision BIGINT NOT NULL,
    expires_at BIGINT,
    enabled INTEGER NOT NULL,
    pattern TEXT NOT NULL,
    options TEXT NOT NULL,
    disabled_targets TEXT NOT NULL,
    PRIMARY KEY (subscription_id, first_revision)
) WITHOUT ROWID;
INSERT INTO "thorn_subscription_versions" VALUES(5,5,6,NULL,1,'sale.*','{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"thorn","generation":2,"rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}','[]');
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
INSERT INTO "thorn_subscriptions" VALUES(1,1,0,0,NULL,1798906849733537,1798906849733537,1,0,0,X'01A2D73429C574E2A8FF8411B8712BA6',X'E95614D7543F4B06B6564D5F04EC0648','',NULL,'audit','job.queued job.queued.*','{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"thorn","generation":0,"rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}','enc1:9gHZIv1JQS65R0GWBkTuB3rUz2WuJKimT+QAs1m4rflHyO50Nxzns+PTQTBw2Xj0MeKbWFvjNkXXAfCgu9Btlxxm7co=');
INSERT INTO "thorn_subscriptions" VALUES(3,4,-7776891027591162781,0,NULL,1798906849743585,1798906849746278,1,0,0,X'01A2D73429CF730F9469632CC6B56482',X'EE3B9A8E5B5762F33C56C6D8787927E1','default',NULL,'jobs','*','{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"notification","generation":2,"rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}','enc1:0SYBVvBzrjnm2e6/SnbIzLsFLxiYGZVot/zWn2EFiwjUBfgaikLY6EIQRWhP7w9v3FmBuSynsPgVS2a6W6sSeplKFMGniHAtK1ms+0CgOyVGk5z1JTEaX2x7LNnhz4N069/iBiSs5UaJ3syFYo3KHBKrRLHFYWiLt1gD/7Yej+LqxWshJfkRHQdhDrLLTp5avQEeXl93ax6+Nv3NvDKAWA==');
INSERT INTO "thorn_subscriptions" VALUES(5,7,6990746520771691146,0,NULL,1798906849865658,1798906849921691,1,0,0,X'01A2D7342A4973E881A0021CCB9E2AB4',X'E8CDEB964B69D91690381D76C47D10D8','shop',NULL,'operator~operator~shop~ALL~Tpai','refund.*','{"content_type":null,"description":"","digest":"sha256","filter":{},"format":"thorn","generation":2,"rate_limit":0.0,"signer":null,"subject":null,"ttl_minutes":0,"unordered":false}','enc1:f7LmQUo3/iyNm5s6cgrEdvYIXFp7aa16h3IyT25VeklEu2iD0xEESX22hRqAkTrpblUMqRRO7bfdfJ2tq0psKttp8resSZhUMqoe62zMTc8qHHMdVrqok4E6OzPZCTj7fvoqCjqjfFPVAhZg2WGWNILRoc2JkQ==');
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
INSERT INTO "thorn_targets" VALUES(4,3,1798906909858951,1798906909858951,0,1798906849856424,0,0,NULL,0,0,'webhook','http://127.0.0.1/hook?***','enc1:DrSdnB1dLYdyorvYEX4zJYNHKc+lAHo0mgmCvi5QSAmoTm51QVycw+rwkpfjhvEuWuETL1gdAQ==',NULL);
INSERT INTO "thorn_targets" VALUES(6,5,NULL,NULL,0,1798906849888840,0,0,NULL,0,0,'webhook','http://127.0.0.1/shop','enc1:bN5jCuOL8j2ynUUkhzZO0NswJNqMN0uikQVLkFwO13T4lQXy2916s5geI16J4AdyLw==',NULL);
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
CREATE INDEX thorn_events_tenant ON thorn_events (fanned_out, tenant, id);
CREATE INDEX thorn_events_subject ON thorn_events (subject, tenant, id)
    WHERE fanned_out = 1 AND subject IS NOT NULL;
CREATE INDEX thorn_deliveries_target ON thorn_deliveries (target_id, event_id);
CREATE INDEX thorn_pins_revision ON thorn_pins (revision);
CREATE TRIGGER thorn_changes_unpin AFTER DELETE ON thorn_changes
WHEN NOT EXISTS (SELECT 1 FROM thorn_changes WHERE id > old.id) BEGIN
    DELETE FROM thorn_pins
    WHERE source = 0 AND first_id > (SELECT coalesce(max(id), 0) FROM thorn_changes);
    UPDATE thorn_pins SET last_id = (SELECT max(id) FROM thorn_changes)
    WHERE source = 0 AND last_id > (SELECT max(id) FROM thorn_changes);
END;
CREATE TRIGGER thorn_events_unpin AFTER DELETE ON thorn_events
WHEN NOT EXISTS (SELECT 1 FROM thorn_events WHERE id > old.id) BEGIN
    DELETE FROM thorn_pins
    WHERE source = 1 AND first_id > (SELECT coalesce(max(id), 0) FROM thorn_events);
    UPDATE thorn_pins SET last_id = (SELECT max(id) FROM thorn_events)
    WHERE source = 1 AND last_id > (SELECT max(id) FROM thorn_events);
END;
CREATE INDEX thorn_expiring_tokens_end ON thorn_expiring_tokens (expires_at);
CREATE VIEW thorn_refusal AS SELECT NULL AS unused;
CREATE TRIGGER thorn_refusal_insert INSTEAD OF INSERT ON thorn_refusal BEGIN
    SELECT RAISE(ABORT, 'this table is being migrated, so try again. If a migration was cut short, call thorn.install_triggers()');
END;
CREATE TRIGGER thorn_capture_items_insert AFTER insert ON `items`
WHEN (SELECT context FROM thorn_meta) IS NOT 'muted' BEGIN
    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    SELECT 'items', 0, CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000,
        (SELECT context FROM thorn_meta),
        '{' || '"columns":[["id","integer"],["code","integer"],["n","integer"]],"statement":"'
        || strftime('%s%f', 'now') || ' ' || (total_changes() - (SELECT coalesce(max(id), 0) FROM thorn_changes)) || '"}',
        NULL,
        (CASE typeof(new.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`id` WHEN 'real' THEN 'r' || printf('%!.20e', new.`id`) WHEN 'text' THEN 't' || hex(new.`id`) ELSE 'b' || hex(new.`id`) END
        || ',' || CASE typeof(new.`code`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`code` WHEN 'real' THEN 'r' || printf('%!.20e', new.`code`) WHEN 'text' THEN 't' || hex(new.`code`) ELSE 'b' || hex(new.`code`) END
        || ',' || CASE typeof(new.`n`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`n` WHEN 'real' THEN 'r' || printf('%!.20e', new.`n`) WHEN 'text' THEN 't' || hex(new.`n`) ELSE 'b' || hex(new.`n`) END);
END;
CREATE TRIGGER thorn_capture_items_update AFTER update ON `items`
WHEN (SELECT context FROM thorn_meta) IS NOT 'muted' BEGIN
    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    SELECT 'items', 1, CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000,
        (SELECT context FROM thorn_meta),
        '{' || '"columns":[["id","integer"],["code","integer"],["n","integer"]],"statement":"'
        || strftime('%s%f', 'now') || ' ' || (total_changes() - (SELECT coalesce(max(id), 0) FROM thorn_changes)) || '"}',
        (CASE typeof(old.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`id` WHEN 'real' THEN 'r' || printf('%!.20e', old.`id`) WHEN 'text' THEN 't' || hex(old.`id`) ELSE 'b' || hex(old.`id`) END
        || ',' || CASE typeof(old.`code`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`code` WHEN 'real' THEN 'r' || printf('%!.20e', old.`code`) WHEN 'text' THEN 't' || hex(old.`code`) ELSE 'b' || hex(old.`code`) END
        || ',' || CASE typeof(old.`n`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`n` WHEN 'real' THEN 'r' || printf('%!.20e', old.`n`) WHEN 'text' THEN 't' || hex(old.`n`) ELSE 'b' || hex(old.`n`) END),
        (CASE typeof(new.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`id` WHEN 'real' THEN 'r' || printf('%!.20e', new.`id`) WHEN 'text' THEN 't' || hex(new.`id`) ELSE 'b' || hex(new.`id`) END
        || ',' || CASE typeof(new.`code`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`code` WHEN 'real' THEN 'r' || printf('%!.20e', new.`code`) WHEN 'text' THEN 't' || hex(new.`code`) ELSE 'b' || hex(new.`code`) END
        || ',' || CASE typeof(new.`n`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || new.`n` WHEN 'real' THEN 'r' || printf('%!.20e', new.`n`) WHEN 'text' THEN 't' || hex(new.`n`) ELSE 'b' || hex(new.`n`) END);
END;
CREATE TRIGGER thorn_capture_items_delete AFTER delete ON `items`
WHEN (SELECT context FROM thorn_meta) IS NOT 'muted' BEGIN
    INSERT INTO thorn_changes (resource, action, created_at, context, columns, old_row, new_row)
    SELECT 'items', 2, CAST((julianday('now') - 2440587.5) * 86400000 + 1.5 AS INTEGER) * 1000,
        (SELECT context FROM thorn_meta),
        '{' || '"columns":[["id","integer"],["code","integer"],["n","integer"]],"statement":"'
        || strftime('%s%f', 'now') || ' ' || (total_changes() - (SELECT coalesce(max(id), 0) FROM thorn_changes)) || '"}',
        (CASE typeof(old.`id`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`id` WHEN 'real' THEN 'r' || printf('%!.20e', old.`id`) WHEN 'text' THEN 't' || hex(old.`id`) ELSE 'b' || hex(old.`id`) END
        || ',' || CASE typeof(old.`code`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`code` WHEN 'real' THEN 'r' || printf('%!.20e', old.`code`) WHEN 'text' THEN 't' || hex(old.`code`) ELSE 'b' || hex(old.`code`) END
        || ',' || CASE typeof(old.`n`) WHEN 'null' THEN 'n' WHEN 'integer' THEN 'i' || old.`n` WHEN 'real' THEN 'r' || printf('%!.20e', old.`n`) WHEN 'text' THEN 't' || hex(old.`n`) ELSE 'b' || hex(old.`n`) END),
        NULL;
END;
COMMIT;
