-- A record of schema 1. Every later release must open it, so it never changes.
PRAGMA application_id = 1114395235;
PRAGMA user_version = 1;
CREATE TABLE picks (time REAL NOT NULL, alias TEXT, last INTEGER, login INTEGER, uid INTEGER, user TEXT,
    client_ip TEXT, args TEXT, failed TEXT, host TEXT, outcome TEXT, notice TEXT, leaders TEXT);
CREATE INDEX picks_by_time ON picks (time);
CREATE INDEX picks_by_user ON picks (uid, time);
CREATE TABLE sessions (time REAL NOT NULL, host TEXT, boot TEXT, id INTEGER, uid INTEGER, user TEXT,
    duration REAL, cpu_seconds REAL, memory REAL);
CREATE INDEX sessions_by_time ON sessions (time);
CREATE INDEX sessions_by_user ON sessions (uid, time);
CREATE TABLE events (time REAL NOT NULL, host TEXT, event TEXT, detail TEXT, state TEXT);
CREATE INDEX events_by_time ON events (time);
CREATE INDEX events_lost ON events (time) WHERE event = 'lost';
CREATE TABLE samples (time REAL NOT NULL, host TEXT, span REAL, state TEXT, load REAL, cpus REAL,
    memory REAL, memory_total REAL, sessions REAL);
CREATE INDEX samples_by_time ON samples (time);
CREATE INDEX samples_by_host ON samples (host, time);
CREATE TABLE hosts (time REAL NOT NULL, host TEXT PRIMARY KEY, pools TEXT, cpus REAL, memory REAL);
CREATE TABLE servers (time REAL NOT NULL, name TEXT PRIMARY KEY);
CREATE TABLE horizons (name TEXT PRIMARY KEY, time REAL NOT NULL);
INSERT INTO horizons VALUES ('picks', 0), ('sessions', 0), ('events', 0), ('samples', 0), ('hosts', 0), ('servers', 0);
INSERT INTO picks VALUES (1772442000, 'login', 0, 1, 1001, 'alice', '10.0.0.5', '', '', 'n2.example.org', 'best', '',
    '[["n2.example.org",0.5],["n1.example.org",3]]');
INSERT INTO sessions VALUES (1772445602, 'n2.example.org', 'boot-1', 7, 1001, 'alice', 3600, 1800, 1073741824);
INSERT INTO events VALUES (1772445700, 'n2.example.org', 'drained', 'new kernel', 'drained');
INSERT INTO samples VALUES (1772442010, 'n2.example.org', 60, 'up', 4, 16, 1073741824, 4294967296, 1);
INSERT INTO hosts VALUES (1772442010, 'n2.example.org', 'login', 16, 4294967296);
INSERT INTO servers VALUES (1772442010, 'head2:4411');
