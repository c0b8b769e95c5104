//! As much of git's config syntax as it takes to isolate a repository without running git.

/// The last value of `section.key`.
pub fn value(text: &[u8], section: &str, key: &str) -> Option<String> {
    let setting = lines(text).filter(|line| line.sets(section, key)).last()?.setting;
    let value = setting.splitn(2, |&byte| byte == b'=').nth(1)?;
    let value = value.split(|byte| b"#;".contains(byte)).next()?;
    Some(String::from_utf8_lossy(value).trim().trim_matches('"').to_owned())
}

/// The text without any setting of `section.key`.
pub fn without(text: &[u8], section: &str, key: &str) -> Vec<u8> {
    let mut kept = Vec::new();
    for line in lines(text) {
        kept.extend(line.header);
        if !line.sets(section, key) {
            kept.extend(line.setting);
        } else if !line.header.is_empty() {
            kept.push(b'\n');
        }
    }
    kept
}

/// A string in double quotes, as config files and lists of alternates take it.
pub fn quoted(bytes: &[u8]) -> Vec<u8> {
    let mut text = vec![b'"'];
    for &byte in bytes {
        match byte {
            b'"' | b'\\' => text.extend([b'\\', byte]),
            b'\n' => text.extend(b"\\n"),
            _ => text.push(byte),
        }
    }
    text.push(b'"');
    text
}

/// A line may hold a section's header, a setting, or both.
struct Line<'a> {
    section: &'a [u8],
    header: &'a [u8],
    setting: &'a [u8],
}

impl Line<'_> {
    fn sets(&self, section: &str, key: &str) -> bool {
        let name = self.setting.split(|&byte| byte == b'=').next().unwrap_or_default();
        self.section.eq_ignore_ascii_case(section.as_bytes())
            && name.trim_ascii().eq_ignore_ascii_case(key.as_bytes())
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = Line<'_>> {
    let mut section: &[u8] = b"";
    text.split_inclusive(|&byte| byte == b'\n').map(move |line| {
        let opens = line.trim_ascii_start().starts_with(b"[");
        let close = line.iter().position(|&byte| byte == b']').filter(|_| opens);
        let (header, setting) = line.split_at(close.map_or(0, |close| close + 1));
        if let [b'[', name @ .., b']'] = header.trim_ascii() {
            section = name;
        }
        Line { section, header, setting }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_named_setting_is_read_or_dropped() {
        let text = b"[Core] WorkTree = /a\n\tbare=true\n[x]\nworktree = b\n[core]\nworktree=c # d";
        assert_eq!(value(text, "core", "worktree").as_deref(), Some("c"));
        let rest = without(text, "core", "worktree");
        assert_eq!(rest, b"[Core]\n\tbare=true\n[x]\nworktree = b\n[core]\n");
    }
}
