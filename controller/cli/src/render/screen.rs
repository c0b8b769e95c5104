//! An output stream that may be a terminal. Users' text is escaped there, and left alone elsewhere.

use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

#[derive(Clone, Copy)]
pub enum Colour {
    Bold = 1,
    Red = 31,
    Green = 32,
    Yellow = 33,
    Cyan = 36,
}

pub struct Screen {
    out: BufWriter<Box<dyn Write>>,
    terminal: bool,
    coloured: bool,
    here: Option<PathBuf>,
}

impl Screen {
    pub fn stdout() -> Self {
        Self::new(io::stdout().is_terminal(), Box::new(io::stdout()))
    }

    pub fn stderr() -> Self {
        Self::new(io::stderr().is_terminal(), Box::new(io::stderr()))
    }

    /// The input of a pager, which shows it on a terminal.
    pub fn paged(input: impl Write + 'static) -> Self {
        Self::new(true, Box::new(input))
    }

    fn new(terminal: bool, out: Box<dyn Write>) -> Self {
        let set = |name| std::env::var_os(name).filter(|value| !value.is_empty());
        let coloured =
            terminal && set("NO_COLOR").is_none() && set("TERM").is_none_or(|term| term != "dumb");
        let here = std::env::current_dir().ok().filter(|dir| dir.parent().is_some());
        let here = here.and_then(|dir| forkfs::mount::lower_path(dir).ok());
        Self { out: BufWriter::new(out), terminal, coloured, here }
    }

    pub fn is_terminal(&self) -> bool {
        self.terminal
    }

    /// Writes one line, whatever `text` holds.
    pub fn line(&mut self, text: impl AsRef<[u8]>) -> io::Result<()> {
        self.part(None, text)?;
        self.raw(b"\n")
    }

    pub fn part(&mut self, colour: Option<Colour>, text: impl AsRef<[u8]>) -> io::Result<()> {
        let text =
            if self.terminal { &escaped(text.as_ref(), false).into_bytes() } else { text.as_ref() };
        self.paint(colour, text)
    }

    /// Writes what is already safe to show.
    pub fn paint(&mut self, colour: Option<Colour>, text: &[u8]) -> io::Result<()> {
        match colour.filter(|_| self.coloured) {
            Some(colour) => {
                self.raw(&[format!("\x1b[{}m", colour as u8).as_bytes(), text, b"\x1b[0m"].concat())
            }
            None => self.raw(text),
        }
    }

    pub fn raw(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.out.write_all(bytes)
    }

    /// A path for reading: from the current directory if it lies beneath it.
    pub fn short<'p>(&self, path: &'p Path) -> &'p [u8] {
        let relative = self.here.as_ref().and_then(|here| path.strip_prefix(here).ok());
        relative.filter(|rest| !rest.as_os_str().is_empty()).unwrap_or(path).as_os_str().as_bytes()
    }

    /// The same for a column, where the current directory itself is a dot.
    pub fn shortest<'p>(&self, path: &'p Path) -> &'p [u8] {
        if self.here.as_deref() == Some(path) { b"." } else { self.short(path) }
    }

    /// A message, with the path that it is about shortened.
    pub fn shorten(&self, message: &str, path: Option<&Path>) -> Vec<u8> {
        let parts =
            path.and_then(|path| Some((message.split_once(&*path.to_string_lossy())?, path)));
        parts.map_or(message.into(), |((before, after), path)| {
            [before.as_bytes(), self.short(path), after.as_bytes()].concat()
        })
    }
}

impl Write for Screen {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// Whether a terminal would act on it rather than show it. The ranges reverse the direction of text.
pub fn is_unsafe(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn escaped(text: &[u8], keep_tabs: bool) -> String {
    let mut safe = String::with_capacity(text.len());
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\t' if keep_tabs => safe.push('\t'),
                _ if !is_unsafe(character) => safe.push(character),
                _ => safe += &character.to_string().as_bytes().escape_ascii().to_string(),
            }
        }
        safe += &chunk.invalid().escape_ascii().to_string();
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_a_terminal_acts_on_gets_through() {
        assert_eq!(
            escaped(b"a\x1b[2J\n\xff\xc2\x9b\xc3\xa9", false),
            "a\\x1b[2J\\n\\xff\\xc2\\x9b\u{e9}"
        );
    }
}
