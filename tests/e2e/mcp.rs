//! What no client library would send to `forkfs mcp`. `tests/mcp` drives it with the official one.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

use serde_json::{Value, json};

use crate::holder::Holder;
use crate::project::Project;

const PARSE_ERROR: i32 = -32700;
const INVALID_REQUEST: i32 = -32600;
const NO_METHOD: i32 = -32601;
const INVALID_PARAMS: i32 = -32602;

struct Session {
    server: Child,
    answers: BufReader<ChildStdout>,
}

impl Session {
    fn start(p: &Project) -> Self {
        // A request with no answer then fails the test, and does not hang it.
        let mut command = p.forkfs("mcp .").under(["timeout", "120"]).into_command();
        let mut server = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { answers: BufReader::new(server.stdout.take().unwrap()), server }
    }

    fn initialize(&mut self) {
        let client = json!({ "name": "test", "version": "1" });
        let params =
            json!({ "protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": client });
        let answer = self.ask(request(0, "initialize", params));
        assert_eq!(answer["result"]["serverInfo"]["name"], "forkfs", "{answer}");
        self.send(r#"{"jsonrpc":"2.0","method":"notifications/initialized"}"#);
    }

    fn send(&mut self, line: impl AsRef<[u8]>) {
        self.server.stdin.as_ref().unwrap().write_all(&[line.as_ref(), b"\n"].concat()).unwrap();
    }

    fn answer(&mut self) -> Value {
        let mut line = String::new();
        self.answers.read_line(&mut line).unwrap();
        serde_json::from_str(&line).expect("there is no answer")
    }

    fn ask(&mut self, line: impl AsRef<[u8]>) -> Value {
        self.send(line);
        self.answer()
    }

    #[track_caller]
    fn refuses(&mut self, line: impl AsRef<[u8]>, id: impl Into<Value>, code: i32) {
        let answer = self.ask(line);
        assert_eq!(
            (&answer["id"], &answer["error"]["code"]),
            (&id.into(), &json!(code)),
            "{answer}"
        );
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let _ = self.server.wait();
    }
}

fn request(id: u32, method: &str, params: Value) -> String {
    json!({ "jsonrpc": "2.0", "id": id, "method": method, "params": params }).to_string()
}

fn call(id: u32, tool: &str, arguments: Value) -> String {
    request(id, "tools/call", json!({ "name": tool, "arguments": arguments }))
}

#[test]
fn malformed_request_gets_an_error_with_its_id_before_and_after_initialize() {
    let p = Project::new();
    let mut s = Session::start(&p);
    let around = |damage: &[u8]| {
        let start = br#"{"jsonrpc":"2.0","method":"ping","params":{"id":9,"x":"#;
        [start, damage, br#"},"id":"a\"}"}"#].concat()
    };
    for is_initialized in [false, true] {
        let deep = "[".repeat(500) + &"]".repeat(500);
        for damage in [&br#""\udcff""#[..], b"\"caf\xe9\"", b"NaN", b"1e999", deep.as_bytes()] {
            s.refuses(around(damage), "a\"}", PARSE_ERROR);
        }
        s.refuses(r#"{"jsonrpc":"2.0","id":3,"method":"pi"#, 3, PARSE_ERROR);
        s.refuses("hello", (), PARSE_ERROR);
        for nothing in ["7", "{}", "[]", "null", r#"{"jsonrpc":"2.0","id":null,"method":"ping"}"#] {
            s.refuses(nothing, (), INVALID_REQUEST);
        }
        s.refuses(r#"{"id":4,"method":"ping"}"#, 4, INVALID_REQUEST);
        s.refuses(r#"{"jsonrpc":"2.0","id":1.5,"method":"ping"}"#, 1.5, INVALID_REQUEST);
        s.refuses(request(5, "tools/call", json!({ "name": 1 })), 5, INVALID_PARAMS);
        s.refuses(request(6, "initialize", json!([1])), 6, INVALID_PARAMS);
        let unknown = if is_initialized { NO_METHOD } else { INVALID_PARAMS };
        s.refuses(request(7, "unknown", json!({})), 7, unknown);

        let batch =
            s.ask(format!("[{},{}]", call(1, "list", json!({})), call(2, "list", json!({}))));
        assert_eq!([&batch[0]["id"], &batch[1]["id"]], [1, 2], "{batch}");
        for unanswered in
            ["", r#"{"jsonrpc":"2.0","id":1,"result":{}}"#, r#"{"jsonrpc":"2.0","method":"x"}"#]
        {
            s.send(unanswered);
        }
        assert_eq!(s.ask(request(8, "ping", json!({})) + "\r")["id"], 8);
        if !is_initialized {
            s.refuses(
                around(format!("\"{}\"", "x".repeat(17 << 20)).as_bytes()),
                "a\"}",
                INVALID_REQUEST,
            );
            s.initialize();
        }
    }
}

#[test]
fn call_that_waits_is_answered_when_the_input_ends_and_its_id_is_not_taken_twice() {
    let p = Project::with(&[("a", "old")]);
    p.fork_with("a", "try", "new");
    let _holder = Holder::reading(&p, "a");
    let mut s = Session::start(&p);
    s.initialize();
    s.send(call(1, "commit", json!({ "name": "try", "mode": "interactive", "timeout": 100 })));
    s.refuses(call(1, "list", json!({})), 1, INVALID_REQUEST);
    s.server.stdin.take();
    let last = s.answer();
    assert!(last["id"] == 1 && last["error"].is_object(), "{last}");
    assert_eq!(p.read("a"), "old");
}

#[test]
fn refusal_of_a_path_tells_nothing_of_what_is_outside() {
    let p = Project::made_by(
        "mkdir -p ../out/dir; touch a ../out/file; ln -s loop ../out/loop
        for name in dir file loop missing; do ln -s ../out/$name $name; done; ln -s a good; ln -s gone bad",
    );
    let mut s = Session::start(&p);
    s.initialize();
    let mut error = |path: &str| {
        s.ask(call(1, "holders", json!({ "path": path })))["result"]["structuredContent"]["error"]
            .take()
    };
    let too_long = format!("NAME/{}", "x".repeat(300));
    for shape in ["NAME", "NAME/x", "../out/NAME", "../out/NAME/../../project/a", &too_long] {
        let said = ["dir", "file", "loop", "missing"].map(|name| {
            let path = shape.replace("NAME", name);
            let error = error(&path);
            assert_eq!(error["kind"], "usage", "{path}: {error}");
            error.to_string().replace(p.path(path).to_str().unwrap(), "")
        });
        assert!(said.iter().all(|it| *it == said[0]), "{said:#?}");
    }
    assert_eq!([error("good"), error("../project/a")], [Value::Null, Value::Null]);
    assert_eq!(error("bad")["kind"], "not_found");
}
