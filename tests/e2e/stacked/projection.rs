//! Trees that a provider fills. `provider.py` is the one under most of these.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt};

use forkfs_mount::{Entry, Item, Mount, Provider, Settings};
use nix::libc;

use super::{View, errno, eventually};

pub const PROVIDER: [&str; 2] = ["--provider", "exec python3 provider.py"];

fn big() -> String {
    "0123456789".repeat(30_000)
}

fn unmounted(files: &[(&str, &str)]) -> View {
    let v = View::unmounted(&[]);
    v.p.write("../provider.py", include_str!("provider.py"));
    files.iter().for_each(|(path, content)| v.p.write(format!("../source/{path}"), content));
    v
}

pub fn projected(files: &[(&str, &str)]) -> View {
    unmounted(files).mounted(&PROVIDER)
}

/// The requests that start with `op`, without it.
pub fn requests(v: &View, op: &str) -> Vec<String> {
    v.p.read("../requests")
        .lines()
        .filter_map(|line| Some(line.strip_prefix(op)?.trim().into()))
        .collect()
}

#[test]
fn file_goes_from_placeholder_to_hydrated_to_full() {
    needs!(Fuse, Program("python3"));
    let v = unmounted(&[
        ("d/a", &big()),
        ("d/tool", "#!/bin/sh\necho ran"),
        ("d/fixed", "ro"),
        ("e/b", ""),
    ]);
    v.p.program("sh")
        .args(["-c", "cd ../source/d; chmod 755 tool; chmod 444 fixed; ln -s a link"])
        .ok();
    let v = v.mounted(&PROVIDER);
    assert_eq!(v.states("d e"), "placeholder placeholder");
    assert_eq!(
        v.sh("stat -c '%s %a' d/a d/tool d/fixed; readlink d/link"),
        "300000 644\n18 755\n2 444\na\n"
    );
    assert_eq!(v.states("d d/a e"), "full placeholder placeholder");
    assert!(requests(&v, "read").is_empty() && v.p.stat("d/a").blocks() <= 8);

    let stamp = || (v.p.stat(v.path("d/a")).ino(), v.p.mtime(v.path("d/a")));
    let before = stamp();
    assert!(v.read("d/link") == big() && v.read("d/a") == big());
    assert_eq!(v.sh("d/tool; cat d/fixed; stat -c %a d/fixed"), "ran\nro444\n");
    assert_eq!(
        (v.states("d/a"), stamp(), requests(&v, "read").len()),
        ("hydrated".into(), before, 3)
    );
    assert_eq!(rustix::fs::listxattr(v.path("d/a"), &mut [0_u8; 99]), Ok(0));

    v.sh("printf x >>d/a");
    assert!(v.states("d/a") == "full" && v.p.read("d/a") == big() + "x");
}

#[test]
fn deleted_file_stays_deleted_and_a_renamed_placeholder_keeps_its_content() {
    needs!(Fuse, Program("python3"));
    let mut v = projected(&[
        ("gone", "1"),
        ("a", "2"),
        ("d/e/b", "3"),
        ("kept/c", "4"),
        ("last/emptied", "5"),
    ]);
    v.sh("rm gone; mv a z; mv d y; mkdir empty");
    assert_eq!(errno(fs::remove_dir(v.path("kept"))), libc::ENOTEMPTY);
    assert!(
        [libc::ENOTEMPTY, libc::EEXIST].contains(&errno(fs::rename(v.path("empty"), v.path("y"))))
    );
    v.write("last/emptied", "");
    v.kill();
    v = v.mounted(&PROVIDER);
    assert_eq!(v.sh("grep -r . | sort"), "kept/c:4\ny/e/b:3\nz:2\n");
}

