//! The same over HTTP.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::Value;

use super::{project, shell};
use crate::invocation::Invocation;
use crate::project::{Project, notices};

const TOKEN: &str = "0123456789abcdef";

struct Server {
    child: Child,
    document: Value,
}

impl Server {
    fn start(invocation: Invocation) -> Self {
        let mut command = invocation.args(["--json", "--listen=127.0.0.1:0"]).into_command();
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut line).unwrap();
        Self { child, document: serde_json::from_str(&line).unwrap() }
    }

    fn with_token(p: &Project) -> Self {
        Self::start(p.forkfs("serve").env("FORKFS_TOKEN", TOKEN))
    }

    /// The URL without its scheme.
    fn place(&self) -> &str {
        self.document["url"].as_str().unwrap().strip_prefix("http://").unwrap()
    }

    /// Runs a script in which `$URL` has this password.
    #[track_caller]
    fn holds(&self, p: &Project, token: &str, script: &str) {
        shell(p, script).env("URL", format!("http://git:{token}@{}", self.place())).ok();
    }

    fn ask(&self, head: &str, body: &[u8]) -> String {
        let mut stream = TcpStream::connect(self.place().split('/').next().unwrap()).unwrap();
        let head = head.replacen('\n', " HTTP/1.1\n", 1).replace('\n', "\r\n");
        let rest = format!("Connection: close\r\nContent-Length: {}\r\n\r\n", body.len());
        stream.write_all(&[head.as_bytes(), rest.as_bytes(), body].concat()).unwrap();
        let mut answer = Vec::new();
        stream.read_to_end(&mut answer).unwrap();
        String::from_utf8_lossy(&answer).into_owned()
    }

    /// Returns its log.
    fn stop(mut self) -> String {
        kill(Pid::from_raw(self.child.id().cast_signed()), Signal::SIGTERM).unwrap();
        assert!(self.child.wait().unwrap().success());
        std::io::read_to_string(self.child.stderr.take().unwrap()).unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn stock_git_clones_and_pushes_in_each_protocol_with_a_token_that_stays_private() {
    let p = project();
    let server = Server::start(p.forkfs("serve"));
    let file = server.document["token_file"].as_str().unwrap().to_owned();
    let token = p.read(&file).trim().to_owned();
    let script = r#"
        is 600 stat -c %a "$P"/.forkfs/git/*/token
        for version in 0 2; do
            git config --global protocol.version $version
            GIT_TRACE_PACKET=$PWD/trace git clone -q --depth 1 "$URL" $version; cd $version
            head -c 200000 /dev/urandom >large; git add large; save a $version
            GIT_TRACE_CURL=$PWD/../curl GIT_TRACE_CURL_NO_DATA=1 git -c http.postBuffer=65536 push -q origin main HEAD:v$version
            is $version cat "$P/a"; cmp large "$P/large"; cd ..
        done
        grep -q '< version 2' trace; grep -qi 'transfer-encoding: chunked' curl
        cd 2; git push -q origin :v0; is 'main v2' branches
        save .forkfs/x bad; refused 'is not a path' git push"#;
    server.holds(&p, &token, script);
    assert!(!server.stop().contains(&token));
    let again = Server::start(p.forkfs("serve"));
    again.holds(&p, &token, r#"git ls-remote "$URL""#);
}

#[test]
fn nothing_is_served_without_the_token() {
    let p = project();
    let server = Server::with_token(&p);
    let paths = ["GET /info/refs?service=git-upload-pack", "POST /git-receive-pack", "GET /HEAD"];
    let almost = [&TOKEN[1..], &format!("{TOKEN}0"), ""].map(|it| format!("Bearer {it}"));
    for path in paths {
        assert!(server.ask(&format!("{path}\n"), b"").starts_with("HTTP/1.1 401"));
        for wrong in almost.iter().map(String::as_str).chain(["Basic !", "Basic Og==", TOKEN]) {
            let answer = server.ask(&format!("{path}\nAuthorization: {wrong}\n"), b"");
            assert!(answer.starts_with("HTTP/1.1 401"), "{answer}");
        }
    }
    server.holds(&p, "wrong", r#"refused 'Authentication failed' git clone "$URL" clone"#);
    for weak in ["", "short", "sixteen and more, but several words"] {
        p.forkfs("serve --listen=127.0.0.1:0").env("FORKFS_TOKEN", weak).exits(1).says("token");
    }
}

#[test]
fn token_file_in_the_project_must_be_private() {
    let p = project();
    shell(&p, &format!(r#"echo {TOKEN} >"$P/d/token""#)).ok();
    let serve = "serve --token-file d/token";
    p.forkfs(serve).arg("--listen=127.0.0.1:0").exits(1).says("clones would have it");
    shell(&p, r#"configure 'private = ["token"]'"#).ok();
    Server::start(p.forkfs(serve)).holds(&p, TOKEN, r#"git ls-remote "$URL""#);
}

#[test]
fn token_file_in_a_fork_is_refused() {
    let p = project();
    shell(&p, r#"configure 'private = ["/placed"]'"#).ok();
    for arguments in [". stored", ". placed --method copy --at placed"] {
        let file = p.fork_tree(arguments).join("token");
        p.write(&file, TOKEN);
        let serve = p.forkfs("serve --listen=127.0.0.1:0 --token-file").arg(file);
        serve.exits(1).says("clones would have it");
    }
}

#[test]
fn token_is_not_served_under_any_name() {
    let p = project();
    let server = Server::with_token(&p);
    let script = format!(
        r#"
        git clone -q "$URL" clone; cd clone; try=$(fork try)
        {{ head -c 65530 /dev/zero; echo {TOKEN}; }} >"$try/d/.env"
        refused 'token is in d/.env' git fetch; rm "$try/d/.env"; refused 'token is in d/.env' git fetch
        configure 'private = [".env"]'; git fetch -q; is 0 kept {TOKEN}"#
    );
    server.holds(&p, TOKEN, &script);
}

#[test]
fn token_file_that_others_can_read_gets_a_warning_even_when_quiet() {
    let p = project();
    p.write("../token", TOKEN);
    for (mode, is_exposed) in [(0o600, false), (0o640, true), (0o604, true)] {
        p.chmod("../token", mode);
        let server = Server::start(p.forkfs("serve --quiet --token-file ../token"));
        assert_eq!(notices(&server.document) == ["exposed"], is_exposed);
        assert_eq!(server.stop().contains("other users can read"), is_exposed);
    }
}

#[test]
fn connections_without_the_token_make_room_for_one_that_has_it() {
    let p = project();
    let server = Server::with_token(&p);
    let connect = |start: &[u8]| {
        let mut stream = TcpStream::connect(server.place().split('/').next().unwrap()).unwrap();
        stream.write_all(start).unwrap();
        stream
    };
    let strangers: Vec<_> = (0..150).flat_map(|_| [connect(b""), connect(b"GET /in")]).collect();
    server.holds(&p, TOKEN, r#"git clone -q "$URL" clone"#);
    // Had the clone waited for their time to run out, the hundredth would be closed as well.
    let read = |mut stream: &TcpStream| {
        stream.set_nonblocking(true).unwrap();
        stream.read(&mut [0]).map_err(|error| error.kind())
    };
    assert_eq!(read(&strangers[0]), Ok(0));
    assert_eq!(read(&strangers[100]), Err(std::io::ErrorKind::WouldBlock));
}

#[test]
fn branch_can_be_deleted_once_it_was_fetched_in_either_protocol() {
    let p = project();
    let script = r#"
        git clone -q "$URL" clone; cd clone
        for version in 0 2; do
            echo $version >"$(fork try)/a"; refused 'never fetched' git push origin :try
            git -c protocol.version=$version fetch -q; git push -q origin :try
        done"#;
    Server::with_token(&p).holds(&p, TOKEN, script);
}

#[test]
fn fetch_that_ends_before_its_pack_does_not_count() {
    let p = project();
    let server = Server::with_token(&p);
    let tip =
        shell(&p, r#"echo work >"$(fork try)/a"; git ls-remote "forkfs::$P" try"#).ok().text();
    let head = format!(
        "POST /git-upload-pack\nAuthorization: Bearer {TOKEN}\nContent-Type: application/x-git-upload-pack-request\n"
    );
    let round = format!("0032want {}\n00000032have {}\n0000", &tip[..40], "1".repeat(40));
    assert!(server.ask(&head, round.as_bytes()).contains("NAK"));
    let script = r#"git init -q other; refused 'never fetched' git -C other push "$URL" :try"#;
    server.holds(&p, TOKEN, script);
}

#[test]
fn server_that_is_told_to_end_finishes_a_push_and_answers_it() {
    let p = project();
    let serve = p.forkfs("serve").env("FORKFS_TOKEN", TOKEN);
    let mut server = Server::start(serve.env("FORKFS_FAULT", "commit.exchange=stop"));
    let pid = server.child.id();
    let script = format!(
        r#"echo {pid} >"$HOME/pid"; git clone -q "$URL" clone; cd clone; save a new
        git push -q & stopped; kill {pid}; resume; is new cat "$P/a""#
    );
    server.holds(&p, TOKEN, &script);
    assert!(server.child.wait().unwrap().success());
}

#[test]
fn gzip_is_taken_and_bad_requests_are_answered_and_harm_nothing() {
    let p = project();
    let server = Server::with_token(&p);
    let gzip =
        |script: &str| p.program("sh").args(["-c", &format!("{script} | gzip -1")]).ok().stdout;
    let post = |service: &str, more: &str, body: &[u8]| {
        let kind = format!("Content-Type: application/x-git-{service}-request");
        server.ask(
            &format!("POST /git-{service}\nAuthorization: Bearer {TOKEN}\n{kind}\n{more}"),
            body,
        )
    };
    let packed = "Content-Encoding: gzip\nGit-Protocol: version=2\n";
    let refs = post("upload-pack", packed, &gzip(r"printf '0014command=ls-refs\n0000'"));
    assert!(refs.contains("refs/heads/main"), "{refs}");
    assert!(
        post("upload-pack", packed, &gzip("head -c 17M /dev/zero")).starts_with("HTTP/1.1 413")
    );
    assert!(post("upload-pack", packed, b"no gzip").starts_with("HTTP/1.1 400"));
    for nonsense in [&b""[..], b"zzzz", b"0001", b"0008what0000"] {
        assert!(post("receive-pack", "", nonsense).contains("ERR "));
    }
    for path in ["/HEAD", "/../a", "/info/refs", "/objects/info/packs"] {
        let answer = server.ask(&format!("GET {path}\nAuthorization: Bearer {TOKEN}\n"), b"");
        assert!(answer.starts_with("HTTP/1.1 404"), "{answer}");
    }
    server.holds(&p, TOKEN, r#"git clone -q "$URL" clone; is a cat clone/a"#);
}

#[test]
fn object_that_has_become_private_cannot_be_asked_for_by_its_id() {
    let p = project();
    let server = Server::with_token(&p);
    let script = r#"
        git init -q asker; cd asker; id=$(git hash-object "$P/a"); git fetch -q "$URL" "$id"
        configure 'private = ["/a"]'; git init -q ../later; cd ../later
        refused 'not our ref' git fetch "$URL" "$id""#;
    server.holds(&p, TOKEN, script);
}
