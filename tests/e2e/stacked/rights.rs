//! Other users of root's mount.

use super::View;
use super::versions::IOCTL;
use crate::invocation::Invocation;
use crate::project::STRANGER;

const GROUP: u32 = 777;

fn shared() -> View {
    let v = View::versioned(9, &[]);
    v.p.chmod("..", 0o755);
    v.sh(&format!("chmod 755 .; mkdir -m 1777 open; mkdir -m 2770 team; chgrp {GROUP} team; mkdir -m 700 closed"));
    v
}

fn stranger(v: &View, script: &str) -> Invocation {
    v.shell(script).by_stranger(&[GROUP])
}

#[test]
fn as_root_others_have_their_own_rights_and_no_more() {
    needs!(Fuse, Root, Program("setfacl"));
    let v = shared();
    v.sh(&format!(
        "echo >closed/a; echo >open/roots; echo >secret; echo >denied; echo >granted; chmod 600 secret granted
        setfacl -m u:{STRANGER}:- denied; setfacl -m u:{STRANGER}:r granted"
    ));
    let forbidden = ["cat closed/a", "cat secret", "cat denied", "echo >new", "echo >open/roots"];
    for script in
        forbidden.into_iter().chain(["rm -f open/roots", "chmod 777 secret", "ln secret open/l"])
    {
        assert!(!stranger(&v, script).run().status.success(), "{script}");
    }
    stranger(&v, "cat granted; touch open/a team/a; mkdir team/d; ln -s a open/s").ok();
    let owners = v.sh("cd ../project; stat -c %u:%g open/a open/s team/a team/d");
    assert_eq!(
        owners,
        format!("{STRANGER}:{STRANGER}\n").repeat(2) + &format!("{STRANGER}:{GROUP}\n").repeat(2)
    );
}

#[test]
fn as_root_write_by_another_clears_set_id_bits() {
    needs!(Fuse, Root);
    let v = shared();
    for script in ["echo >>tool", "echo >tool", "truncate -s 9 tool", "fallocate -l 99 tool"] {
        v.sh("echo x >tool; chmod 6777 tool");
        stranger(&v, script).ok();
        assert_eq!(
            v.p.stat("tool").permissions(),
            std::os::unix::fs::PermissionsExt::from_mode(0o100_777),
            "{script}"
        );
    }
}

#[test]
fn as_root_others_see_only_their_own_versions() {
    needs!(Fuse, Root);
    let v = shared();
    v.sh("mkdir -m 700 open/d; echo secret >open/d/a; rm -r open/d");
    stranger(&v, "mkdir open/d; cat open/d/a#0").exits(1).says("No such file");
    stranger(&v, "rm open/d/a#0").exits(1).says("No such file");
    assert_eq!(stranger(&v, "cd open; echo 1 >own; echo 2 >own; cat own#0").ok().text(), "1\n");
    assert_eq!(v.read("open/d/a#0"), "secret\n");
    v.p.forkfs_locally("versions open/own")
        .current_dir(v.path(""))
        .by_stranger(&[])
        .exits(1)
        .says("belongs to root");
}

#[test]
fn as_root_setting_the_limit_takes_the_right_to_write() {
    needs!(Fuse, Root, Program("python3"));
    let v = shared();
    let set = |dir| {
        v.p.program("python3")
            .args(["-c", IOCTL, dir, "2"])
            .current_dir(v.path(""))
            .by_stranger(&[GROUP])
    };
    set(".").exits(1).says("Permission denied");
    assert_eq!(set("team").ok().text(), "2\n");
}

#[test]
fn as_root_others_are_not_told_of_a_limit_that_the_mount_would_ignore() {
    needs!(Fuse, Root);
    let v = shared();
    let set = v.p.forkfs_locally("dirmaxv -s 3 .").current_dir(v.path("open"));
    set.by_stranger(&[]).exits(1).says("run dirmaxv as root");
    assert!(!v.p.path("open/.forkfs").exists());
}

/// Sets the limit of `dir` by the ioctl, as the stranger.
fn set_limit(v: &View, dir: &str, limit: u32) -> Invocation {
    let python = v.p.program("python3").args(["-c", IOCTL, dir, &limit.to_string()]);
    python.current_dir(v.path("")).by_stranger(&[GROUP])
}

#[test]
fn as_root_names_that_others_make_do_not_turn_a_shared_directory_into_a_store() {
    needs!(Fuse, Root);
    let v = shared();
    v.p.write("../roots", "kept\n");
    let script = "cd open; : >locks; : >registry.db; mkdir forks; ln -s ../../roots .gitignore
        echo 1 >forks/f; echo 2 >forks/f; cat forks/f#0";
    assert_eq!(stranger(&v, script).ok().text(), "1\n");
    assert_eq!((v.sh("stat -c %a open"), v.p.read("../roots")), ("1777\n".into(), "kept\n".into()));
}

