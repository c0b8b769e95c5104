//! Clients that misbehave get an error or are dropped, and others are still served.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use forkfs_proto::socket::frame::{Incoming, MOST_BYTES};
use forkfs_proto::{Connection, Reason, Refusal, Reply, Request};

use super::status_field;
use crate::daemon::{Daemon, LONG, eventually};
use crate::project::Project;

const MOST_CLIENTS: usize = 512;
const STATUS: u16 = 1;
const WAIT: u16 = 4;

fn header(version: u16, kind: u16, descriptors: u16, length: u32) -> Vec<u8> {
    let numbers = [version, kind, descriptors].map(u16::to_le_bytes).concat();
    [b"fk", &numbers[..], &length.to_le_bytes()].concat()
}

fn raw(daemon: &Daemon, bytes: &[u8]) -> UnixStream {
    let mut stream = UnixStream::connect(daemon.socket()).unwrap();
    stream.set_read_timeout(Some(LONG)).unwrap();
    stream.write_all(bytes).unwrap();
    stream
}

fn reply(stream: &UnixStream) -> Reply {
    let mut frame = Incoming::new(MOST_BYTES);
    eventually("a reply comes", || match frame.receive(stream.as_fd()) {
        Err(cause) if cause.kind() == ErrorKind::WouldBlock => false,
        whole => whole.unwrap(),
    });
    frame.message().unwrap()
}

#[track_caller]
fn refusal(stream: &UnixStream) -> Reason {
    match reply(stream) {
        Reply::Refused { refusal } => refusal.reason,
        other => panic!("{other:?}"),
    }
}

fn is_closed(mut stream: &UnixStream) -> bool {
    stream.read(&mut [0]).map_or_else(|it| it.kind() == ErrorKind::ConnectionReset, |it| it == 0)
}

#[track_caller]
fn assert_serves_others(daemon: &Daemon, p: &Project) {
    let content = format!("{}more\n", p.read("a"));
    p.fork_with("a", "draft", &content);
    daemon.forkfs(p, "commit draft --no-sync").ok();
    assert_eq!(p.read("a"), content);
}

fn descriptors(daemon: &Daemon) -> usize {
    daemon.await_idle();
    fs::read_dir(format!("/proc/{}/fd", daemon.pid())).unwrap().count()
}

#[test]
fn what_is_no_frame_or_too_long_ends_the_connection_with_a_reason() {
    let (p, daemon) = (Project::with(&[("a", "")]), Daemon::start(""));
    let cases = [
        (b"GET / HTTP/1.1\r\n\r\n".to_vec(), Reason::Malformed),
        (header(2, STATUS, 0, 0), Reason::Unsupported),
        (header(1, STATUS, 0, u32::MAX), Reason::Limit),
        (header(1, STATUS, 0, MOST_BYTES as u32 + 1), Reason::Limit),
        (header(1, STATUS, 193, 0), Reason::Limit),
    ];
    for (bytes, reason) in cases {
        let stream = raw(&daemon, &bytes);
        assert_eq!(refusal(&stream), reason, "{bytes:?}");
        assert!(is_closed(&stream));
    }
    assert_eq!(daemon.counter("dropped_clients"), 5);
    assert_serves_others(&daemon, &p);
}

#[test]
fn a_bad_request_gets_an_error_and_the_connection_goes_on() {
    let daemon = Daemon::start("");
    let mut stream = raw(&daemon, b"");
    let cases = [
        ([header(1, 999, 0, 3), vec![1, 2, 3]], Reason::Unsupported),
        ([header(1, WAIT, 0, 1), vec![1]], Reason::Malformed),
        ([header(1, STATUS, 2, 0), vec![]], Reason::Malformed),
    ];
    for (bytes, reason) in cases {
        stream.write_all(&bytes.concat()).unwrap();
        assert_eq!(refusal(&stream), reason, "{bytes:?}");
    }
    stream.write_all(&[header(1, STATUS, 0, 9), b"new field".into()].concat()).unwrap();
    assert!(matches!(reply(&stream), Reply::Status { .. }));
}

#[test]
fn random_requests_are_each_answered() {
    let (daemon, mut random) = (Daemon::start(""), fastrand::Rng::with_seed(4));
    for _ in 0..300 {
        let fields: Vec<_> = (0..random.usize(..40)).map(|_| random.u8(..6)).collect();
        let bytes = [header(1, random.u16(..12), 0, fields.len() as u32), fields].concat();
        let reply = reply(&raw(&daemon, &bytes));
        assert!(matches!(reply, Reply::Refused { .. } | Reply::Done | Reply::Status { .. }));
    }
    assert_eq!(daemon.counter("commands"), 0);
}

