//! A provider that is a program. `docs/reference/provider-protocol.md` has the protocol.
//!
//! A process gets one request at a time, and more are started when more are needed. So the program can
//! be a plain loop, and one that hangs or dies takes only its own request with it.

mod process;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use serde_json::{Value, json};

use self::process::Process;
use super::{Change, Entry, Item, Provider};
use crate::spelling::{read, spell};

const VERSION: u64 = 1;
const MOST_IDLE: usize = 4;

pub struct Program {
    pub command: OsString,
    pub directory: PathBuf,
    /// How long it may be silent.
    pub patience: Duration,
}

pub struct CommandProvider {
    program: Program,
    /// What it wants to hear of.
    events: Vec<String>,
    idle: Mutex<Vec<Process>>,
}

impl CommandProvider {
    pub fn start(program: Program) -> io::Result<Self> {
        let (process, greeting) = greet(&program)?;
        let events = greeting["events"].as_array().into_iter().flatten().filter_map(Value::as_str);
        Ok(Self { events: events.map(Into::into).collect(), program, idle: vec![process].into() })
    }

    /// `finish` reads what follows the reply's line. A process that fails is killed, by being dropped.
    fn ask<T>(
        &self,
        request: &Value,
        finish: impl FnOnce(&mut Process, Value) -> io::Result<T>,
    ) -> io::Result<T> {
        let idle = std::iter::from_fn(|| self.idle.lock().pop()).find(Process::is_waiting);
        let mut process = idle.map_or_else(|| greet(&self.program).map(|it| it.0), Ok)?;
        let reply = process.ask(request)?;
        let outcome = match reply.get("error").filter(|error| !error.is_null()) {
            Some(error) => Err(io::Error::other(format!("the provider says {error}"))),
            None => Ok(finish(&mut process, reply)?),
        };
        let mut idle = self.idle.lock();
        if idle.len() < MOST_IDLE {
            idle.push(process);
        }
        drop(idle);
        outcome
    }

    fn tell(&self, op: &str, Change { event, path, to }: &Change) -> io::Result<Value> {
        if !self.events.iter().any(|wanted| wanted == event.as_str()) {
            return Ok(Value::Null);
        }
        let mut request = json!({ "op": op, "event": event.as_str(), "path": spell(path.as_os_str().as_bytes()) });
        if let Some(to) = to {
            request["to"] = spell(to.as_os_str().as_bytes());
        }
        self.ask(&request, |_, reply| Ok(reply))
    }
}

fn greet(program: &Program) -> io::Result<(Process, Value)> {
    let mut process = Process::start(program)?;
    let greeting = process.ask(&json!({ "op": "hello", "version": VERSION }))?;
    if greeting["version"] != VERSION {
        return Err(io::Error::other(format!(
            "it answers `hello` with {greeting}, not version {VERSION}"
        )));
    }
    Ok((process, greeting))
}

fn request(op: &str, Item { id, path, .. }: Item) -> Value {
    json!({ "op": op, "id": spell(id), "path": spell(path.as_os_str().as_bytes()) })
}

fn entry(dir: &[u8], listed: &Value) -> Option<Entry> {
    let name = read(&listed["name"])?;
    let id = match &listed["id"] {
        Value::Null if dir.is_empty() => name.clone(),
        Value::Null => [dir, b"/", &name].concat(),
        id => read(id)?,
    };
    let name = OsString::from_vec(name);
    let mut entry = match listed["type"].as_str()? {
        "file" => Entry::file(name, id, listed["size"].as_u64()?),
        "directory" => Entry::directory(name, id),
        "symlink" => Entry::symlink(name, OsString::from_vec(read(&listed["target"])?)),
        _ => return None,
    };
    if !listed["mode"].is_null() {
        entry = entry.mode(listed["mode"].as_u64()?.try_into().ok()?);
    }
    if !listed["mtime"].is_null() {
        let since = Duration::try_from_secs_f64(listed["mtime"].as_f64()?.max(0.0)).ok()?;
        entry = entry.modified(UNIX_EPOCH.checked_add(since)?);
    }
    Some(entry)
}

impl Provider for CommandProvider {
    fn list(&self, dir: Item) -> io::Result<Vec<Entry>> {
        let reply = self.ask(&request("list", dir), |_, reply| Ok(reply))?;
        let listed = reply["entries"]
            .as_array()
            .ok_or_else(|| io::Error::other("a reply has no `entries`"))?;
        let understood = |listed| {
            entry(dir.id, listed).or_else(|| {
                tracing::warn!(dir = ?dir.path, "left out: a field is missing or wrong in {listed}");
                None
            })
        };
        Ok(listed.iter().filter_map(understood).collect())
    }

    fn read(&self, file: Item, content: &mut dyn Write) -> io::Result<()> {
        self.ask(&request("read", file), |process, reply| match &reply["size"] {
            size if *size == file.size => process.copy(file.size, content),
            size => Err(io::Error::other(format!(
                "it was listed with {} bytes, and has {size}",
                file.size
            ))),
        })
    }

    fn permit(&self, change: &Change) -> io::Result<bool> {
        Ok(self.tell("permit", change)?["allow"] != false)
    }

    fn notify(&self, change: &Change) -> io::Result<()> {
        self.tell("notify", change).map(drop)
    }

    fn listens(&self) -> bool {
        !self.events.is_empty()
    }
}
