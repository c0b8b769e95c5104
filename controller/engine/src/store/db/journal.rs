//! The `commits` and `journal` tables.

use rusqlite::{Row, params};

use super::column::{Packed, Time};
use super::{Sql, Tables};
use crate::store::layout::{BATCH_SIZE, OperationId};
use crate::store::record::{Batch, CommitRecord, CommitState, Entry, Purpose, Watch};
use crate::sys::stat::Nanos;

macro_rules! select {
    ($rest:literal) => {
        concat!(
            "SELECT id, token, kind, name, keep, undoes, state, time, changes, undone_by, home
             FROM commits ",
            $rest
        )
    };
}

/// The low bits of a batch's id, which hold the index of its first entry.
const INDEX_BITS: u32 = 24;

fn batch_id(commit: u64, first: usize) -> u64 {
    commit << INDEX_BITS | first as u64
}

fn decode(row: &Row) -> Sql<CommitRecord> {
    Ok(CommitRecord {
        id: row.get(0)?,
        operation_id: row.get(1)?,
        purpose: Purpose {
            kind: row.get::<_, Packed<_>>(2)?.0,
            name: row.get(3)?,
            keeps_forks: row.get(4)?,
            undoes: row.get(5)?,
        },
        state: row.get(6)?,
        time: row.get::<_, Time>(7)?.0,
        changes: row.get(8)?,
        undone_by: row.get(9)?,
        home: row.get::<_, Packed<_>>(10)?.0,
    })
}

fn decode_batch(row: &Row) -> Sql<Batch> {
    let id: u64 = row.get(0)?;
    Ok(Batch {
        commit: id >> INDEX_BITS,
        first: (id % (1 << INDEX_BITS)) as usize,
        entries: row.get::<_, Packed<_>>(1)?.0,
    })
}

