//! Telling credentials by the names around them. It errs towards hiding.

use rusqlite::types::ValueRef;

/// These count anywhere in a name, whatever its case and punctuation.
const FRAGMENTS: &str = "password passwd passphrase secret token credential apikey accesskey \
    privatekey signingkey encryptionkey activationkey licensekey authkey loggedinkey sessionkey \
    sessionid sessiondata authorization recoverycode backupcode";
/// These count only as words of their own: `author` is no `auth`.
const WORDS: &str = "auth cookie cookies jwt nonce otp pass pin pw pwd salt session sessions totp";
/// The last words of the columns that say what a row of settings is, and of those that hold it.
const LABELS: [&str; 7] = ["k", "key", "name", "option", "property", "setting", "variable"];
const CONTENTS: [&str; 4] = ["v", "val", "value", "data"];

const LONGEST_NAME: usize = 200;

pub struct Column {
    pub name: String,
    pub is_unique: bool,
}

pub struct Redactor {
    fragments: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Secret,
    Label,
    Content,
    Other,
}

pub struct TableRules<'r> {
    redactor: &'r Redactor,
    is_secret: bool,
    roles: Vec<Role>,
}

impl Redactor {
    pub fn new(more: &[String]) -> Self {
        let fragments = FRAGMENTS.split(' ').chain(more.iter().map(String::as_str));
        Self { fragments: fragments.map(|fragment| words(fragment).concat()).collect() }
    }

    pub fn for_table(&self, table: &str, columns: &[Column]) -> TableRules<'_> {
        let role = |Column { name, .. }: &Column| match words(name).pop().unwrap_or_default() {
            _ if self.is_credential(name) => Role::Secret,
            last if LABELS.contains(&last.as_str()) => Role::Label,
            last if CONTENTS.contains(&last.as_str()) => Role::Content,
            _ => Role::Other,
        };
        let roles = columns.iter().map(role).collect();
        TableRules { redactor: self, is_secret: self.is_credential(table), roles }
    }

    fn is_credential(&self, name: &str) -> bool {
        let words = words(name);
        let whole = words.concat();
        self.fragments.iter().any(|fragment| whole.contains(fragment))
            || WORDS.split(' ').any(|word| words.iter().any(|it| it == word))
    }

    /// Whether JSON, a config file, PHP's serialization or a URL in `text` has a credential in it.
    fn is_embedded(&self, text: &str) -> bool {
        let is_in_name = |it: char| it.is_alphanumeric() || "_-.".contains(it);
        let assigns = |(end, mark): (usize, &str)| {
            let before = &text[..end];
            let name = before.trim_end_matches([' ', '"', '\'', '\\']);
            let name = name.rsplit(|it| !is_in_name(it)).next().unwrap_or_default();
            (mark != ";" || before.ends_with('"'))
                && name.len() <= LONGEST_NAME
                && self.is_credential(name)
        };
        let has_login = |rest: &str| {
            let authority = rest.split(['/', ' ', '\n', '"']).next().unwrap_or_default();
            authority.rsplit_once('@').is_some_and(|(login, _)| login.contains(':'))
        };
        text.contains("PRIVATE KEY-----")
            || text.match_indices([':', '=', ';']).any(assigns)
            || text.split("://").skip(1).any(has_login)
    }
}

impl TableRules<'_> {
    /// For each value of a row, whether to hide it.
    pub fn secrets(&self, row: &[ValueRef]) -> Vec<bool> {
        let names_credential = |index: &usize| {
            let name = row[*index].as_str().ok().filter(|name| name.len() <= LONGEST_NAME);
            // A column called `meta_key` is a label, but a row called `stripe_key` has a secret.
            let is_key = |name| matches!(&words(name)[..], [_, .., last] if last == "key");
            name.is_some_and(|name| self.redactor.is_credential(name) || is_key(name))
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
                    || self.redactor.is_embedded(&String::from_utf8_lossy(bytes))
            }
            _ => false,
        };
        row.iter().zip(&self.roles).enumerate().map(is_secret).collect()
    }
}

/// In lower case, split at punctuation and where a capital follows a small letter.
fn words(name: &str) -> Vec<String> {
    let (mut words, mut previous) = (Vec::new(), ' ');
    for character in name.chars() {
        let starts =
            !previous.is_alphanumeric() || previous.is_lowercase() && character.is_uppercase();
        previous = character;
        match words.last_mut() {
            _ if !character.is_alphanumeric() => {}
            Some(word) if !starts => String::extend(word, character.to_lowercase()),
            _ => words.push(character.to_lowercase().collect()),
        }
    }
    words
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_count_in_any_spelling_but_not_as_parts_of_harmless_words() {
        let redactor = Redactor::new(&["social_security".into()]);
        for name in ["user_pass", "API-Key", "passwordHash", "smtpPwd", "SocialSecurityNo"] {
            assert!(redactor.is_credential(name), "{name}");
        }
        for name in ["author", "passenger", "meta_key", "shipping", ""] {
            assert!(!redactor.is_credential(name), "{name}");
        }
    }

    #[test]
    fn credentials_are_found_inside_text() {
        let redactor = Redactor::new(&[]);
        let php = r#"a:1:{s:6:"secret";s:1:"x";}"#;
        for text in [r#"{"api_key": "x"}"#, "a=1&token=x", "postgres://me:x@host/db", php] {
            assert!(redactor.is_embedded(text), "{text}");
        }
        for text in ["the password is long; change it", "https://host/a@b:c", "é:"] {
            assert!(!redactor.is_embedded(text), "{text}");
        }
    }
}