#[test]
fn as_root_what_others_do_to_a_shared_directory_below_stops_no_version_in_it() {
    needs!(Fuse, Root);
    let v = shared();
    v.sh("mkdir -m 700 team/roots team/other; echo 0 >team/roots/f; : >team/other/file");
    v.p.forkfs("dirmaxv -s 0 . --store ../second").ok();
    v.p.program("mv").args(["team/other", "team/.forkfs"]).by_stranger(&[GROUP]).ok();
    let second = v.p.outside("second");
    let forged: [(&str, &[u8]); 3] = [
        ("user.forkfs.store", second.as_os_str().as_encoded_bytes()),
        ("user.forkfs.state", &[0; 17]),
        ("user.forkfs.state", b"damaged"),
    ];
    for (number, (name, value)) in forged.into_iter().enumerate() {
        rustix::fs::setxattr(v.p.path("team"), name, value, rustix::fs::XattrFlags::empty())
            .unwrap();
        v.sh(&format!("echo {} >team/roots/f; mkdir team/{number}", number + 1));
        assert_eq!(v.read(&format!("team/roots/f#{number}")), format!("{number}\n"));
    }
    assert_eq!(v.p.files_under("team/.forkfs").len(), 1);
}

#[test]
fn as_root_one_users_versions_do_not_push_out_anothers() {
    needs!(Fuse, Root);
    let v = shared();
    v.forkfs("dirmaxv -s 3 .").ok();
    v.sh("echo roots >open/f; rm open/f");
    stranger(&v, "for it in 1 2 3 4 5; do echo $it >open/f; done").ok();
    assert_eq!(v.versions("open/f"), ["roots\n", "3\n", "4\n", "5\n"]);
    v.p.write(".forkfs/config.toml", "undo_window = 0");
    v.forkfs("gc").ok();
    assert_eq!(v.versions("open/f"), ["roots\n", "3\n", "4\n", "5\n"]);
}

#[test]
fn as_root_nobody_lowers_the_limit_over_another_users_files_or_versions() {
    needs!(Fuse, Root, Program("python3"));
    let v = shared();
    for limit in [0, 20] {
        set_limit(&v, "open", limit).exits(1).says("not permitted");
    }
    v.sh("mkdir -m 700 team/roots");
    set_limit(&v, "team", 1).exits(1).says("not permitted");
    set_limit(&v, "team", 20).ok();

    v.sh("mkdir open/was; echo roots >open/was/f; rm -r open/was");
    stranger(&v, "mkdir open/was open/own; : >open/own/f").ok();
    set_limit(&v, "open/was", 0).exits(1).says("not permitted");
    assert_eq!(set_limit(&v, "open/own", 0).ok().text(), "0\n");
}

#[test]
fn as_root_nobody_moves_another_users_files_under_a_lower_limit() {
    needs!(Fuse, Root, Program("python3"));
    let v = shared();
    stranger(&v, "mkdir team/none team/own team/mixed").ok();
    v.sh("mkdir -m 700 team/mixed/roots");
    set_limit(&v, "team/none", 0).ok();
    let rename = |name| {
        stranger(
            &v,
            &format!("python3 -c 'import os; os.rename(\"team/{name}\", \"team/none/{name}\")'"),
        )
    };
    rename("mixed").exits(1).says("cross-device");
    rename("own").ok();

    v.sh("mkdir team/was; echo roots >team/was/f; rm -r team/was");
    let take_name = "python3 -c 'import os; os.rename(\"team/none\", \"team/was\")'";
    stranger(&v, take_name).exits(1).says("cross-device");
}

#[test]
fn as_root_lowered_limit_does_not_wait_for_the_next_user_of_a_name() {
    needs!(Fuse, Root, Program("python3"));
    let v = shared();
    stranger(&v, "mkdir -p open/build/out").ok();
    set_limit(&v, "open/build/out", 0).ok();
    stranger(&v, "rm -r open/build").ok();
    assert_eq!(v.sh("mkdir -p open/build/out; cd open/build/out; echo 1 >f; rm f; cat f#0"), "1\n");
}

#[test]
fn log_of_a_mount_is_written_through_no_link() {
    needs!(Fuse);
    let mut v = View::of(&[("kept", "kept\n")]);
    v.unmount();
    for link in ["ln", "ln -s"] {
        let script = format!("for it in .forkfs/mounts/*; do {link} -f $PWD/kept $it; done");
        v.p.program("sh").args(["-euc", &script]).ok();
        v.mount(&[]).exits(1).says(".log");
    }
    assert_eq!(v.p.read("kept"), "kept\n");
}
