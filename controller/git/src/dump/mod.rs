//! A SQLite database as SQL that `sqlite3` loads.

mod embedded;
mod names;
mod redact;

use std::io::{self, Write};
use std::path::Path;

use rusqlite::types::ValueRef;
use rusqlite::{Connection, OpenFlags};

use self::redact::{Column, Redactor};

const START: &str = "\
-- A read-only dump by forkfs. What looks like a credential is redacted.
PRAGMA foreign_keys=OFF;
PRAGMA ignore_check_constraints=ON;
BEGIN;
";

/// The tables in which SQLite's own modules keep a virtual table.
const SHADOWS: [&str; 11] = [
    "config", "content", "data", "docsize", "idx", "node", "parent", "rowid", "segdir", "segments",
    "stat",
];

struct Object {
    name: String,
    is_table: bool,
    is_virtual: bool,
    sql: String,
}

/// `copy` is a private one, so SQLite may replay its log into it.
pub fn write(copy: &Path, words: &[String], output: &mut impl Write) -> io::Result<()> {
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let database = Connection::open_with_flags(copy, flags).map_err(io::Error::other)?;
    let objects = objects(&database).map_err(io::Error::other)?;
    // An index of words would give away what is redacted in the rows.
    let is_shadow = |name: &str| {
        let owner = name.rsplit_once('_').filter(|(_, role)| SHADOWS.contains(role));
        owner.is_some_and(|(owner, _)| objects.iter().any(|it| it.is_virtual && it.name == owner))
    };
    let redactor = Redactor::new(words);
    output.write_all(START.as_bytes())?;
    for Object { name, is_table, is_virtual, sql } in
        objects.iter().filter(|it| !is_shadow(&it.name))
    {
        match name.as_str() {
            "sqlite_sequence" => writeln!(output, "DELETE FROM sqlite_sequence;")?,
            _ if name.starts_with("sqlite_") => continue,
            // It may end in a comment.
            _ if sql.lines().last().is_some_and(|line| line.contains("--")) => {
                writeln!(output, "{sql}\n;")?
            }
            _ => writeln!(output, "{sql};")?,
        }
        if *is_table && !is_virtual {
            write_rows(&database, name, &redactor, output)?;
        }
    }
    writeln!(output, "COMMIT;")
}

/// Tables first, so that no trigger fires while the dump is loaded.
fn objects(database: &Connection) -> rusqlite::Result<Vec<Object>> {
    database.execute_batch("PRAGMA trusted_schema=OFF; PRAGMA synchronous=OFF")?;
    let sql = "SELECT name, type = 'table', type = 'table' AND rootpage = 0, sql FROM sqlite_schema
               WHERE sql NOT NULL ORDER BY type != 'table', name = 'sqlite_sequence', rowid";
    let object = |row: &rusqlite::Row| {
        Ok(Object {
            name: row.get(0)?,
            is_table: row.get(1)?,
            is_virtual: row.get(2)?,
            sql: row.get(3)?,
        })
    };
    database.prepare(sql)?.query_map([], object)?.collect()
}

/// Those that are not generated.
fn columns(database: &Connection, table: &str) -> rusqlite::Result<Vec<Column>> {
    let sql = "SELECT c.name, c.pk > 0 OR EXISTS (
                   SELECT 1 FROM pragma_index_list(?1) i, pragma_index_info(i.name) part
                   WHERE i.\"unique\" AND part.cid IN (c.cid, -2))
               FROM pragma_table_xinfo(?1) c WHERE c.hidden = 0 ORDER BY c.cid";
    let column = |row: &rusqlite::Row| Ok(Column { name: row.get(0)?, is_unique: row.get(1)? });
    database.prepare(sql)?.query_map([table], column)?.collect()
}

fn write_rows(
    database: &Connection,
    table: &str,
    redactor: &Redactor,
    output: &mut impl Write,
) -> io::Result<()> {
    let columns = columns(database, table).map_err(io::Error::other)?;
    let names: Vec<_> = columns.iter().map(|column| identifier(&column.name)).collect();
    let (rules, table) = (redactor.for_table(table, &columns), identifier(table));
    let query = format!("SELECT {} FROM {table} NOT INDEXED", names.join(","));
    let mut query = database.prepare(&query).map_err(io::Error::other)?;
    let (mut rows, mut number) = (query.raw_query(), 0);
    while let Some(row) = rows.next().map_err(io::Error::other)? {
        number += 1;
        let values: Result<Vec<_>, _> =
            (0..columns.len()).map(|index| row.get_ref(index)).collect();
        let values = values.map_err(io::Error::other)?;
        write!(output, "INSERT INTO {table} VALUES")?;
        for (index, (value, is_secret)) in values.iter().zip(rules.secrets(&values)).enumerate() {
            output.write_all(if index == 0 { b"(" } else { b"," })?;
            match is_secret {
                true => write_stand_in(*value, columns[index].is_unique.then_some(number), output)?,
                false => write_value(*value, output)?,
            }
        }
        writeln!(output, ");")?;
    }
    Ok(())
}

/// It has the value's type, and in a unique column the row's number, so that the dump still loads.
fn write_stand_in(value: ValueRef, number: Option<i64>, output: &mut impl Write) -> io::Result<()> {
    let text = number.map_or("[redacted]".to_owned(), |number| format!("[redacted {number}]"));
    let stand_in = match value {
        ValueRef::Null => value,
        ValueRef::Integer(_) | ValueRef::Real(_) => ValueRef::Integer(-number.unwrap_or(0)),
        ValueRef::Text(_) => ValueRef::Text(text.as_bytes()),
        ValueRef::Blob(_) => ValueRef::Blob(text.as_bytes()),
    };
    write_value(stand_in, output)
}

fn write_value(value: ValueRef, output: &mut impl Write) -> io::Result<()> {
    match value {
        ValueRef::Null => write!(output, "NULL"),
        ValueRef::Integer(number) => write!(output, "{number}"),
        ValueRef::Real(number) if number.is_infinite() => write!(output, "{}e999", number.signum()),
        ValueRef::Real(number) => write!(output, "{number:?}"),
        ValueRef::Blob(bytes) => write_hex(bytes, output),
        ValueRef::Text(bytes) => match str::from_utf8(bytes) {
            // The `sqlite3` shell would drop a carriage return, and stop at a NUL.
            Ok(text) if !text.contains(|it: char| it.is_control() && !"\t\n".contains(it)) => {
                write!(output, "'{}'", text.replace('\'', "''"))
            }
            _ => {
                write!(output, "CAST(")?;
                write_hex(bytes, output)?;
                write!(output, " AS TEXT)")
            }
        },
    }
}

fn write_hex(bytes: &[u8], output: &mut impl Write) -> io::Result<()> {
    write!(output, "X'")?;
    bytes.iter().try_for_each(|byte| write!(output, "{byte:02x}"))?;
    write!(output, "'")
}

fn identifier(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
