CREATE TABLE `items` (
  `id` int(11) NOT NULL,
  `code` int(11) NOT NULL,
  `n` int(11) NOT NULL,
  PRIMARY KEY (`id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_general_ci;
INSERT INTO `items` VALUES
(1,2,3);
CREATE TABLE `thorn_attempts` (
  `event_id` bigint(20) NOT NULL,
  `target_id` bigint(20) NOT NULL,
  `started_at` bigint(20) NOT NULL,
  `duration` bigint(20) NOT NULL,
  `number` int(11) NOT NULL,
  `status` int(11) DEFAULT NULL,
  `target` text NOT NULL,
  `error` text DEFAULT NULL,
  `response` text DEFAULT NULL,
  PRIMARY KEY (`event_id`,`target_id`,`number`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_attempts` VALUES
(2,4,1798906850043802,1543,1,400,'http://127.0.0.1/hook?***','the target answered 400 Bad Request',NULL),
(3,4,1798906850055919,1441,1,400,'http://127.0.0.1/hook?***','the target answered 400 Bad Request',NULL),
(6,6,1798906850174082,887,1,400,'http://127.0.0.1/shop','the target answered 400 Bad Request',NULL),
(7,6,1798906850174501,813,1,400,'http://127.0.0.1/shop','erased',NULL);
CREATE TABLE `thorn_changes` (
  `id` bigint(20) NOT NULL AUTO_INCREMENT,
  `created_at` bigint(20) NOT NULL,
  `action` int(11) NOT NULL,
  `resource` text NOT NULL,
  `columns` mediumtext DEFAULT NULL,
  `old_row` longtext DEFAULT NULL,
  `new_row` longtext DEFAULT NULL,
  `context` mediumtext DEFAULT NULL,
  `error` text DEFAULT NULL,
  PRIMARY KEY (`id`)
) ENGINE=InnoDB AUTO_INCREMENT=2 DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_changes` VALUES
(1,1798906850341315,0,'items','{\"columns\":[[\"id\",\"signed\"],[\"code\",\"signed\"],[\"n\",\"signed\"]],\"statement\":\"22 2027-01-02 16:20:50.341315\"}',NULL,'t31,t32,t33',NULL,NULL);
CREATE TABLE `thorn_deliveries` (
  `event_id` bigint(20) NOT NULL,
  `target_id` bigint(20) NOT NULL,
  `due_at` bigint(20) NOT NULL,
  `lease` bigint(20) DEFAULT NULL,
  `series_key` bigint(20) DEFAULT NULL,
  `place` bigint(20) DEFAULT NULL,
  `state` int(11) NOT NULL,
  `attempts` int(11) NOT NULL DEFAULT 0,
  `failures` int(11) NOT NULL DEFAULT 0,
  `size` int(11) NOT NULL,
  `success` text DEFAULT NULL,
  PRIMARY KEY (`event_id`,`target_id`),
  KEY `thorn_deliveries_queue` (`target_id`,`state`,`due_at`),
  KEY `thorn_deliveries_series` (`target_id`,`series_key`,`place`),
  KEY `thorn_deliveries_target` (`target_id`,`event_id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_deliveries` VALUES
(1,4,1798906850046145,NULL,-4867166607251628502,NULL,2,1,0,1,'[1798906850042972,2163,\"http://127.0.0.1/hook?***\",200,null]'),
(2,4,1798906850057536,NULL,NULL,NULL,3,1,1,1,NULL),
(3,4,1798906910067065,NULL,-4867166607251628502,0,0,1,1,1,NULL),
(4,4,1798906849924343,NULL,-4867166607251628502,2,1,0,0,1,NULL),
(6,6,1798906850219769,NULL,NULL,NULL,4,1,1,1,NULL),
(7,6,1798906850185325,NULL,NULL,NULL,3,1,1,9,NULL);
CREATE TABLE `thorn_event_types` (
  `name` varbinary(255) NOT NULL,
  `by_operator` int(11) NOT NULL,
  `visibility` int(11) NOT NULL,
  `definition` mediumtext NOT NULL,
  PRIMARY KEY (`name`,`by_operator`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_event_types` VALUES
(0x6974656D2E726F7365,0,0,'{\"description\":null,\"example\":null,\"schema\":{\"properties\":{\"data\":{\"additionalProperties\":true,\"title\":\"Map_of_AnyValue\",\"type\":\"object\"},\"event\":{\"const\":\"item.rose\",\"type\":\"string\"},\"ref\":{\"description\":\"The URL of the record.\",\"type\":[\"string\",\"null\"]},\"sender\":{\"description\":\"Whose record it is, or null.\"}},\"required\":[\"event\",\"ref\",\"sender\",\"data\"],\"type\":\"object\"}}'),
(0x6974656D2E7772697474656E,0,0,'{\"description\":null,\"example\":null,\"schema\":{\"properties\":{\"data\":{\"items\":{\"items\":{\"format\":\"int32\",\"type\":\"integer\"},\"maxItems\":3,\"minItems\":3,\"type\":[\"array\",\"null\"]},\"maxItems\":2,\"minItems\":2,\"title\":\"Array_size_2_of_Nullable_Array_size_3_of_int32\",\"type\":\"array\"},\"event\":{\"const\":\"item.written\",\"type\":\"string\"},\"ref\":{\"description\":\"The URL of the record.\",\"type\":[\"string\",\"null\"]},\"sender\":{\"description\":\"Whose record it is, or null.\"}},\"required\":[\"event\",\"ref\",\"sender\",\"data\"],\"type\":\"object\"}}'),
(0x73616C652E61756469746564,1,2,'{\"description\":null,\"example\":null,\"schema\":null}');
CREATE TABLE `thorn_events` (
  `id` bigint(20) NOT NULL AUTO_INCREMENT,
  `created_at` bigint(20) NOT NULL,
  `flags` bigint(20) NOT NULL,
  `fanned_out` int(11) NOT NULL DEFAULT 0,
  `sequence` bigint(20) DEFAULT NULL,
  `uuid` binary(16) NOT NULL,
  `name` varbinary(255) NOT NULL,
  `tenant` varbinary(255) NOT NULL,
  `sender` blob DEFAULT NULL,
  `source` varbinary(255) NOT NULL,
  `subject` blob DEFAULT NULL,
  `series` blob DEFAULT NULL,
  `extra` longtext DEFAULT NULL,
  `payload` longtext NOT NULL,
  PRIMARY KEY (`id`),
  UNIQUE KEY `uuid` (`uuid`),
  KEY `thorn_events_new` (`fanned_out`,`id`),
  KEY `thorn_events_tenant` (`fanned_out`,`tenant`,`id`),
  KEY `thorn_events_subject` (`subject`(200),`tenant`,`id`)
) ENGINE=InnoDB AUTO_INCREMENT=11 DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_events` VALUES
(1,1798906849917158,4,1,1,0x01A2D7342A7C75C19002668F81DA83D4,0x6A6F622E646F6E65,0x64656661756C74,NULL,0x74686F726E,NULL,0x73,NULL,'1'),
(2,1798906849917920,0,1,NULL,0x01A2D7342A7D7144BB38739E25FE7E19,0x6A6F622E6C6F7374,0x64656661756C74,NULL,0x74686F726E,NULL,NULL,'{\"retry\":{\"max\":0}}','2'),
(3,1798906849919599,4,1,2,0x01A2D7342A7E76A4B015B7F732D11B40,0x6A6F622E6C617465,0x64656661756C74,NULL,0x74686F726E,NULL,0x73,'{\"retry\":{\"schedule\":[60000000]}}','3'),
(4,1798906849924343,4,1,3,0x01A2D7342A817576B1F28BAAF8DE6C76,0x6A6F622E6E657874,0x64656661756C74,NULL,0x74686F726E,NULL,0x73,NULL,'4'),
(5,1798906850063577,0,1,NULL,0x01A2D7342AFD75D3930D66845FF4ADB6,0x74686F726E2E64656C69766572792E6661696C6564,0x64656661756C74,NULL,0x74686F726E,0x737562736372697074696F6E732F30316132643733342D326136642D373233332D386263332D353532303939663830633137,NULL,NULL,'{\"attempts\":1,\"delivery\":\"01a2d734-2a7d-7144-bb38-739e25fe7e1d\",\"error\":\"the target answered 400 Bad Request\",\"event\":\"job.lost\",\"event_id\":\"01a2d734-2a7d-7144-bb38-739e25fe7e19\",\"owner\":null,\"status\":400,\"subscription\":\"01a2d734-2a6d-7233-8bc3-552099f80c17\",\"subscription_name\":\"jobs\",\"target\":\"http://127.0.0.1/hook?***\"}'),
(6,1798906850106628,0,1,NULL,0x01A2D7342B37737BB57758E3C93DBEF7,0x73616C652E63616E63656C6C6564,0x73686F70,NULL,0x74686F726E,NULL,NULL,NULL,'5'),
(7,1798906850107984,256,1,NULL,0x01A2D7342B3B7083998A915FCBFA8CD8,0x73616C652E657261736564,0x73686F70,NULL,0x74686F726E,0x616461,NULL,NULL,'null'),
(8,1798906850192489,0,1,NULL,0x01A2D7342B7F7306A8F8E296E35419FE,0x74686F726E2E64656C69766572792E6661696C6564,0x73686F70,NULL,0x74686F726E,0x737562736372697074696F6E732F30316132643733342D326233332D373232612D613039362D636663643632633132373037,NULL,NULL,'{\"attempts\":1,\"delivery\":\"01a2d734-2b3b-7083-998a-915fcbfa8cde\",\"error\":\"the target answered 400 Bad Request\",\"event\":\"sale.erased\",\"event_id\":\"01a2d734-2b3b-7083-998a-915fcbfa8cd8\",\"owner\":null,\"status\":400,\"subscription\":\"01a2d734-2b33-722a-a096-cfcd62c12707\",\"subscription_name\":\"operator~operator~shop~ALL~hmGD\",\"target\":\"http://127.0.0.1/shop\"}'),
(9,1798906850254066,32,0,NULL,0x699B3ED6295B8B59BCECDEA2198B23D5,0x73616C652E70696E6E6564,0x73686F70,NULL,0x74686F726E,NULL,NULL,NULL,'6'),
(10,1798906850281092,4,0,NULL,0x01A2D7342BE8723D85AB1453B89CA4C6,0x6A6F622E717565756564,0x64656661756C74,NULL,0x74686F726E,NULL,0x73,'{\"context\":{\"uri\":\"/jobs\"}}','\"é\"');
CREATE TABLE `thorn_expiring_tokens` (
  `token_digest` varbinary(64) NOT NULL,
  `caller` text NOT NULL,
  `created_at` bigint(20) NOT NULL,
  `expires_at` bigint(20) NOT NULL,
  PRIMARY KEY (`token_digest`),
  KEY `thorn_expiring_tokens_end` (`expires_at`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_expiring_tokens` VALUES
(0x39343565396235633732323163306166353033663462363164623537353738336263386432613138376465656134623636333036613233653035313161303261,'{\"owner\":\"ada\",\"role\":\"owner\",\"tenant\":\"default\"}',1798906850251336,3375706850251336);
CREATE TABLE `thorn_failures` (
  `target_id` bigint(20) NOT NULL,
  `failed_at` bigint(20) NOT NULL,
  `event_id` bigint(20) DEFAULT NULL,
  PRIMARY KEY (`target_id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_failures` VALUES
(4,1798906850067065,NULL),
(6,1798906850185325,NULL);
CREATE TABLE `thorn_idempotency_keys` (
  `uuid` binary(16) NOT NULL,
  `token` bigint(20) NOT NULL,
  `created_at` bigint(20) NOT NULL,
  PRIMARY KEY (`uuid`),
  KEY `thorn_idempotency_keys_age` (`created_at`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_idempotency_keys` VALUES
(0x699B3ED6295B8B59BCECDEA2198B23D5,-7982209444030617664,1798906850253329);
CREATE TABLE `thorn_meta` (
  `id` bigint(20) NOT NULL,
  `format` bigint(20) NOT NULL,
  `revision` bigint(20) NOT NULL DEFAULT 0,
  `last_id` bigint(20) NOT NULL DEFAULT 0,
  PRIMARY KEY (`id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_meta` VALUES
(2,2,7,6);
CREATE TABLE `thorn_pins` (
  `source` int(11) NOT NULL,
  `block` bigint(20) NOT NULL,
  `first_id` bigint(20) NOT NULL,
  `last_id` bigint(20) NOT NULL,
  `revision` bigint(20) NOT NULL,
  PRIMARY KEY (`source`,`block`,`first_id`),
  KEY `thorn_pins_revision` (`revision`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_pins` VALUES
(1,0,9,9,6);
CREATE TABLE `thorn_registry` (
  `kind` varbinary(32) NOT NULL,
  `name` varbinary(255) NOT NULL,
  `detail` text NOT NULL,
  `seen_at` bigint(20) NOT NULL,
  PRIMARY KEY (`kind`,`name`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_registry` VALUES
(0x6576656E745F74797065,0x6974656D2E726F7365,'items',1798906849896229),
(0x6576656E745F74797065,0x6974656D2E7772697474656E,'items',1798906849896229),
(0x68616E646C6572,0x6175646974,'',1798906850139038),
(0x746F6B656E,0x38326439393334376132356139633136663934333932616437323136376561336637656430303035373535643962303433363736623435376635346130616462,'{\"owner\":\"jobs\",\"role\":\"service\",\"tenant\":\"default\"}',1798906849916180),
(0x74726967676572,0x6974656D73,'`items`',0),
(0x747269676765725F6D6F64656C,0x6974656D73,'{\"changed_at\":1798906850304138,\"events\":[\"item.rose\",\"item.written\"],\"others_read\":[],\"reads\":{\"certain\":[\"code\",\"id\",\"n\"],\"is_whole_row\":false,\"possible\":[]}}',0);
CREATE TABLE `thorn_responsiveness` (
  `target_id` bigint(20) NOT NULL,
  `responsiveness` int(11) NOT NULL,
  PRIMARY KEY (`target_id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_responsiveness` VALUES
(4,1),
(6,1);
CREATE TABLE `thorn_revisions` (
  `revision` bigint(20) NOT NULL,
  `token` bigint(20) NOT NULL,
  PRIMARY KEY (`revision`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_revisions` VALUES
(1,-8702171289824002284),
(2,-8035895415948001897),
(3,-8493450850614611878),
(4,-7649585460508474810),
(5,-5464916273103702325),
(6,-5171477347435559317),
(7,-6620222458402279796);
CREATE TABLE `thorn_series` (
  `id` binary(16) NOT NULL,
  `last_number` bigint(20) NOT NULL,
  `used_at` bigint(20) NOT NULL,
  PRIMARY KEY (`id`),
  KEY `thorn_series_used` (`used_at`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_series` VALUES
(0xE58B823ADDD1F104BC7459C2101F9E2A,3,1798906850007765);
CREATE TABLE `thorn_subscription_versions` (
  `subscription_id` bigint(20) NOT NULL,
  `first_revision` bigint(20) NOT NULL,
  `last_revision` bigint(20) NOT NULL,
  `expires_at` bigint(20) DEFAULT NULL,
  `enabled` int(11) NOT NULL,
  `pattern` text NOT NULL,
  `options` mediumtext NOT NULL,
  `disabled_targets` text NOT NULL,
  PRIMARY KEY (`subscription_id`,`first_revision`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_subscription_versions` VALUES
(5,5,6,NULL,1,'sale.*','{\"content_type\":null,\"description\":\"\",\"digest\":\"sha256\",\"filter\":{},\"format\":\"thorn\",\"generation\":2,\"rate_limit\":0.0,\"signer\":null,\"subject\":null,\"ttl_minutes\":0,\"unordered\":false}','[]');
CREATE TABLE `thorn_subscriptions` (
  `id` bigint(20) NOT NULL,
  `revision` bigint(20) NOT NULL,
  `fingerprint` bigint(20) NOT NULL,
  `spacing` bigint(20) NOT NULL,
  `expires_at` bigint(20) DEFAULT NULL,
  `created_at` bigint(20) NOT NULL,
  `updated_at` bigint(20) NOT NULL,
  `enabled` int(11) NOT NULL,
  `paused` int(11) NOT NULL,
  `deleted` int(11) NOT NULL,
  `uuid` binary(16) NOT NULL,
  `identity` binary(16) DEFAULT NULL,
  `tenant` varbinary(255) NOT NULL,
  `owner` varbinary(255) DEFAULT NULL,
  `name` varbinary(255) NOT NULL,
  `pattern` text NOT NULL,
  `options` mediumtext NOT NULL,
  `secrets` mediumtext NOT NULL,
  PRIMARY KEY (`id`),
  UNIQUE KEY `uuid` (`uuid`),
  UNIQUE KEY `identity` (`identity`),
  KEY `thorn_subscriptions_revision` (`revision`),
  KEY `thorn_subscriptions_fingerprint` (`fingerprint`),
  KEY `thorn_subscriptions_owner` (`tenant`,`owner`,`id`),
  KEY `thorn_subscriptions_end` (`deleted`,`expires_at`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_subscriptions` VALUES
(1,1,0,0,NULL,1798906849882273,1798906849882273,1,0,0,0x01A2D7342A5C7207B1F96666658C83DE,0xE95614D7543F4B06B6564D5F04EC0648,'',NULL,0x6175646974,'job.queued job.queued.*','{\"content_type\":null,\"description\":\"\",\"digest\":\"sha256\",\"filter\":{},\"format\":\"thorn\",\"generation\":0,\"rate_limit\":0.0,\"signer\":null,\"subject\":null,\"ttl_minutes\":0,\"unordered\":false}','enc1:2yBrEXHv9oFVV67UgQ6Jnywa6F2lm3bfoa524j7DKZ1o0FESga/7aGXSvq8CY5tTLtwfiIBHnoP9nc/x6KISYC6IDhA='),
(3,4,-7776891027591162781,0,NULL,1798906849901286,1798906849906142,1,0,0,0x01A2D7342A6D72338BC3552099F80C17,0xEE3B9A8E5B5762F33C56C6D8787927E1,0x64656661756C74,NULL,0x6A6F6273,'*','{\"content_type\":null,\"description\":\"\",\"digest\":\"sha256\",\"filter\":{},\"format\":\"notification\",\"generation\":2,\"rate_limit\":0.0,\"signer\":null,\"subject\":null,\"ttl_minutes\":0,\"unordered\":false}','enc1:yHkscuw6d3VZH5WfB5sSUTzd/RwITqUdDXUwtugNQ0wGmhZUfFC356JU0Nh8NryxHKfGp5Y2HOKt+vMu6jkEI+UBta+6IA/uCoQnNPRcHih2xmd77nIN3kRYXyJESDxro5cmBPVsWceVA+89eEGFW6YfVp+yBzwiUSb1CN/1FJdcAcVUgz4F+IvoPkk+ndoCrbkhDhWZeP5sHyxXnC1e2w=='),
(5,7,6990746520771691146,0,NULL,1798906850095024,1798906850272113,1,0,0,0x01A2D7342B33722AA096CFCD62C12707,0x36C9D3C6345E1E87D3DB78CC4B236A09,0x73686F70,NULL,0x6F70657261746F727E6F70657261746F727E73686F707E414C4C7E686D4744,'refund.*','{\"content_type\":null,\"description\":\"\",\"digest\":\"sha256\",\"filter\":{},\"format\":\"thorn\",\"generation\":2,\"rate_limit\":0.0,\"signer\":null,\"subject\":null,\"ttl_minutes\":0,\"unordered\":false}','enc1:f9PCdu7qctXpKIqfGnJtug6YRer2QlFpiCOYEFnpJL/5cz2chbuCsnL2hzlzVFDjtAdh4Ui0dN8PIUawmi+k0poMnrQA1PK/y4z7Wy8Oo/rRjIec7BxmVA8sE7VPsFibD0siT1hl/l02/SUI3RVcJK8BWZlGeA==');
CREATE TABLE `thorn_targets` (
  `id` bigint(20) NOT NULL,
  `subscription_id` bigint(20) NOT NULL,
  `due_at` bigint(20) DEFAULT NULL,
  `open_at` bigint(20) DEFAULT NULL,
  `strikes` bigint(20) NOT NULL,
  `failing_since` bigint(20) DEFAULT NULL,
  `held_until` bigint(20) NOT NULL,
  `paced_until` bigint(20) NOT NULL,
  `allowance` bigint(20) DEFAULT NULL,
  `state` int(11) NOT NULL,
  `place` int(11) NOT NULL,
  `kind` varbinary(300) NOT NULL,
  `label` text NOT NULL,
  `address` text NOT NULL,
  `disabled` text DEFAULT NULL,
  PRIMARY KEY (`id`),
  KEY `thorn_targets_subscription` (`subscription_id`),
  KEY `thorn_targets_open` (`state`,`open_at`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_targets` VALUES
(2,1,NULL,NULL,0,NULL,0,0,NULL,0,0,0x68616E646C65723A6175646974,'handler:audit','',NULL),
(4,3,1798906910067065,1798906910067065,0,1798906850057536,0,0,NULL,0,0,0x776562686F6F6B,'http://127.0.0.1/hook?***','enc1:66LS+9fq5jSnaOXCp1jnwfr8kW4Nw4xuF4bR7beasKOo8VSIxWs8Wu/Srts7ihui3q32Nyn1Dg==',NULL),
(6,5,NULL,NULL,0,1798906850180492,0,0,NULL,0,0,0x776562686F6F6B,'http://127.0.0.1/shop','enc1:eRZfTG/ki2Fe190Q735LCI6qsfwrSf5fcdU9zJEoomCChLMSu4HQLjFZdgb3Mm2J1A==',NULL);
LOCK TABLES `items` WRITE;
DROP TRIGGER IF EXISTS `thorn_capture_items_insert`;
CREATE TRIGGER `thorn_capture_items_insert` AFTER insert ON `items` FOR EACH ROW thorn_5a4c257103fa78a6: BEGIN
    DECLARE thorn_old, thorn_new, thorn_value LONGTEXT CHARACTER SET ascii DEFAULT '';
    DECLARE thorn_hooked TEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin DEFAULT @thorn_hooked;
    DECLARE thorn_statement TEXT CHARACTER SET ascii DEFAULT concat(connection_id(), ' ', utc_timestamp(6));
    DECLARE thorn_id BIGINT;
    DECLARE thorn_is_left_alone BOOLEAN DEFAULT FALSE;
    IF NOT (CAST(@thorn_context AS BINARY) <=> _binary 'muted') THEN
        BEGIN
            DECLARE CONTINUE HANDLER FOR SQLEXCEPTION, SQLWARNING SET thorn_value = 'u';
            SET thorn_value = IF(length(CONVERT(new.`id` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(new.`id` USING utf8mb4))), 'n'));
            SET thorn_new = concat(thorn_new, ',', thorn_value);
            SET thorn_value = IF(length(CONVERT(new.`code` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(new.`code` USING utf8mb4))), 'n'));
            SET thorn_new = concat(thorn_new, ',', thorn_value);
            SET thorn_value = IF(length(CONVERT(new.`n` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(new.`n` USING utf8mb4))), 'n'));
            SET thorn_new = concat(thorn_new, ',', thorn_value);
        END;
        IF NOT thorn_is_left_alone THEN
        IF CAST(@thorn_deleted_35e657f06ef5c041 AS BINARY) = CAST(concat_ws(',', thorn_statement, substring_index(substring_index(thorn_new, ',', 2), ',', -1)) AS BINARY) THEN
            SET thorn_id = @thorn_deleted_35e657f06ef5c041_id;
            UPDATE thorn_changes SET action = 1, new_row = substr(thorn_new, 2) WHERE id = thorn_id;
            SET thorn_id = IF(row_count() = 1, thorn_id, NULL);
        END IF;
        SET @thorn_deleted_35e657f06ef5c041 = NULL;
        IF thorn_id IS NULL THEN
        INSERT INTO thorn_changes (resource, action, created_at, context, `columns`, old_row, new_row)
        VALUES ('items', 0, timestampdiff(MICROSECOND, '1970-01-01', utc_timestamp(6)),
            @thorn_context,
            concat('{"columns":[["id","signed"],["code","signed"],["n","signed"]],"statement":"', thorn_statement,
                IF(substring_index(thorn_hooked, '=', 1) = 'items',
                    concat('","hooked":"', substring_index(thorn_hooked, '=', -1)), ''), '"}'),
            IF(length(thorn_old) > 0, substr(thorn_old, 2), NULL),
            IF(length(thorn_new) > 0, substr(thorn_new, 2), NULL));
        END IF;
        END IF;
    END IF;
END thorn_5a4c257103fa78a6;
DROP TRIGGER IF EXISTS `thorn_capture_items_update`;
CREATE TRIGGER `thorn_capture_items_update` AFTER update ON `items` FOR EACH ROW thorn_5e9371268e53beac: BEGIN
    DECLARE thorn_old, thorn_new, thorn_value LONGTEXT CHARACTER SET ascii DEFAULT '';
    DECLARE thorn_hooked TEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin DEFAULT @thorn_hooked;
    DECLARE thorn_statement TEXT CHARACTER SET ascii DEFAULT concat(connection_id(), ' ', utc_timestamp(6));
    DECLARE thorn_id BIGINT;
    DECLARE thorn_is_left_alone BOOLEAN DEFAULT FALSE;
    IF NOT (CAST(@thorn_context AS BINARY) <=> _binary 'muted') THEN
        BEGIN
            DECLARE CONTINUE HANDLER FOR SQLEXCEPTION, SQLWARNING SET thorn_value = 'u';
            SET thorn_value = IF(length(CONVERT(old.`id` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(old.`id` USING utf8mb4))), 'n'));
            SET thorn_old = concat(thorn_old, ',', thorn_value);
            SET thorn_value = IF(length(CONVERT(old.`code` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(old.`code` USING utf8mb4))), 'n'));
            SET thorn_old = concat(thorn_old, ',', thorn_value);
            SET thorn_value = IF(length(CONVERT(old.`n` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(old.`n` USING utf8mb4))), 'n'));
            SET thorn_old = concat(thorn_old, ',', thorn_value);
            SET thorn_value = IF(length(CONVERT(new.`id` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(new.`id` USING utf8mb4))), 'n'));
            SET thorn_new = concat(thorn_new, ',', thorn_value);
            SET thorn_value = IF(length(CONVERT(new.`code` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(new.`code` USING utf8mb4))), 'n'));
            SET thorn_new = concat(thorn_new, ',', thorn_value);
            SET thorn_value = IF(length(CONVERT(new.`n` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(new.`n` USING utf8mb4))), 'n'));
            SET thorn_new = concat(thorn_new, ',', thorn_value);
            IF CAST(@thorn_inserting_35e657f06ef5c041 AS BINARY) = CAST(thorn_statement AS BINARY) THEN
                SET thorn_is_left_alone = thorn_old = thorn_new;
            END IF;
        END;
        IF NOT thorn_is_left_alone THEN
        INSERT INTO thorn_changes (resource, action, created_at, context, `columns`, old_row, new_row)
        VALUES ('items', 1, timestampdiff(MICROSECOND, '1970-01-01', utc_timestamp(6)),
            @thorn_context,
            concat('{"columns":[["id","signed"],["code","signed"],["n","signed"]],"statement":"', thorn_statement,
                IF(substring_index(thorn_hooked, '=', 1) = 'items',
                    concat('","hooked":"', substring_index(thorn_hooked, '=', -1)), ''), '"}'),
            IF(length(thorn_old) > 0, substr(thorn_old, 2), NULL),
            IF(length(thorn_new) > 0, substr(thorn_new, 2), NULL));
        END IF;
    END IF;
END thorn_5e9371268e53beac;
DROP TRIGGER IF EXISTS `thorn_capture_items_delete`;
CREATE TRIGGER `thorn_capture_items_delete` AFTER delete ON `items` FOR EACH ROW thorn_3a44fd4d0c1a0281: BEGIN
    DECLARE thorn_old, thorn_new, thorn_value LONGTEXT CHARACTER SET ascii DEFAULT '';
    DECLARE thorn_hooked TEXT CHARACTER SET utf8mb4 COLLATE utf8mb4_bin DEFAULT @thorn_hooked;
    DECLARE thorn_statement TEXT CHARACTER SET ascii DEFAULT concat(connection_id(), ' ', utc_timestamp(6));
    DECLARE thorn_id BIGINT;
    DECLARE thorn_is_left_alone BOOLEAN DEFAULT FALSE;
    IF NOT (CAST(@thorn_context AS BINARY) <=> _binary 'muted') THEN
        BEGIN
            DECLARE CONTINUE HANDLER FOR SQLEXCEPTION, SQLWARNING SET thorn_value = 'u';
            SET thorn_value = IF(length(CONVERT(old.`id` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(old.`id` USING utf8mb4))), 'n'));
            SET thorn_old = concat(thorn_old, ',', thorn_value);
            SET thorn_value = IF(length(CONVERT(old.`code` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(old.`code` USING utf8mb4))), 'n'));
            SET thorn_old = concat(thorn_old, ',', thorn_value);
            SET thorn_value = IF(length(CONVERT(old.`n` USING utf8mb4)) > (@@max_allowed_packet - 65536.0 - length(thorn_old) - length(thorn_new)) / 2, 'u', coalesce(concat('t', hex(CONVERT(old.`n` USING utf8mb4))), 'n'));
            SET thorn_old = concat(thorn_old, ',', thorn_value);
        END;
        IF NOT thorn_is_left_alone THEN
        INSERT INTO thorn_changes (resource, action, created_at, context, `columns`, old_row, new_row)
        VALUES ('items', 2, timestampdiff(MICROSECOND, '1970-01-01', utc_timestamp(6)),
            @thorn_context,
            concat('{"columns":[["id","signed"],["code","signed"],["n","signed"]],"statement":"', thorn_statement,
                IF(substring_index(thorn_hooked, '=', 1) = 'items',
                    concat('","hooked":"', substring_index(thorn_hooked, '=', -1)), ''), '"}'),
            IF(length(thorn_old) > 0, substr(thorn_old, 2), NULL),
            IF(length(thorn_new) > 0, substr(thorn_new, 2), NULL));
        IF NOT (instr(CAST(@thorn_deleted_35e657f06ef5c041 AS BINARY), CAST(thorn_statement AS BINARY)) <=> 1) THEN
            SET @thorn_deleted_35e657f06ef5c041 = concat_ws(',', thorn_statement, substring_index(substring_index(thorn_old, ',', 2), ',', -1)), @thorn_deleted_35e657f06ef5c041_id = last_insert_id();
        END IF;
        END IF;
    END IF;
END thorn_3a44fd4d0c1a0281;
DROP TRIGGER IF EXISTS `thorn_capture_items_inserting`;
CREATE TRIGGER `thorn_capture_items_inserting` BEFORE insert ON `items` FOR EACH ROW thorn_9cab94ae9fa7cbf0: BEGIN SET @thorn_inserting_35e657f06ef5c041 = concat(connection_id(), ' ', utc_timestamp(6)); END thorn_9cab94ae9fa7cbf0;
UNLOCK TABLES;
DELETE FROM thorn_registry WHERE kind = 'trigger' AND name = 'items';
DELETE FROM thorn_registry WHERE kind = 'trigger_model' AND name = 'items';
INSERT INTO thorn_registry (kind, name, detail, seen_at) VALUES ('trigger', 'items', '`items`', 0);
INSERT INTO thorn_registry (kind, name, detail, seen_at) VALUES ('trigger_model', 'items', '{"changed_at":0,"events":["item.rose","item.written"],"others_read":[],"reads":{"certain":["code","id","n"],"is_whole_row":false,"possible":[]}}', 0);