#[test]
fn failing_provider_gives_an_error_for_that_path_and_never_zeros() {
    needs!(Fuse, Program("python3"));
    let content = big();
    let v = unmounted(&["dies", "lies", "fails", "hangs", "fine"].map(|name| (name, &*content)));
    let v = v.mounted(&[PROVIDER[0], PROVIDER[1], "--provider-timeout", "3s"]);
    v.p.write("../trouble", "");
    for name in ["dies", "lies", "fails", "hangs"] {
        assert_eq!(v.refusal(name), libc::EIO);
        assert_eq!(errno(File::options().append(true).open(v.path(name))), libc::EIO);
        assert_eq!(v.states(name), "placeholder");
        assert!(v.log().contains(name));
    }
    assert!(v.read("fine") == content);
    fs::remove_file(v.p.outside("trouble")).unwrap();
    assert!(["dies", "lies", "fails", "hangs"].iter().all(|name| v.read(name) == content));
}

#[test]
fn hanging_requests_hold_up_no_other_path() {
    needs!(Fuse, Program("python3"));
    let paths: Vec<_> = (0..20).map(|number| format!("{number}/hangs")).collect();
    let files = paths.iter().map(|path| (&**path, "slow")).chain([("fine", "quick")]);
    let v = projected(&files.collect::<Vec<_>>());
    v.p.write("../trouble", "");
    std::thread::scope(|scope| {
        let readers: Vec<_> = paths.iter().map(|path| scope.spawn(|| v.read(path))).collect();
        eventually(|| requests(&v, "read").len() == paths.len());
        assert_eq!(v.sh("cat fine; echo new >other; cat other"), "quicknew\n");
        fs::remove_file(v.p.outside("trouble")).unwrap();
        assert!(readers.into_iter().all(|reader| reader.join().unwrap() == "slow"));
    });
}

#[test]
fn bad_names_are_left_out_and_their_siblings_work() {
    needs!(Fuse, Program("python3"));
    let v = projected(&[("odd/fine", "yes")]);
    assert_eq!(v.sh("cat odd/fine; ls -Ab . odd"), "yes.:\nodd\n\nodd:\nfine\n\\377\n");
    assert!(!v.p.path("escaped").exists() && !v.p.path("odd/.forkfs").exists());
    assert!(v.log().contains("escaped") && v.log().contains("sizeless"));
}

#[test]
fn provider_is_told_of_changes_and_can_refuse_some() {
    needs!(Fuse, Program("python3"));
    let v = projected(&[("precious", "1"), ("d/a", "2")]);
    assert_eq!(errno(fs::remove_file(v.path("precious"))), libc::EPERM);
    assert_eq!(errno(fs::rename(v.path("precious"), v.path("b"))), libc::EPERM);
    assert_eq!(errno(fs::rename(v.path("d/a"), v.path("precious"))), libc::EPERM);
    v.sh("echo x >>d/a");
    eventually(|| requests(&v, "notify") == ["modify d/a"]);
    v.sh("mkdir e; mv d/a e/b; rm e/b");
    assert_eq!(requests(&v, "notify"), ["modify d/a", "create e", "rename d/a e/b", "delete e/b"]);
    assert_eq!(v.read("precious"), "1");
}

#[test]
fn without_its_provider_all_but_placeholders_works() {
    needs!(Fuse, Program("python3"));
    let mut v = projected(&[("read", "1"), ("unread", "2"), ("emptied", "3"), ("d/a", "4")]);
    v.read("read");
    v.unmount();
    v.p.forkfs("fork unread try").exits(1).says("is a placeholder");
    v.p.forkfs("fork . try").exits(1).says("is a placeholder");
    v = v.mounted(&[]);
    assert_eq!([v.refusal("unread"), v.refusal("d/a")], [libc::EIO; 2]);
    assert_eq!(v.sh("printf x >emptied; printf y >new; cat read emptied new"), "1xy");
    v.forkfs("fork unread try").exits(1).says("could not fill it");
}

