//! JSON-RPC on standard input and output, one message to a line.
//!
//! The library's own transport drops what it can't parse, and the client then waits for ever. Here
//! each request either reaches the server or gets an error, with its id if that can be found.

use std::collections::HashSet;
use std::io::{self, BufRead, Read, Write};
use std::sync::mpsc::{self, Receiver, Sender};
use std::time::Duration;
use std::{future, thread};

use rmcp::RoleServer;
use rmcp::model::{
    ClientJsonRpcMessage, ClientNotification, ClientRequest, ErrorCode, JsonRpcMessage, RequestId,
    ServerJsonRpcMessage,
};
use rmcp::transport::Transport;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::mpsc as task;

use crate::ids::Ids;

const LONGEST_LINE: u64 = 16 << 20;
/// For a client that has closed its side, and does not read the last answers.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(5);
/// A request for one of these that has the wrong parameters is parsed as one for an unknown method.
const METHODS: [&str; 4] = ["initialize", "ping", "tools/list", "tools/call"];

enum Incoming {
    Message(Box<ClientJsonRpcMessage>),
    /// With the answer.
    Refused(Value),
    /// A response, or a notification that means nothing here.
    Ignored,
}

pub struct Stdio {
    input: task::Receiver<Incoming>,
    output: Sender<String>,
    /// The requests that the server has, and that are neither answered nor cancelled.
    open: HashSet<RequestId>,
}

/// Tells when the output of a [`Stdio`] that was dropped has been written.
pub struct Written(Receiver<io::Result<()>>);

impl Written {
    pub fn wait(self) -> io::Result<()> {
        match self.0.recv_timeout(DRAIN_TIMEOUT) {
            Ok(Err(cause)) if cause.kind() != io::ErrorKind::BrokenPipe => Err(cause),
            _ => Ok(()),
        }
    }
}

/// Each stream has a thread, so a client that is slow to read does not hold up its own cancellations.
pub fn open() -> io::Result<(Stdio, Written)> {
    let ((deliver, input), (output, lines)) = (task::channel(16), mpsc::channel::<String>());
    let (report, written) = mpsc::channel();
    thread::Builder::new().spawn(move || {
        // Input that can't be read has ended.
        while let Ok(Some(incoming)) = read(&mut io::stdin().lock())
            && deliver.blocking_send(incoming).is_ok()
        {}
    })?;
    let write = |line: String| io::stdout().write_all((line + "\n").as_bytes());
    thread::Builder::new().spawn(move || report.send(lines.into_iter().try_for_each(write)))?;
    Ok((Stdio { input, output, open: HashSet::new() }, Written(written)))
}

impl Stdio {
    /// If the output is closed, nobody is left to tell.
    fn say(&self, answer: &Value) {
        self.output.send(answer.to_string()).ok();
    }

    /// The server would answer only one of two requests with the same id.
    fn admit(&mut self, message: &ClientJsonRpcMessage) -> bool {
        match message {
            JsonRpcMessage::Request(request) if !self.open.insert(request.id.clone()) => {
                let why = "a request with this id is still under way";
                self.say(&error(&json!(request.id), ErrorCode::INVALID_REQUEST, why));
                return false;
            }
            JsonRpcMessage::Notification(it) => {
                if let ClientNotification::CancelledNotification(cancelled) = &it.notification {
                    self.open.retain(|id| Some(id) != cancelled.params.request_id.as_ref());
                }
            }
            _ => {}
        }
        true
    }
}

impl Transport<RoleServer> for Stdio {
    type Error = io::Error;

