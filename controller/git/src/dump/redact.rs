//! Telling credentials by the names around them. It errs towards hiding.

use rusqlite::types::ValueRef;

use super::embedded::has_credential;
use super::names::{Names, words};

/// The last words of the columns that say what a row of settings is, and of those that hold it.
const LABELS: [&str; 7] = ["k", "key", "name", "option", "property", "setting", "variable"];
const CONTENTS: [&str; 4] = ["v", "val", "value", "data"];

const LONGEST_NAME: usize = 200;

pub struct Column {
    pub name: String,
    pub is_unique: bool,
}

pub struct Redactor {
    names: Names,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Secret,
    Label,
    Content,
    Other,
}

pub struct TableRules<'r> {
    names: &'r Names,
    is_secret: bool,
    roles: Vec<Role>,
}

impl Redactor {
    pub fn new(more: &[String]) -> Self {
        Self { names: Names::new(more) }
    }

    pub fn for_table(&self, table: &str, columns: &[Column]) -> TableRules<'_> {
        let role = |Column { name, .. }: &Column| match words(name).pop().unwrap_or_default() {
            _ if self.names.is_credential(name) => Role::Secret,
            last if LABELS.contains(&last.as_str()) => Role::Label,
            last if CONTENTS.contains(&last.as_str()) => Role::Content,
            _ => Role::Other,
        };
        let roles = columns.iter().map(role).collect();
        TableRules { names: &self.names, is_secret: self.names.is_credential(table), roles }
    }
}

impl TableRules<'_> {
    /// For each value of a row, whether to hide it.
    pub fn secrets(&self, row: &[ValueRef]) -> Vec<bool> {
        let names_credential = |index: &usize| {
            let name = row[*index].as_str().ok().filter(|name| name.len() <= LONGEST_NAME);
            name.is_some_and(|name| self.names.is_setting(name))
        };
        let with = |role| (0..row.len()).filter(move |&index| self.roles[index] == role);
        // With no column that looks like a label, any single word may be one.
        let is_word = |index: &usize| row[*index].as_str().is_ok_and(|text| !text.contains(' '));
        let labels = with(Role::Label).chain(with(Role::Other).filter(is_word));
        // Where two could be the label, each may be the other's secret.
        let labels: Vec<_> = labels.filter(names_credential).collect();
        let is_secret = |(index, (value, role)): (usize, (&ValueRef, &Role))| match (value, role) {
            (_, Role::Secret) => true,
            (_, Role::Content) if self.is_secret || !labels.is_empty() => true,
            (ValueRef::Text(bytes) | ValueRef::Blob(bytes), _) => {
                self.is_secret
                    || labels.iter().any(|&label| label != index)
                    || has_credential(self.names, &String::from_utf8_lossy(bytes))
            }
            _ => false,
        };
        row.iter().zip(&self.roles).enumerate().map(is_secret).collect()
    }
}
