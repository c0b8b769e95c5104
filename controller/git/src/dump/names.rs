//! The names of credentials.

/// These count anywhere in a name, whatever its case and punctuation.
const FRAGMENTS: &str = "password passwd passphrase secret token credential apikey accesskey \
    privatekey signingkey encryptionkey activationkey licensekey authkey loggedinkey sessionkey \
    sessionid sessiondata authorization recoverycode backupcode requirepass masterauth";
/// These count only as words of their own: `author` is no `auth`.
const WORDS: &str = "auth cookie cookies jwt nonce otp pass pin pw pwd salt session sessions totp";

pub struct Names {
    fragments: Vec<String>,
}

impl Names {
    /// `more` count as fragments.
    pub fn new(more: &[String]) -> Self {
        let fragments = FRAGMENTS.split(' ').chain(more.iter().map(String::as_str));
        Self { fragments: fragments.map(|fragment| words(fragment).concat()).collect() }
    }

    pub fn is_credential(&self, name: &str) -> bool {
        let words = words(name);
        let whole = words.concat();
        self.fragments.iter().any(|fragment| whole.contains(fragment))
            || WORDS.split(' ').any(|word| words.iter().any(|it| it == word))
    }

    /// The same for the name of a setting. A column called `meta_key` is a label, but a setting called
    /// `stripe_key` has a secret.
    pub fn is_setting(&self, name: &str) -> bool {
        self.is_credential(name) || matches!(&words(name)[..], [_, .., last] if last == "key")
    }
}

/// In lower case, split at punctuation, around digits, and where a capital follows a small letter.
pub fn words(name: &str) -> Vec<String> {
    let (mut words, mut previous) = (Vec::new(), ' ');
    for character in name.chars() {
        let starts = !previous.is_alphanumeric()
            || previous.is_numeric() != character.is_numeric()
            || previous.is_lowercase() && character.is_uppercase();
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
        let names = Names::new(&["social_security".into()]);
        for name in ["user_pass", "API-Key", "passwordHash", "smtpPwd", "SocialSecurityNo"] {
            assert!(names.is_credential(name), "{name}");
        }
        for name in ["author", "passenger", "meta_key", "shipping", ""] {
            assert!(!names.is_credential(name), "{name}");
        }
    }
}
