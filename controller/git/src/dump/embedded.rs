//! Finding a credential inside a value: an assignment to its name, a login in a URL, or a private key.

use super::names::Names;

const QUOTES: [char; 3] = ['"', '\'', '`'];
/// What assigns in shells, make, YAML, JSON, TOML, ini, and most programming languages.
const OPERATORS: [&str; 9] = ["=", ":", "?=", "+=", ".=", "||=", "??=", "<-", "->"];
/// How URLs, JSON and HTML spell the characters around a name.
const ESCAPES: [(&str, char); 9] = [
    ("\\n", '\n'),
    ("\\r", '\n'),
    ("\\t", ' '),
    ("&quot;", '"'),
    ("&#34;", '"'),
    ("&#39;", '\''),
    ("&apos;", '\''),
    ("&lt;", '<'),
    ("&gt;", '>'),
];
/// How far to look around a name, so that the time stays linear in the text.
const REACH: usize = 200;

pub fn has_credential(names: &Names, text: &str) -> bool {
    let has = |text: &str| {
        text.contains("PRIVATE KEY-----")
            || text.contains("PRIVATE KEY BLOCK-----")
            || has_login(text)
            || mentions(text).any(|mention| mention.assigns(names))
    };
    has(text) || text.contains(['\\', '%', '&', '\0']) && has(&unescaped(text))
}

/// Dropping NULs also makes ASCII of UTF-16.
fn unescaped(mut text: &str) -> String {
    let mut plain = String::with_capacity(text.len());
    while let Some(first) = text.chars().next() {
        let coded = |start: &str| {
            let code = u8::from_str_radix(text.strip_prefix(start)?.get(..2)?, 16).ok()?;
            Some((start.len() + 2, char::from(code)))
        };
        let named = ESCAPES.iter().find(|(escape, _)| text.starts_with(escape));
        let escape = named.map(|(escape, meant)| (escape.len(), *meant));
        let escape = escape.or_else(|| ["%", "\\u00", "\\x", "&#x"].into_iter().find_map(coded));
        let (length, character) = escape.unwrap_or((first.len_utf8(), first));
        plain.extend(Some(character).filter(|it| !matches!(it, '\\' | '\0')));
        text = &text[length..];
    }
    plain
}

/// `scheme://user:password@host`, a token in place of the user, or Go's `user:password@tcp(host)`.
fn has_login(text: &str) -> bool {
    const SHORTEST_TOKEN: usize = 20;
    let is_in_url = |rest: &str| {
        let url = rest.split(|it: char| it.is_whitespace() || it == '"').next().unwrap_or_default();
        let Some((login, _)) = url.split_once('@') else { return false };
        match login.split_once(':') {
            // A password may have a slash in it, but so does what follows a port.
            Some((user, password)) => {
                let port = password.split_once('/').map(|(port, _)| port);
                !user.contains('/') && port.is_none_or(|port| port.parse::<u16>().is_err())
            }
            None => login.len() >= SHORTEST_TOKEN && !login.contains('/'),
        }
    };
    text.split("://").skip(1).any(is_in_url) || text.contains("@tcp(") || text.contains("@unix(")
}

/// A word that could be a name, and the text on each side.
struct Mention<'t> {
    before: &'t str,
    name: &'t str,
    after: &'t str,
}

fn is_in_name(character: char) -> bool {
    character.is_alphanumeric() || "_-.".contains(character)
}

fn mentions(text: &str) -> impl Iterator<Item = Mention<'_>> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + text[end..].find(is_in_name)?;
        end = text[start..].find(|it| !is_in_name(it)).map_or(text.len(), |length| start + length);
        Some(Mention {
            before: &text[text.ceil_char_boundary(start.saturating_sub(REACH))..start],
            name: &text[text.ceil_char_boundary(end.saturating_sub(REACH).max(start))..end],
            after: &text[end..text.floor_char_boundary(end + REACH)],
        })
    })
}

