//! Passes over tasks, and waiting for the last close.

use std::time::Instant;

use forkfs_proto::{Reason, Reply, Request, Waited};

use super::*;

/// A held file, and a client whose wait for it has found it so.
fn waiter(rig: &Rig) -> (File, Connection) {
    let (file, mut client) = (rig.make("file", 0o644), rig.connect());
    rig.hold(&file, [opener(0, Some(""))]);
    holders(&mut client, &file).unwrap();
    let looks = rig.kernel().state().looks;
    client.send(&Request::Wait { milliseconds: u32::MAX }, &[file.as_fd()]).unwrap();
    rig.kernel().await_looks(looks + 1);
    (file, client)
}

#[test]
fn an_unwatched_file_is_unknown_and_never_free() {
    let rig = Rig::new();
    let (file, mut client) = (rig.make("file", 0o644), rig.connect());
    assert_eq!(client.holders(&[file.as_fd()], false).unwrap(), [Err(Reason::Unknown)]);
    assert_eq!(client.wait(&[file.as_fd()], LONG).unwrap(), Waited::Unknown);
    assert_eq!(holders(&mut client, &file), Ok(Holders::default()));
}

#[test]
fn the_last_close_wakes_a_waiter_and_another_close_does_not() {
    let rig = Rig::new();
    let (file, mut client) = waiter(&rig);
    let looks = rig.kernel().state().looks;
    rig.kernel().ring();
    rig.kernel().await_looks(looks + 1);

    rig.hold(&file, []);
    rig.kernel().ring();
    assert_eq!(client.receive().unwrap(), Reply::Waited { outcome: Waited::Free });
}

#[test]
fn a_wait_ends_when_time_is_up() {
    let rig = Rig::new();
    let (file, _) = waiter(&rig);
    let outcome = rig.connect().wait(&[file.as_fd()], Duration::from_millis(1));
    assert_eq!(outcome.unwrap(), Waited::TimeUp);
}

#[test]
fn a_watch_that_ends_is_forgotten_and_its_waiter_told() {
    let rig = Rig::new();
    let (file, mut client) = waiter(&rig);
    let mut kernel = rig.kernel().state();
    kernel.watched.clear();
    kernel.ended.push(inode(&file));
    drop(kernel);
    rig.kernel().ring();

    assert_eq!(client.receive().unwrap(), Reply::Waited { outcome: Waited::Unknown });
    assert_eq!(client.status().unwrap().watches, 0);
}

#[test]
fn a_waiter_that_dies_leaves_nothing_behind() {
    let rig = Rig::new();
    drop(waiter(&rig));
    let (mut client, start) = (rig.connect(), Instant::now());
    while client.status().unwrap().clients > 1 {
        assert!(start.elapsed() < LONG / 2, "the wait goes on");
    }
}
