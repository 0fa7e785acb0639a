-- Archive format 1. Times are milliseconds since 1970, UTC. codec.rs defines the blobs.
CREATE TABLE position (id INTEGER PRIMARY KEY, reached INTEGER NOT NULL, gap_start INTEGER NOT NULL, gap_end INTEGER NOT NULL);
CREATE TABLE batteries (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, totals BLOB);

-- New minutes are appended here, which writes few pages. Each hour they are folded into the next three tables.
CREATE TABLE recent (id INTEGER PRIMARY KEY, battery INTEGER NOT NULL, time INTEGER NOT NULL, summary BLOB NOT NULL);
-- Their id is the battery's id times 2^32, plus the period's first minute since 1970.
CREATE TABLE minutes (id INTEGER PRIMARY KEY, summary BLOB NOT NULL);
CREATE TABLE hours (id INTEGER PRIMARY KEY, summary BLOB NOT NULL);
CREATE TABLE days (id INTEGER PRIMARY KEY, summary BLOB NOT NULL);

CREATE TABLE records (id INTEGER PRIMARY KEY, battery INTEGER NOT NULL, serial TEXT, start INTEGER NOT NULL, end INTEGER NOT NULL, json TEXT NOT NULL);
CREATE INDEX records_of_battery ON records (battery, end);
CREATE INDEX records_of_pack ON records (serial, end) WHERE serial IS NOT NULL;
CREATE TABLE curves (record INTEGER PRIMARY KEY, points BLOB NOT NULL);
-- The charges and discharges that were under way at the last save. After a crash they become records.
CREATE TABLE unfinished (battery TEXT NOT NULL, serial TEXT, start INTEGER NOT NULL, end INTEGER NOT NULL, json TEXT NOT NULL, curves BLOB);

CREATE TABLE visits (id INTEGER PRIMARY KEY, battery INTEGER NOT NULL, serial TEXT NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL);
CREATE INDEX visits_of_pack ON visits (serial);
CREATE TABLE packs (serial TEXT PRIMARY KEY, first_seen INTEGER NOT NULL, last_visit INTEGER NOT NULL, visits INTEGER NOT NULL) WITHOUT ROWID;