#[test]
fn forks_and_versions_have_content_and_not_zeros() {
    needs!(Fuse, Program("python3"));
    let v = projected(&[
        ("a", "one"),
        ("d/e/b", "two"),
        ("d/c", "three"),
        ("gone", "four"),
        ("saved", "five"),
    ]);
    v.forkfs("dirmaxv -s 5 .").ok();
    assert_eq!(v.sh("rm gone; echo >saved; cat gone#0 saved#0"), "fourfive");
    assert_eq!(v.p.read(v.p.fork("a", "file")), "one");
    let tree = v.p.fork(v.path("d"), "tree");
    assert_eq!([v.p.read(tree.join("e/b")), v.p.read(tree.join("c"))], ["two", "three"]);
    v.p.write(tree.join("c"), "edited");
    assert_eq!(crate::project::items(&v.forkfs("commit tree").json(0)["committed"]).len(), 1);
    assert_eq!((v.read("d/c"), v.states("d/c d/e/b")), ("edited".into(), "full hydrated".into()));
}

#[test]
fn hydration_finishes_its_own_work_and_never_overwrites_a_write() {
    needs!(Fuse, Program("python3"));
    let content = big();
    let mut v =
        projected(&[("hangs", &content), ("same", "1234"), ("shorter", "1234"), ("open", "1234")]);
    v.p.write("../trouble", "");
    let reader = v.shell("cat hangs").spawn();
    eventually(|| v.p.path("hangs").metadata().is_ok_and(|it| it.blocks() > 8));
    v.kill();
    assert!(reader.wait().stdout.is_empty());
    fs::remove_file(v.p.outside("trouble")).unwrap();

    v.p.write("same", "mine");
    v.p.write("shorter", "me");
    let writer = File::options().write(true).open(v.p.path("open")).unwrap();
    v = v.mounted(&PROVIDER);
    assert!(v.states("hangs") == "placeholder" && v.read("hangs") == content);
    assert_eq!(
        [v.read("same"), v.read("shorter"), v.states("same shorter")],
        ["mine", "me", "full full"]
    );
    assert_eq!(v.refusal("open"), libc::EIO);
    drop(writer);
}

#[test]
fn threads_that_open_write_and_rename_one_placeholder_lose_nothing() {
    needs!(Fuse, Program("python3"));
    let content = big();
    let names: Vec<_> = (0..6).map(|round| round.to_string()).collect();
    let v = projected(&names.iter().map(|name| (&**name, &*content)).collect::<Vec<_>>());
    for name in &names {
        if name == "3" {
            v.forkfs("dirmaxv -s 3 .").ok();
        }
        let (paths, start) =
            ([v.path(name), v.path(format!("{name}.moved"))], std::sync::Barrier::new(13));
        let open = |writes| {
            start.wait();
            let opened = paths
                .iter()
                .cycle()
                .map(|path| File::options().read(true).write(writes).open(path));
            let mut found = opened
                .filter(|it| !it.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::NotFound));
            found.next().unwrap().unwrap()
        };
        std::thread::scope(|scope| {
            for index in 0..6 {
                scope.spawn(move || open(true).write_all_at(b"x", index).unwrap());
                scope.spawn(|| {
                    assert!(io::read_to_string(open(false)).unwrap()[6..] == content[6..])
                });
            }
            start.wait();
            fs::rename(&paths[0], &paths[1]).unwrap();
        });
        assert!(v.p.read(&paths[1]) == format!("xxxxxx{}", &content[6..]));
    }
    assert_eq!(requests(&v, "read").len(), names.len());
}

#[test]
fn filling_does_not_look_like_a_change() {
    needs!(Fuse, Program("python3"));
    let v = projected(&[("d/e/a", "one"), ("d/b", "two")]);
    let look = || v.sh("stat -c '%s %z' d/b");
    v.sh("tar cf ../home/a.tar d/e");
    let before = look();
    assert_eq!((v.read("d/b"), v.states("d/b"), look()), ("two".into(), "hydrated".into(), before));
}