#[test]
fn an_open_file_that_is_sent_is_closed_before_the_reply() {
    let (p, daemon) = (Project::with(&[("a", "")]), Daemon::start(""));
    let (mut client, file) = (daemon.connect(), File::open(p.path("a")).unwrap());
    client.send(&Request::Watch, &[file.as_fd()]).unwrap();
    drop(file);
    assert_eq!(Refusal::of(&client.receive().unwrap_err()).unwrap().reason, Reason::Malformed);
    assert_serves_others(&daemon, &p);
}

#[test]
fn clients_that_stall_are_dropped_and_an_idle_one_is_not() {
    let (p, daemon) = (Project::with(&[("a", "")]), Daemon::start(""));
    let mut idle = daemon.connect();
    let halves: Vec<_> = (0..100).map(|_| raw(&daemon, &header(1, STATUS, 0, 10))).collect();
    let _deaf = raw(&daemon, &header(1, STATUS, 0, 0).repeat(4000));
    assert_serves_others(&daemon, &p);

    for stream in &halves {
        assert_eq!(refusal(stream), Reason::Limit);
        assert!(is_closed(stream));
    }
    eventually("the deaf one is dropped too", || daemon.counter("dropped_clients") == 101);
    idle.status().unwrap();
}

#[test]
fn floods_of_requests_and_connections_starve_nobody() {
    let (p, daemon) = (Project::with(&[("a", "")]), Daemon::start(""));
    let (stream, done) = (raw(&daemon, b""), AtomicBool::new(false));
    let requests = header(1, 999, 0, 0).repeat(1000);
    thread::scope(|scope| {
        scope.spawn(|| while (&stream).write_all(&requests).is_ok() {});
        scope.spawn(|| std::io::copy(&mut &stream, &mut std::io::sink()));
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                daemon.status();
            }
        });
        let served = scope.spawn(|| (0..3).for_each(|_| assert_serves_others(&daemon, &p))).join();
        done.store(true, Ordering::Relaxed);
        stream.shutdown(std::net::Shutdown::Both).unwrap();
        served.unwrap();
    });
}

/// As many connections as the service takes from this user.
fn fill(daemon: &Daemon) -> Vec<Connection> {
    let mut all: Vec<_> = (0..MOST_CLIENTS).map(|_| daemon.connect()).collect();
    assert_eq!(all.last_mut().unwrap().status().unwrap().clients, MOST_CLIENTS as u64);
    all
}

#[test]
fn a_user_gets_only_so_many_connections() {
    let (p, daemon) = (Project::with(&[("a", "")]), Daemon::start(""));
    let mut all = fill(&daemon);
    daemon.client(&p, "daemon status").exits(1).says("the limit of 512 connections");
    p.fork_with("a", "draft", "new\n");
    daemon.client(&p, "commit draft").ok();

    all.truncate(1);
    eventually("they are gone", || all[0].status().unwrap().clients == 1);
    assert_serves_others(&daemon, &p);
}

#[test]
fn one_user_at_the_limit_keeps_no_other_out_as_root() {
    needs!(Root);
    let (p, daemon) = (Project::new(), Daemon::start(""));
    let _all = fill(&daemon);
    let status = daemon.client(&p, "daemon status").by_stranger(&[]).json(0);
    assert_eq!(status["clients"], 1);
}

#[test]
fn memory_and_descriptors_stay_flat() {
    let (p, daemon) = (Project::with(&[("a", "")]), Daemon::start(""));
    let file = File::open(p.root()).unwrap();
    let churn = |rounds| {
        for _ in 0..rounds {
            let mut client = daemon.connect();
            client.status().unwrap();
            client.watch(&[file.as_fd(); 8]).unwrap_err();
        }
        assert_serves_others(&daemon, &p);
        (descriptors(&daemon), status_field(daemon.pid(), "RssAnon:")[0].parse::<u64>().unwrap())
    };
    let (before, after) = (churn(500), churn(3000));
    // The connection that asked may be yet to close.
    assert!(after.0 <= before.0 + 1 && after.1 < before.1 + 1024, "{before:?} to {after:?}");
}