impl Mention<'_> {
    fn assigns(&self, names: &Names) -> bool {
        let has_operator = self.has_operator();
        if has_operator && self.in_two_words().is_some_and(|name| names.is_credential(&name)) {
            return true;
        }
        (has_operator || self.is_label() || self.has_argument()) && names.is_setting(self.name)
            || self.is_bearer()
    }

    /// `name = x`, `"name": x`, `config['name'] => x`, `name?=x`.
    fn has_operator(&self) -> bool {
        let closes = |it: char| it.is_whitespace() || QUOTES.contains(&it) || "[])}*".contains(it);
        let rest = self.after.trim_start_matches(closes);
        OPERATORS.iter().any(|operator| rest.starts_with(operator))
    }

    /// With the word before it, for `API key: x`.
    fn in_two_words(&self) -> Option<String> {
        let first = self.before.strip_suffix(' ')?.rsplit(|it| !is_in_name(it)).next()?;
        Some(format!("{first} {}", self.name))
    }

    /// The value stands apart: `define('NAME', x)`, `{"name": "NAME", "value": x}`, PHP's
    /// `"name";s:1:"x"`, `<name>x`, `key="name" value="x"`, `<key>name</key>`.
    fn is_label(&self) -> bool {
        let is_quoted = self.before.ends_with(QUOTES) && self.after.starts_with(QUOTES);
        let rest = self.after.trim_start_matches(QUOTES).trim_start();
        is_quoted && rest.starts_with([',', ';', '>'])
            || ["<", "<key>", "<name>"].iter().any(|tag| self.before.ends_with(tag))
            || ["value", "content="].iter().any(|word| rest.starts_with(word))
    }

    /// Only a space comes between: `--name x`, `ENV NAME x`, `PASSWORD 'x'`, `.netrc`, `redis.conf`.
    /// Prose has that too, so the name must look like code, or the line like a setting.
    fn has_argument(&self) -> bool {
        let value = self.after.trim_start_matches([' ', '\t']);
        let rest_of_line = value.lines().next().unwrap_or_default();
        if value.len() == self.after.len() || rest_of_line.is_empty() {
            return false;
        }
        let line = self.before.rsplit('\n').next().unwrap_or_default().trim_start();
        let is_setting = line.is_empty() && rest_of_line.split_whitespace().count() == 1
            || line.contains("login ");
        self.name.starts_with('-')
            || self.name.contains('_')
            || self.name.chars().skip(1).any(char::is_uppercase)
            || value.starts_with(QUOTES)
            || is_setting && self.name.starts_with(char::is_lowercase)
    }

    /// The value of an `Authorization` header, without the header's name.
    fn is_bearer(&self) -> bool {
        const SHORTEST: usize = 16;
        self.before.ends_with("Bearer ") && self.name.len() >= SHORTEST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_of_an_assignment_are_found() {
        let names = Names::new(&[]);
        let spellings = [
            "TOKEN=x",
            "export DB_PASS2=\"x\"",
            "STRIPE_KEY=x",
            "password\t= x",
            "password\n  = x",
            "a:\n  secret: |\n    x",
            "- name: password\n  value: x",
            "API key: x",
            "TOKEN ?= x",
            "token <- 'x'",
            "$config['password'] = 'x';",
            "[:secret => 'x']",
            "define('AUTH_KEY', 'x');",
            r#"{"api_key" : "x"}"#,
            r#"{"name":"DB_PASSWORD","value":"x"}"#,
            r#""{\n\t\"pwd\"\t:\"x\"}""#,
            r#"{\u0022pwd\u0022:1}"#,
            "{&quot;secret&quot;:1}",
            r#"a:1:{s:6:"secret";s:1:"x";}"#,
            "<password>x</password>",
            "<key>Password</key><string>x</string>",
            r#"<add key="ApiKey" value="x"/>"#,
            "Server=db;Pwd=x",
            "next=%2F%3Ftoken%3Dx",
            "user[password]=x",
            "mysql --password x",
            "ENV API_TOKEN x",
            "port 1\nrequirepass x",
            "machine h login me password x",
            "ALTER ROLE me WITH PASSWORD 'x'",
            "Bearer abcdefgh12345678",
            "p\0w\0d\0=\0x\0",
            "postgres://me:x@host/db",
            "redis://:x/y@host",
            r"https:\/\/me:x@host",
            "https://abcdefghij0123456789@host",
            "me:x@tcp(host)/db",
            "-----BEGIN PGP PRIVATE KEY BLOCK-----",
        ];
        let missed: Vec<_> = spellings.iter().filter(|it| !has_credential(&names, it)).collect();
        assert!(missed.is_empty(), "{missed:?}");
    }

    #[test]
    fn prose_and_plain_urls_are_not() {
        let names = Names::new(&[]);
        for text in [
            "the password is long; change it",
            "Secret garden",
            "author: Ann",
            "https://host/a@b:c",
            "https://host:8080/@ann",
            "ssh://git@host/a",
            "100% é: \\",
        ] {
            assert!(!has_credential(&names, text), "{text}");
        }
    }
}
