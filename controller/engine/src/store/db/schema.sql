-- Paths are keys (see key.rs). Times are microseconds since 1970. The other blobs are records in
-- postcard (see record.rs).

CREATE TABLE forks (
    name   TEXT NOT NULL,
    base   BLOB NOT NULL,
    file   BLOB NOT NULL,
    parent TEXT,
    pack   INTEGER NOT NULL,
    origin BLOB NOT NULL,
    template INTEGER NOT NULL,
    orphan INTEGER NOT NULL, -- it started from a fork that has been discarded
    why    TEXT,
    backing BLOB
);
CREATE UNIQUE INDEX forks_by_name ON forks (name, base);
CREATE UNIQUE INDEX forks_by_file ON forks (file);
CREATE INDEX forks_by_pack ON forks (pack);
CREATE INDEX forks_by_parent ON forks (parent, base) WHERE parent IS NOT NULL;
CREATE INDEX forks_backed ON forks (file) WHERE backing IS NOT NULL;

-- The internal templates. `recipe` tells those of one source apart: method and exclusions.
CREATE TABLE templates (
    source BLOB NOT NULL,
    recipe BLOB NOT NULL,
    used   INTEGER NOT NULL,
    record BLOB NOT NULL,
    PRIMARY KEY (source, recipe)
) WITHOUT ROWID;

CREATE TABLE commits (
    id        INTEGER PRIMARY KEY,
    token     INTEGER NOT NULL,
    kind      BLOB NOT NULL,
    name      TEXT,
    keep      INTEGER NOT NULL,
    undoes    INTEGER,
    state     INTEGER NOT NULL, -- 0 pending, 1 aborting, 2 done, 3 rolled back
    time      INTEGER NOT NULL,
    changes   INTEGER NOT NULL,
    undone_by INTEGER,
    home      BLOB NOT NULL
);
CREATE INDEX commits_unfinished ON commits (id) WHERE state < 2;

-- A row for each batch of a commit.
CREATE TABLE journal (
    id      INTEGER PRIMARY KEY, -- the commit's id << 24 | the index of the batch's first entry
    watch   INTEGER NOT NULL,    -- 0 awaits cleanup, 1 reachable, 2 settled
    entries BLOB NOT NULL
);
CREATE INDEX journal_watched ON journal (watch) WHERE watch < 2;

CREATE TABLE versions (
    path        BLOB NOT NULL,
    number      INTEGER NOT NULL,
    file        BLOB NOT NULL,
    commit_id   INTEGER,
    entry       INTEGER,
    kept        INTEGER NOT NULL,
    retention   INTEGER NOT NULL, -- 0 undo window, 1 directory's limit, 2 late, 3 found by a rebuild
    fingerprint BLOB NOT NULL,
    PRIMARY KEY (path, number)
) WITHOUT ROWID;
CREATE INDEX versions_by_retention ON versions (retention, kept);

-- Forks that a reset has to itself, and paths that programs have locked.
CREATE TABLE holds (
    token  INTEGER NOT NULL,
    path   BLOB NOT NULL,
    shared INTEGER NOT NULL
);

-- Committed trees that have yet to be searched for late writes.
CREATE TABLE retired (
    dir    BLOB PRIMARY KEY,
    record BLOB NOT NULL
);

CREATE TABLE limits (
    dir  BLOB PRIMARY KEY,
    most INTEGER NOT NULL
) WITHOUT ROWID;

-- Files that the registry has let go of, and that are still to be deleted.
CREATE TABLE garbage (
    file BLOB PRIMARY KEY
) WITHOUT ROWID;

-- One row: when collection last took a step, and the newest commit then.
CREATE TABLE collection (
    time      INTEGER NOT NULL,
    commit_id INTEGER NOT NULL
);