#[test]
fn as_root_mark_that_another_user_forged_fetches_nothing() {
    needs!(Fuse, Root, Program("python3"));
    let v = projected(&[("secret", "hidden")]);
    v.sh("touch forged; truncate -s 6 forged");
    v.forkfs("dirmaxv -s 5 .").ok();
    let mut mark = [0; 99];
    let length = rustix::fs::getxattr(v.p.path("secret"), "user.forkfs.state", &mut mark).unwrap();
    v.p.give_away("forged");
    rustix::fs::setxattr(
        v.p.path("forged"),
        "user.forkfs.state",
        &mark[..length],
        rustix::fs::XattrFlags::empty(),
    )
    .unwrap();
    assert_eq!([v.refusal("forged"), v.refusal("forged#0")], [libc::EIO; 2]);
}

#[test]
fn mark_on_what_others_can_write_to_fetches_nothing() {
    needs!(Fuse, Program("python3"));
    let v = projected(&[("secret", "hidden"), ("closed/a", "hidden")]);
    v.sh("truncate -s 6 file; mkdir dir; chmod 777 . file dir");
    let copy_mark = |from: &str, to: &str| {
        let (mut mark, name) = ([0; 99], "user.forkfs.state");
        let length = rustix::fs::getxattr(v.p.path(from), name, &mut mark).unwrap();
        let flags = rustix::fs::XattrFlags::empty();
        rustix::fs::setxattr(v.p.path(to), name, &mark[..length], flags).unwrap();
    };
    for (from, to) in [("secret", "file"), ("closed", "dir"), ("closed", ".")] {
        copy_mark(from, to);
    }
    v.shell("cat file; ls dir; touch new").run();
    assert_eq!(v.p.read("file"), "\0".repeat(6));
    assert!(!v.p.path("dir/a").exists() && !v.p.path("a").exists());
}

#[test]
fn directory_that_has_files_is_not_projected_into() {
    needs!(Fuse, Program("python3"));
    let v = unmounted(&[("a", "theirs")]);
    v.p.write("a", "mine");
    v.mount(&PROVIDER).exits(2).says("has files already");
    assert_eq!(v.mounted(&[]).read("a"), "mine");
}

#[test]
fn example_provider_shows_an_archive() {
    needs!(Fuse, Program("python3"));
    let v = unmounted(&[("d/a", "packed")]);
    v.p.write("../archive.py", include_str!("../../../examples/provider/archive.py"));
    v.p.program("python3").args(["-m", "zipfile", "-c", "../a.zip", "../source"]).ok();
    assert_eq!(
        v.mounted(&["--provider", "python3 archive.py a.zip"]).sh("grep -r ."),
        "source/d/a:packed\n"
    );
}

/// Each file is listed with three bytes, and holds its name.
struct Names;

impl Provider for Names {
    fn list(&self, _: Item) -> io::Result<Vec<Entry>> {
        Ok(["ab", "abc", "abcd"].map(|name| Entry::file(name, name, 3)).into())
    }

    fn read(&self, file: Item, content: &mut dyn Write) -> io::Result<()> {
        file.id.chunks(1).for_each(|byte| drop(content.write_all(byte)));
        Ok(())
    }
}

#[test]
fn provider_in_rust_is_held_to_its_sizes() {
    needs!(Fuse);
    let v = View::unmounted(&[]);
    let mut mount = Mount::prepare(Settings::new(v.p.root(), v.path(""))).unwrap();
    mount.project(Names).unwrap();
    let running = mount.start().unwrap();
    let read = |name| v.p.program("cat").arg(v.path(name)).run();
    assert_eq!(read("abc").exits(0).text(), "abc");
    read("ab").exits(1).says("Input/output error");
    read("abcd").exits(1).says("Input/output error");
    running.stopper().stop();
    running.wait().unwrap();
}