impl Tables<'_> {
    /// Journals an intent, and returns its id.
    pub fn add_commit(&self, commit: &CommitRecord, entries: &[Entry]) -> Sql<u64> {
        let CommitRecord { operation_id, purpose, state, time, changes, home, .. } = commit;
        let Purpose { kind, name, keeps_forks, undoes } = purpose;
        self.run(
            "INSERT INTO commits VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?, NULL, ?)",
            params![
                operation_id,
                Packed(kind),
                name,
                keeps_forks,
                undoes,
                state,
                Time(*time),
                changes,
                Packed(home)
            ],
        )?;
        let id = self.0.last_insert_rowid() as u64;
        for (batch, first) in entries.chunks(BATCH_SIZE).zip((0..).step_by(BATCH_SIZE)) {
            self.run(
                "INSERT INTO journal VALUES (?, 0, ?)",
                params![batch_id(id, first), Packed(batch)],
            )?;
        }
        Ok(id)
    }

    pub fn set_state(&self, commit: u64, state: CommitState, time: Nanos) -> Sql<()> {
        let values = params![state, Time(time), commit];
        self.run("UPDATE commits SET state = ?, time = ? WHERE id = ?", values).map(drop)
    }

    pub fn set_undone_by(&self, commit: u64, undo: Option<u64>) -> Sql<()> {
        self.run("UPDATE commits SET undone_by = ? WHERE id = ?", params![undo, commit]).map(drop)
    }

    pub fn commit(&self, id: u64) -> Sql<Option<CommitRecord>> {
        self.one(select!("WHERE id = ?"), [id as i64], decode)
    }

    pub fn commit_of(&self, operation_id: OperationId) -> Sql<Option<CommitRecord>> {
        self.one(select!("WHERE token = ? ORDER BY id DESC"), [operation_id], decode)
    }

    pub fn unfinished_commits(&self) -> Sql<Vec<CommitRecord>> {
        self.all(select!("WHERE state < 2"), [], decode)
    }

    /// The commits that did something, newest first.
    pub fn log(&self, most: usize) -> Sql<Vec<CommitRecord>> {
        let sql = select!("WHERE state = 2 AND (changes > 0 OR undoes) ORDER BY id DESC LIMIT ?");
        self.all(sql, [most.min(i64::MAX as usize)], decode)
    }

    /// The highest id, or 0. A commit has its id before it changes anything.
    pub fn newest_commit(&self) -> Sql<u64> {
        let sql = "SELECT coalesce(max(id), 0) FROM commits";
        Ok(self.one(sql, [], |row| row.get(0))?.unwrap_or_default())
    }

    pub fn commits_after(&self, id: u64) -> Sql<Vec<CommitRecord>> {
        self.all(select!("WHERE id > ?"), [id], decode)
    }

    /// The newest commit's id, and about how many entries came after commit `since`.
    pub fn work_since(&self, since: u64) -> Sql<(u64, usize)> {
        let sql = "SELECT coalesce(max(id), ?1), coalesce(sum(max(changes, 1)), 0)
                   FROM commits WHERE id > ?1";
        Ok(self.one(sql, [since], |row| Ok((row.get(0)?, row.get(1)?)))?.unwrap_or_default())
    }

    pub fn entries(&self, commit: u64) -> Sql<Vec<Entry>> {
        let sql = "SELECT id, entries FROM journal WHERE id >= ? AND id < ? ORDER BY id";
        let batches =
            self.all(sql, [batch_id(commit, 0), batch_id(commit + 1, 0)], decode_batch)?;
        Ok(batches.into_iter().flat_map(|batch| batch.entries).collect())
    }

    /// The batch that holds the entry at `index`, if it is watched.
    pub fn watched_batch(&self, commit: u64, index: usize) -> Sql<Option<Batch>> {
        let sql = "SELECT id, entries FROM journal WHERE id = ? AND watch < 2";
        self.one(sql, [batch_id(commit, index - index % BATCH_SIZE)], decode_batch)
    }

    pub fn first_entries(&self, commit: u64) -> Sql<Vec<Entry>> {
        let sql = "SELECT id, entries FROM journal WHERE id = ?";
        Ok(self
            .one(sql, [batch_id(commit, 0)], decode_batch)?
            .map_or(Vec::new(), |batch| batch.entries))
    }

    /// Those of a commit's last batch, where the roots of its trees are.
    pub fn last_entries(&self, commit: u64) -> Sql<Vec<Entry>> {
        let sql = "SELECT id, entries FROM journal WHERE id >= ? AND id < ? ORDER BY id DESC";
        let batch = self.one(sql, [batch_id(commit, 0), batch_id(commit + 1, 0)], decode_batch)?;
        Ok(batch.map_or(Vec::new(), |batch| batch.entries))
    }

    pub fn watched_batches(&self, commit: u64) -> Sql<Vec<Batch>> {
        let sql = "SELECT id, entries FROM journal WHERE id >= ? AND id < ? AND watch < 2";
        self.all(sql, [batch_id(commit, 0), batch_id(commit + 1, 0)], decode_batch)
    }

    /// The next batches after `after` that have `watch` and ended by `time`, until they have
    /// `entries` between them. Commits end in nearly the order of their ids, so it stops at a
    /// younger one.
    pub fn batches_due(
        &self,
        watch: Watch,
        after: (u64, usize),
        time: Nanos,
        entries: usize,
    ) -> Sql<Vec<Batch>> {
        let mut statement = self.0.prepare_cached(
            "SELECT journal.id, entries, time FROM journal CROSS JOIN commits
             WHERE watch < 2 AND watch = ? AND journal.id > ?
             AND commits.id = journal.id >> 24 AND state >= 2 ORDER BY journal.id",
        )?;
        let mut rows = statement.query(params![watch, batch_id(after.0, after.1)])?;
        let (mut batches, mut taken) = (Vec::new(), 0);
        while taken < entries
            && let Some(row) = rows.next()?
            && row.get::<_, Time>(2)?.0 <= time
        {
            let batch = decode_batch(row)?;
            taken += batch.entries.len();
            batches.push(batch);
        }
        Ok(batches)
    }

    /// When the last commit ended.
    pub fn latest_end(&self) -> Sql<Option<Nanos>> {
        let sql = "SELECT time FROM commits WHERE state >= 2 ORDER BY time DESC";
        self.one(sql, [], |row| Ok(row.get::<_, Time>(0)?.0))
    }

    pub fn set_watch(&self, batch: &Batch, watch: Watch) -> Sql<()> {
        let values = params![watch, batch_id(batch.commit, batch.first)];
        self.run("UPDATE journal SET watch = ? WHERE id = ?", values).map(drop)
    }

    /// Forgets those of the `most` oldest commits that ended by `time` and are settled. The newest
    /// row stays, emptied, so that its id is not given out again.
    pub fn forget_commits(&self, time: Nanos, most: usize) -> Sql<()> {
        let sql = "SELECT id FROM (SELECT id, state, time FROM commits ORDER BY id LIMIT ?) AS old
                   WHERE state >= 2 AND time <= ? AND NOT EXISTS (SELECT 1 FROM journal
                       WHERE watch < 2 AND id >= old.id << 24 AND id < (old.id + 1) << 24)";
        for id in self.all(sql, params![most, Time(time)], |row| row.get::<_, u64>(0))? {
            let batches = [batch_id(id, 0), batch_id(id + 1, 0)];
            self.run("DELETE FROM journal WHERE id >= ? AND id < ?", batches)?;
            self.run("UPDATE commits SET changes = 0, undoes = NULL WHERE id = ?", [id])?;
            self.run(
                "DELETE FROM commits WHERE id = ? AND id < (SELECT max(id) FROM commits)",
                [id],
            )?;
        }
        Ok(())
    }

    /// The finished commits that take their forks away, and have yet to be cleaned up.
    pub fn commits_awaiting_cleanup(&self) -> Sql<Vec<u64>> {
        let sql = "SELECT id FROM commits WHERE state = 2 AND NOT keep
                   AND id IN (SELECT id >> 24 FROM journal WHERE watch < 2 AND watch = 0)";
        self.all(sql, [], |row| row.get(0))
    }

    /// The operations whose staging files the journal still answers for.
    pub fn watched_operations(&self) -> Sql<Vec<OperationId>> {
        let sql =
            "SELECT token FROM commits WHERE id IN (SELECT id >> 24 FROM journal WHERE watch < 2)";
        self.all(sql, [], |row| row.get(0))
    }

    pub(super) fn decode_journal(&self) -> Sql<()> {
        self.decode_all(select!(""), decode)?;
        self.decode_all("SELECT id, entries FROM journal", decode_batch)
    }
}
