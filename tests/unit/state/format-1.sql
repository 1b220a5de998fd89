-- A state database as the first release wrote it, dumped by sqlite3. Never change it.
--
-- That daemon listened on port 2 and exported a file (1), a block device (2), disks of the array
-- alpha by address (3), by name (4) and by designator (5), a Fibre Channel disk that it never
-- reached (6), and a file with a designator from the configuration (7). It ran one job and two
-- EXTENDED COPYs, a host reserved LUN 1 with APTPL, and a second job was paused.
PRAGMA application_id = 1480806468;
PRAGMA user_version = 1;
PRAGMA journal_mode = WAL;
PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE daemon ( id INTEGER PRIMARY KEY CHECK (id = 1), isid_qualifier INTEGER NOT NULL CHECK (isid_qualifier BETWEEN 1 AND 65535), automatic_name TEXT);
INSERT INTO daemon VALUES(1,62611,'iqn.2026-12.local.xcopyd:storage-1');
CREATE TABLE units ( naa BLOB PRIMARY KEY NOT NULL CHECK (length(naa) = 16), disk TEXT NOT NULL, address TEXT, chassis TEXT, lun INTEGER NOT NULL, reservations TEXT, disk_identity TEXT);
INSERT INTO units VALUES(X'600102030405060708090a0b0c0d0e0f','/srv/xcopyd/given.img',NULL,NULL,7,NULL,'local');
INSERT INTO units VALUES(X'602786305a6c187e0522ee722081c70c','no medium',NULL,NULL,0,NULL,NULL);
INSERT INTO units VALUES(X'6027863046b37afd3c546031323ef136','/srv/xcopyd/file.img',NULL,NULL,1,'{"version":1,"ignore_target_port":false,"aptpl":true,"type":1,"registrations":[{"initiator":"iqn.2026-12.org.example:host","isid":"800000000001","port":2,"key":"0000000000001234","holder":true,"all_ports":false}]}','local');
INSERT INTO units VALUES(X'60278630628404378e20f3166004da29','/srv/xcopyd/block',NULL,NULL,2,NULL,'local');
INSERT INTO units VALUES(X'60278630e82738fea2ec201ca07d183d','iscsi:iqn.2026-12.org.example:alpha/0001000000000000','192.0.2.20:3260','alpha',3,NULL,'naa.60000000000000000e00000000010001');
INSERT INTO units VALUES(X'60278630281f5bba57bf7542dacef6ca','iscsi:iqn.2026-12.org.example:alpha/0002000000000000',NULL,NULL,4,NULL,'naa.60000000000000000e00000000010002');
INSERT INTO units VALUES(X'6027863074f30ffb237c66f9c58f1427','naa.60000000000000000e00000000010003',NULL,NULL,5,NULL,'naa.60000000000000000e00000000010003');
INSERT INTO units VALUES(X'60278630e873a182abe39f574a77adf1','fc:500601603b2019d4/0001000000000000',NULL,NULL,6,NULL,NULL);
CREATE TABLE ports (number INTEGER PRIMARY KEY, role TEXT NOT NULL);
INSERT INTO ports VALUES(2,'target');
INSERT INTO ports VALUES(3,'automatic initiator');
CREATE TABLE names ( name TEXT PRIMARY KEY NOT NULL COLLATE NOCASE, portal TEXT NOT NULL, expires_unix_s INTEGER NOT NULL);
INSERT INTO names VALUES('iqn.2026-12.org.example:alpha','192.0.2.20:3260',1798211728);
CREATE TABLE copies ( id INTEGER PRIMARY KEY, kind TEXT NOT NULL, state TEXT NOT NULL, requester TEXT NOT NULL, source TEXT NOT NULL, destination TEXT NOT NULL, bytes_done INTEGER NOT NULL, bytes_total INTEGER NOT NULL, started_unix_ms INTEGER NOT NULL, elapsed_us INTEGER NOT NULL, method TEXT NOT NULL, error TEXT, job TEXT);
INSERT INTO copies VALUES(1,'copy','done','uid 0 (root)','lun:1','lun:3',4194304,4194304,1798125331198,20119,'read and write',NULL,'{"sources":[{"name":"lun:1","offset":0,"key":"file:44:8","chassis":"","designators":"","mark":"inode 8 born 1798125327.785047461","block_size":512,"size":4194304}],"destination":{"name":"lun:3","offset":0,"key":"iscsi:iqn.2026-12.org.example:alpha/1","chassis":"alpha","designators":"naa.60000000000000000e00000000010001 naa.3000000100000001 t10.494554202020202030303031303030310000000000000000000000000000000000000000","mark":"","block_size":512,"size":4194304},"rebuild":false,"verify":false,"length":4194304,"rate":0,"requester":"uid 0 (root)","started":1798125331198,"identified":true,"flushed":4194304,"verified":0,"methods":[4194304,0,0],"copying_us":20119}');
INSERT INTO copies VALUES(2,'xcopy','done','iqn.2008-11.org.linux-kvm','lun:3','lun:4',2097152,2097152,1798125331246,13746,'read and write',NULL,NULL);
INSERT INTO copies VALUES(3,'xcopy','done','iqn.2008-11.org.linux-kvm','lun:3','lun:4',2097152,2097152,1798125331260,13934,'read and write',NULL,NULL);
INSERT INTO copies VALUES(4,'copy','paused','uid 0 (root)','/srv/xcopyd/source.img','/srv/xcopyd/destination.img',13107200,33554432,1798125331286,3017998,'offloaded',NULL,'{"sources":[{"name":"/srv/xcopyd/source.img","offset":0,"key":"file:44:9","chassis":"","designators":"","mark":"inode 9 born 1798125327.817047462","block_size":512,"size":33554432}],"destination":{"name":"/srv/xcopyd/destination.img","offset":0,"key":"file:44:10","chassis":"","designators":"","mark":"inode 10 born 1798125328.153047472","block_size":512,"size":33554432},"rebuild":false,"verify":false,"length":33554432,"rate":4194304,"requester":"uid 0 (root)","started":1798125331286,"identified":true,"flushed":13107200,"verified":0,"methods":[0,0,13107200],"copying_us":3017998}');
CREATE INDEX units_by_disk ON units (disk);
CREATE INDEX copies_that_are_jobs ON copies (id) WHERE job IS NOT NULL;
CREATE INDEX copies_that_are_commands ON copies (id) WHERE job IS NULL;
COMMIT;
