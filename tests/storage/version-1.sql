-- A state file of schema version 1. Every release must read it, so it never changes.
PRAGMA application_id = 1180789106;
PRAGMA user_version = 1;
CREATE TABLE reservations (
    id TEXT PRIMARY KEY NOT NULL, src TEXT NOT NULL, dst TEXT NOT NULL, rate REAL NOT NULL,
    traffic TEXT NOT NULL, weight REAL NOT NULL, maximum REAL, lifetime REAL,
    created REAL NOT NULL, path TEXT NOT NULL
);
INSERT INTO reservations VALUES ('plain', 'h1', 'h2', 8e6, '{}', 1, NULL, NULL, 0, '[]');
INSERT INTO reservations VALUES ('vidéo''); --', 'h2', 'h1', 2.5e6,
    '{"protocol": "udp", "src_port": 1, "dst_port": 5201, "dscp": 0}', 2, 6e6, 90, 1700000000.5,
    '["s2", "s3", "s1"]');