    fn send(
        &mut self,
        message: ServerJsonRpcMessage,
    ) -> impl Future<Output = io::Result<()>> + Send + 'static {
        let answered = match &message {
            JsonRpcMessage::Response(response) => Some(&response.id),
            JsonRpcMessage::Error(error) => error.id.as_ref(),
            _ => None,
        };
        answered.map(|id| self.open.remove(id));
        let sent = serde_json::to_string(&message)
            .map_err(io::Error::from)
            .and_then(|line| self.output.send(line).map_err(|_| io::ErrorKind::BrokenPipe.into()));
        future::ready(sent)
    }

    async fn receive(&mut self) -> Option<ClientJsonRpcMessage> {
        loop {
            match self.input.recv().await? {
                Incoming::Message(message) if self.admit(&message) => return Some(*message),
                Incoming::Refused(answer) => self.say(&answer),
                _ => {}
            }
        }
    }

    async fn close(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Stdio {
    fn drop(&mut self) {
        let why = "the server is ending, and stops this call; \
            a commit that has begun to change files goes on to its end";
        self.open
            .iter()
            .for_each(|id| self.say(&error(&json!(id), ErrorCode::INTERNAL_ERROR, why)));
    }
}

/// `None` at the end of the input.
fn read(input: &mut impl BufRead) -> io::Result<Option<Incoming>> {
    let mut line = Vec::new();
    // True if the line goes on.
    let mut read_part = |line: &mut Vec<u8>| {
        line.clear();
        let length = input.take(LONGEST_LINE).read_until(b'\n', line)?;
        io::Result::Ok(length as u64 == LONGEST_LINE && !line.ends_with(b"\n"))
    };
    if !read_part(&mut line)? {
        return Ok((!line.is_empty()).then(|| parse(&line)));
    }
    let mut ids = Ids::default();
    ids.feed(&line);
    while read_part(&mut line)? {
        ids.feed(&line);
    }
    Ok(Some(refuse(ids, &line, ErrorCode::INVALID_REQUEST, "the line is longer than 16 MiB")))
}

fn parse(line: &[u8]) -> Incoming {
    let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
    match serde_json::from_slice(line) {
        _ if line.is_empty() => Incoming::Ignored,
        Ok(Value::Array(_)) => {
            let why = "batches are not supported: send one request to a line";
            refuse(Ids::default(), line, ErrorCode::INVALID_REQUEST, why)
        }
        Ok(message) => judge(&message),
        Err(cause) => {
            let why = format!(
                "this is not JSON in UTF-8: {cause}; write a path that is not UTF-8 as {{\"base64\": …}}"
            );
            refuse(Ids::default(), line, ErrorCode::PARSE_ERROR, &why)
        }
    }
}

fn judge(message: &Value) -> Incoming {
    let (has, id) = (|name| message.get(name).is_some(), &message["id"]);
    let invalid = |why| Incoming::Refused(error(id, ErrorCode::INVALID_REQUEST, why));
    // This server asks nothing, and an answer to an answer could go on for ever.
    if !has("method") && (has("result") || has("error")) {
        return Incoming::Ignored;
    }
    let Some(method) = message["method"].as_str().filter(|_| message["jsonrpc"] == "2.0") else {
        return invalid(r#"a request is an object with "jsonrpc": "2.0" and a "method""#);
    };
    if has("id") && !id.is_string() && !id.is_i64() {
        return invalid("an id is a string or an integer of 64 bits");
    }
    let parsed = ClientJsonRpcMessage::deserialize(message).ok().filter(|parsed| match parsed {
        JsonRpcMessage::Request(it) => {
            !matches!(it.request, ClientRequest::CustomRequest(_)) || !METHODS.contains(&method)
        }
        JsonRpcMessage::Notification(_) => !has("id"),
        _ => false,
    });
    match parsed {
        Some(parsed) => Incoming::Message(parsed.into()),
        None if has("id") => {
            let why = "the params are not those of this method";
            Incoming::Refused(error(id, ErrorCode::INVALID_PARAMS, why))
        }
        None => Incoming::Ignored,
    }
}

/// `ids` has seen all of the line but its `rest`.
fn refuse(mut ids: Ids, rest: &[u8], code: ErrorCode, why: &str) -> Incoming {
    ids.feed(rest);
    Incoming::Refused(match &ids.found[..] {
        [] => error(&Value::Null, code, why),
        [id, ..] if !ids.is_batch => error(id, code, why),
        all => all.iter().map(|id| error(id, code, why)).collect(),
    })
}

fn error(id: &Value, code: ErrorCode, message: &str) -> Value {
    let id = Some(id).filter(|id| id.is_string() || id.is_number());
    json!({ "jsonrpc": "2.0", "id": id, "error": { "code": code, "message": message } })
}
