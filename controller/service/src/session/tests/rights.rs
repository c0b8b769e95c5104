//! Nobody watches, gates or learns of what is beyond them, even with a descriptor of it.

use std::os::unix::fs::chown;

use forkfs_proto::{Reason, Waited};

use super::*;

fn paths(holders: Answer<Holders>) -> Vec<Option<String>> {
    let path = |holder: Holder| holder.path.map(|path| String::from_utf8(path).unwrap());
    holders.unwrap().list.into_iter().map(path).collect()
}

#[test]
fn a_user_watches_only_what_they_could_open_as_root() {
    if lacks_root() {
        return;
    }
    let rig = Rig::new();
    let [public, secret, shared, closed] =
        [("public", 0o644), ("secret", 0o600), ("shared", 0o640), ("closed/", 0o711)]
            .map(|(name, mode)| rig.make(name, mode));
    chown(rig.path("shared"), None, Some(STAFF)).unwrap();
    let files = [&public, &secret, &shared, &closed].map(AsFd::as_fd);
    let (yes, no) = (Ok(()), Err(Reason::Denied));

    assert_eq!(rig.connect_as(ANN, &[STAFF]).watch(&files).unwrap(), [yes, no, yes, no]);
    assert_eq!(rig.connect_as(BOB, &[]).watch(&files).unwrap(), [yes, no, no, no]);
    assert_eq!(rig.kernel().state().watched, [inode(&public), inode(&shared)].into());
    // The same threads have their own rights back.
    assert_eq!(rig.connect().watch(&files).unwrap(), [yes; 4]);
}

#[test]
fn only_files_and_directories_are_watched() {
    let rig = Rig::new();
    let answers = rig.connect().watch(&[handle(&rig.path("socket")).as_fd()]).unwrap();
    assert_eq!(answers, [Err(Reason::Denied)]);
}

#[test]
fn a_user_learns_nothing_of_a_file_beyond_them_as_root() {
    if lacks_root() {
        return;
    }
    let rig = Rig::new();
    let secret = rig.make("secret", 0o600);
    rig.hold(&secret, [opener(0, Some(""))]);
    assert_eq!(holders(&mut rig.connect(), &secret).unwrap().list.len(), 1);

    let mut ann = rig.connect_as(ANN, &[]);
    assert_eq!(holders(&mut ann, &secret), Err(Reason::Denied));
    assert_eq!(ann.wait(&[secret.as_fd()], LONG).unwrap(), Waited::Unknown);
    let status = ann.status().unwrap();
    assert_eq!((status.watches, status.clients), (0, 1));
}

#[test]
fn holders_in_a_tree_are_those_of_files_that_the_user_could_find_and_open_as_root() {
    if lacks_root() {
        return;
    }
    let rig = Rig::new();
    let tree = rig.make("tree/", 0o755);
    for (name, mode) in [
        ("open/", 0o755),
        ("open/file", 0o644),
        ("secret", 0o600),
        ("unlisted/", 0o711),
        ("unlisted/file", 0o644),
    ] {
        rig.make(&format!("tree/{name}"), mode);
    }
    let others =
        ["open/file", "secret", "unlisted/file", "deleted"].map(|it| opener(BOB, Some(it)));
    let unchecked = [opener(BOB, None), opener(ANN, Some("own, deleted")), opener(ANN, None)];
    rig.hold(&tree, others.into_iter().chain(unchecked));

    let seen = paths(holders(&mut rig.connect_as(ANN, &[]), &tree));
    assert_eq!(seen, [Some("open/file".into()), Some("own, deleted".into()), None]);
    assert_eq!(paths(holders(&mut rig.connect(), &tree)).len(), 7);
}

#[test]
fn a_mounted_file_does_not_answer_for_the_one_beneath_it_as_root() {
    if lacks_root() {
        return;
    }
    let (rig, top) = (Rig::new(), handle(Path::new("/")));
    rig.hold(&top, [opener(BOB, Some("proc/version"))]);
    assert_eq!(paths(holders(&mut rig.connect_as(ANN, &[]), &top)), []);
    assert_eq!(paths(holders(&mut rig.connect_as(BOB, &[]), &top)).len(), 1);
}

#[test]
fn a_user_gates_only_what_they_could_replace_as_root() {
    if lacks_root() {
        return;
    }
    let rig = Rig::new();
    let [open, shut, sticky] = [("open/", 0o777), ("shut/", 0o755), ("sticky/", 0o1777)]
        .map(|(name, mode)| rig.make(name, mode));
    let [in_open, in_shut, theirs, own, stuck] =
        ["open/a", "shut/a", "sticky/theirs", "sticky/own", "open/b"]
            .map(|name| rig.make(name, 0o666));
    chown(rig.path("sticky/own"), Some(ANN), None).unwrap();
    let triples = [
        [&in_open, &open, &sticky],
        [&own, &sticky, &open],
        [&in_shut, &shut, &open],
        [&theirs, &sticky, &open],
        [&stuck, &open, &shut],
        [&sticky, &open, &open],
    ];

    let answers = rig.connect_as(ANN, &[]).gate(&triples.map(|it| it.map(AsFd::as_fd))).unwrap();
    let refusals: Vec<_> = answers.into_iter().map(Result::err).collect();
    assert_eq!(refusals[..2], [None; 2]);
    assert_eq!(refusals[2..], [Some(Reason::Denied); 4]);
    assert_eq!(rig.kernel().state().gated, [inode(&in_open), inode(&own)].into());
}
