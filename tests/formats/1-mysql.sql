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
(2,4,1797849087938076,7625,1,400,'http://127.0.0.1/hook?***','the target answered 400 Bad Request',NULL),
(3,4,1797849088002281,1688,1,400,'http://127.0.0.1/hook?***','the target answered 400 Bad Request',NULL);
CREATE TABLE `thorn_changes` (
  `id` bigint(20) NOT NULL AUTO_INCREMENT,
  `created_at` bigint(20) NOT NULL,
  `action` int(11) NOT NULL,
  `resource` text NOT NULL,
  `columns` text DEFAULT NULL,
  `old_row` text DEFAULT NULL,
  `new_row` text DEFAULT NULL,
  `context` text DEFAULT NULL,
  `error` text DEFAULT NULL,
  PRIMARY KEY (`id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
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
  KEY `thorn_deliveries_series` (`target_id`,`series_key`,`place`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_deliveries` VALUES
(1,4,1797849087947224,NULL,-4867166607251628502,NULL,2,1,0,1,'[1797849087936957,3190,\"http://127.0.0.1/hook?***\",200,null]'),
(2,4,1797849087973457,NULL,NULL,NULL,3,1,1,1,NULL),
(3,4,1797849148017614,NULL,-4867166607251628502,0,0,1,1,1,NULL),
(4,4,1797849087762236,NULL,-4867166607251628502,2,1,0,0,1,NULL);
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
  KEY `thorn_events_new` (`fanned_out`,`id`)
) ENGINE=InnoDB AUTO_INCREMENT=7 DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_events` VALUES
(1,1797849087749441,4,1,1,0x01A29827FF04706FBAE77ADABBCAD601,0x6A6F622E646F6E65,0x64656661756C74,NULL,0x74686F726E,NULL,0x73,NULL,'1'),
(2,1797849087751827,0,1,NULL,0x01A29827FF0672D1AC782865C424EFA1,0x6A6F622E6C6F7374,0x64656661756C74,NULL,0x74686F726E,NULL,NULL,'{\"retry\":{\"max\":0}}','2'),
(3,1797849087757427,4,1,2,0x01A29827FF0C77BFB171575FFE64DF7D,0x6A6F622E6C617465,0x64656661756C74,NULL,0x74686F726E,NULL,0x73,'{\"retry\":{\"schedule\":[60000000]}}','3'),
(4,1797849087762236,4,1,3,0x01A29827FF1175B68AF7C417ACAA7CDB,0x6A6F622E6E657874,0x64656661756C74,NULL,0x74686F726E,NULL,0x73,NULL,'4'),
(5,1797849087980533,0,1,NULL,0x01A29827FFC970C78FCDD781C2EC9F41,0x74686F726E2E64656C69766572792E6661696C6564,0x64656661756C74,NULL,0x74686F726E,0x737562736372697074696F6E732F30316132393832372D666564612D373764372D613964392D373939336336336531333930,NULL,NULL,'{\"attempts\":1,\"delivery\":\"01a29827-ff06-72d1-ac78-2865c424efa5\",\"error\":\"the target answered 400 Bad Request\",\"event\":\"job.lost\",\"event_id\":\"01a29827-ff06-72d1-ac78-2865c424efa1\",\"owner\":null,\"status\":400,\"subscription\":\"01a29827-feda-77d7-a9d9-7993c63e1390\",\"subscription_name\":\"jobs\",\"target\":\"http://127.0.0.1/hook?***\"}'),
(6,1797849088046185,4,0,NULL,0x01A29828002B726CBBB61E716742A2CD,0x6A6F622E717565756564,0x64656661756C74,NULL,0x74686F726E,NULL,0x73,'{\"context\":{\"uri\":\"/jobs\"}}','\"é\"');
CREATE TABLE `thorn_meta` (
  `id` bigint(20) NOT NULL,
  `format` bigint(20) NOT NULL,
  `revision` bigint(20) NOT NULL DEFAULT 0,
  `last_id` bigint(20) NOT NULL DEFAULT 0,
  PRIMARY KEY (`id`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_meta` VALUES
(1,1,3,4);
CREATE TABLE `thorn_registry` (
  `kind` varbinary(32) NOT NULL,
  `name` varbinary(255) NOT NULL,
  `detail` text NOT NULL,
  `seen_at` bigint(20) NOT NULL,
  PRIMARY KEY (`kind`,`name`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_registry` VALUES
(0x68616E646C6572,0x6175646974,'',1797849088037315),
(0x746F6B656E,0x32643464306433303139333764353533323636323433373566393161653937363531373364363462383039663437373765653331363330376231646334616661,'{\"owner\":\"jobs\",\"role\":\"service\",\"tenant\":\"default\"}',1797849087746800);
CREATE TABLE `thorn_series` (
  `id` binary(16) NOT NULL,
  `last_number` bigint(20) NOT NULL,
  `used_at` bigint(20) NOT NULL,
  PRIMARY KEY (`id`),
  KEY `thorn_series_used` (`used_at`)
) ENGINE=InnoDB DEFAULT CHARSET=utf8mb4 COLLATE=utf8mb4_bin;
INSERT INTO `thorn_series` VALUES
(0xE58B823ADDD1F104BC7459C2101F9E2A,3,1797849087911293);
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
(1,1,0,0,NULL,1797849087684126,1797849087684126,1,0,0,0x01A29827FEC57041AE229FE8DCE07472,0xE95614D7543F4B06B6564D5F04EC0648,'',NULL,0x6175646974,'job.queued job.queued.*','{\"content_type\":null,\"description\":\"\",\"digest\":\"sha256\",\"filter\":{},\"format\":\"thorn\",\"rate_limit\":0.0,\"signer\":null,\"subject\":null,\"ttl_minutes\":0,\"unordered\":false}','enc1:7ZDkTjWh1NFz1zxHyE3QbqN25uwgB1YvIFUqnz9nESzai/BTwcxTgVHRL1BplrdFdPY6EbqE9Wx6UzyYem9i6MANxW0='),
(3,3,-7776891027591162781,0,NULL,1797849087705889,1797849087717934,1,0,0,0x01A29827FEDA77D7A9D97993C63E1390,0xEE3B9A8E5B5762F33C56C6D8787927E1,0x64656661756C74,NULL,0x6A6F6273,'*','{\"content_type\":null,\"description\":\"\",\"digest\":\"sha256\",\"filter\":{},\"format\":\"notification\",\"rate_limit\":0.0,\"signer\":null,\"subject\":null,\"ttl_minutes\":0,\"unordered\":false}','enc1:SWSrR1WcbXDiOG8LQ3RwWipSgHE33Twi8+Nz+qh0kfO9JOk7wGYzgS1CxnyHJoRGWnAfHHHHZd/zGJ82pP1kre67pqAUZ3RldaLfaKNb0SHctauMP1ToHmqYhK/yQrVlNI8fwuZgyCE5iMnULbNukiNI7ivz/XnngEJZ6rFt5L5AVCH2hvRiq6KMBbYUKW3gcRTrmAossSMuQD+/B8tIrg==');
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
(4,3,1797849148017614,1797849148017614,0,1797849087973457,0,0,NULL,0,0,0x776562686F6F6B,'http://127.0.0.1/hook?***','enc1:lV3B+luwwOiu8X+Fua42ZwkrHbtHS1A9I9zW1FQXZE6eEg/vSmlsWAQUQE/Mb+SAPwxYoAvtdA==',NULL);
