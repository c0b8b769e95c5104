//! The stated limits on watches, gates, descriptors and replies.

use forkfs_proto::{MOST_FILES, Reason, Refusal, Request, Variable};

use super::*;
use crate::tracker::{MOST_GATES, MOST_WATCHES};

#[test]
fn beyond_the_limits_the_oldest_watch_and_gate_go() {
    let rig = Rig::new();
    let (dir, first, mut client) =
        (rig.make("dir/", 0o755), rig.make("first", 0o644), rig.connect());
    let mut add = |file: &File| {
        client.watch(&[file.as_fd()]).unwrap().remove(0).unwrap();
        client.gate(&[[file, &dir, &dir].map(AsFd::as_fd)]).unwrap().remove(0).unwrap();
    };
    add(&first);
    (0..MOST_WATCHES.max(MOST_GATES)).for_each(|name| add(&rig.make(&name.to_string(), 0o644)));

    assert_eq!(client.status().unwrap().watches, MOST_WATCHES as u64);
    let kernel = rig.kernel().state();
    assert_eq!((kernel.watched.len(), kernel.gated.len()), (MOST_WATCHES, MOST_GATES));
    assert!(!kernel.watched.contains(&inode(&first)) && !kernel.gated.contains(&inode(&first)));
}

#[test]
fn a_long_list_of_holders_is_cut_and_says_so() {
    let rig = Rig::new();
    let (file, mut client) = (rig.make("file", 0o644), rig.connect());
    rig.hold(&file, vec![opener(0, Some("")); 10_000]);
    for answer in client.holders(&[file.as_fd(); MOST_FILES], true).unwrap() {
        let Holders { list, more } = answer.unwrap();
        assert!(more && (1..100).contains(&list.len()), "{}", list.len());
    }
}

#[test]
fn the_wrong_descriptors_are_refused_and_the_session_goes_on() {
    let rig = Rig::new();
    let (file, mut client) = (rig.make("file", 0o644), rig.connect());
    let open = File::open(rig.path("file")).unwrap();
    let cases = [
        (Request::Watch, vec![]),
        (Request::Watch, vec![open.as_fd()]),
        (Request::Holders { settle: true }, vec![file.as_fd(); MOST_FILES + 1]),
        (Request::Gate, vec![file.as_fd(); 4]),
    ];
    for (request, descriptors) in cases {
        let error = client.ask(&request, &descriptors).unwrap_err();
        assert_eq!(Refusal::of(&error).unwrap().reason, Reason::Malformed, "{request:?}");
    }
    assert!(rig.kernel().state().watched.is_empty());
}

#[test]
fn a_user_keeps_only_so_many_descriptors_in_the_service() {
    let rig = Rig::new();
    let (file, mut first, mut second) = (rig.make("file", 0o644), rig.connect(), rig.connect());
    rig.hold(&file, [opener(0, Some(""))]);
    holders(&mut first, &file).unwrap();
    let (files, looks) = ([file.as_fd(); MOST_FILES], rig.kernel().state().looks);
    first.send(&Request::Wait { milliseconds: u32::MAX }, &files).unwrap();
    rig.kernel().await_looks(looks + 1);

    let error = second.watch(&files).unwrap_err();
    assert_eq!(Refusal::of(&error).unwrap().reason, Reason::Limit);
    assert!(holders(&mut rig.connect(), &file).is_ok());
}

#[test]
fn a_store_is_not_remembered_with_huge_settings() {
    let rig = Rig::new();
    let (store, mut client) = (rig.make("store/", 0o755), rig.connect());
    let environment = vec![Variable { name: b"PATH".into(), value: vec![b'x'; (64 << 10) - 40] }];
    let error = client.ask(&Request::Begin { environment }, &[store.as_fd()]).unwrap_err();
    assert_eq!(Refusal::of(&error).unwrap().reason, Reason::Limit);
    assert_eq!(client.status().unwrap().stores, 0);
}
