//! What `git send-pack` and the receiver say to each other.

use std::io::{self, Read, Write};

use crate::branch::{Branch, HEADS};
use crate::error::{Context, Error, Result};
use crate::listing::Id;
use crate::packet::{self, FLUSH};

const CAPABILITIES: &str = "report-status delete-refs side-band-64k atomic ofs-delta quiet \
    object-format=sha1 agent=forkfs";
const MOST_COMMANDS: usize = 1000;
const MOST_LINES: usize = 100_000;
const LONGEST_REF: usize = 1000;

const DATA: u8 = 1;
const PROGRESS: u8 = 2;

pub type Verdict = Result<()>;

pub struct Command {
    pub old: Id,
    pub new: Id,
    /// The whole name of the ref.
    pub name: Vec<u8>,
}

#[derive(Default)]
pub struct Request {
    pub commands: Vec<Command>,
    /// The commits whose parents a shallow clone lacks.
    pub shallow: Vec<Id>,
    capabilities: String,
}

pub fn advertise(branches: &[Branch], output: &mut impl Write) -> io::Result<()> {
    for (index, Branch { name, tip, .. }) in branches.iter().enumerate() {
        let offer = if index == 0 { format!("\0{CAPABILITIES}") } else { String::new() };
        output.write_all(&packet::encode(format!("{tip} {HEADS}{name}{offer}\n")))?;
    }
    output.write_all(FLUSH).and_then(|()| output.flush())
}

impl Request {
    pub fn read(input: &mut impl Read) -> Result<Self> {
        let mut request = Self::default();
        for _ in 0..MOST_LINES {
            let Some(line) = packet::read(input).with_client()? else { return Ok(request) };
            let malformed = || Error::new("the push is not in git's protocol", "push with git");
            request.add(line.strip_suffix(b"\n").unwrap_or(&line)).ok_or_else(malformed)?;
            if request.commands.len() > MOST_COMMANDS {
                break;
            }
        }
        Err(Error::new(
            format!("a push takes at most {MOST_COMMANDS} refs"),
            "push fewer at a time",
        ))
    }

    fn add(&mut self, line: &[u8]) -> Option<()> {
        if let Some(id) = line.strip_prefix(b"shallow ") {
            self.shallow.push(Id::parse(id)?);
            return Some(());
        }
        let mut halves = line.splitn(2, |&byte| byte == 0);
        let mut words = halves.next()?.splitn(3, |&byte| byte == b' ');
        let (old, new) = (Id::parse(words.next()?)?, Id::parse(words.next()?)?);
        let name = words.next().filter(|name| name.len() <= LONGEST_REF)?.to_vec();
        if let Some(capabilities) = halves.next() {
            self.capabilities = String::from_utf8_lossy(capabilities).into_owned();
        }
        self.commands.push(Command { old, new, name });
        Some(())
    }

    fn asks_for(&self, capability: &str) -> bool {
        self.capabilities.split(' ').any(|word| word == capability)
    }

    pub fn report(
        &self,
        unpacked: bool,
        verdicts: &[Verdict],
        warnings: &[String],
        output: &mut impl Write,
    ) -> io::Result<()> {
        let mut status = packet::encode(if unpacked { "unpack ok\n" } else { "unpack refused\n" });
        for (Command { name, .. }, verdict) in self.commands.iter().zip(verdicts) {
            status.extend(packet::encode(match verdict {
                Ok(()) => [b"ok ", &name[..], b"\n"].concat(),
                Err(error) => [b"ng ", &name[..], b" ", error.message.as_bytes(), b"\n"].concat(),
            }));
        }
        status.extend(FLUSH);
        status.truncate(if self.asks_for("report-status") { status.len() } else { 0 });
        if !self.asks_for("side-band-64k") {
            return output.write_all(&status).and_then(|()| output.flush());
        }
        let mut remarks: String = warnings.iter().map(|it| format!("warning: {it}\n")).collect();
        if let Some(error) = verdicts.iter().find_map(|verdict| verdict.as_ref().err()) {
            // Git may still be sending a pack that was refused, and then never shows the refs' reasons.
            remarks.extend((!unpacked).then(|| format!("error: {}\n", error.message)));
            remarks += &format!("hint: {}\n", error.hint);
        }
        packet::write_band(output, PROGRESS, remarks.as_bytes())?;
        packet::write_band(output, DATA, &status)?;
        output.write_all(FLUSH).and_then(|()| output.flush())
    }
}
