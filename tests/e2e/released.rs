//! What a release stored opens, whole, in every later one. `tests/fixtures/make` wrote the images.

use std::fs;

use crate::mounts::Mount;
use crate::project::{Project, binary, items};

const IMAGES: [&[u8]; 2] = [
    include_bytes!("../fixtures/0.1.0-ext4.img.xz"),
    include_bytes!("../fixtures/0.1.0-btrfs.img.xz"),
];

fn check_files(p: &Project) {
    let at = |path: &str| p.path("disk/project").join(path);
    let forkfs = |arguments| p.forkfs_locally(arguments).current_dir(at(""));
    let read = |paths: &[&str]| paths.iter().map(|path| p.read(at(path))).collect::<Vec<_>>();

    assert_eq!(read(&["a.conf", "b.conf"]), ["new", "old"]);
    forkfs("recover").ok();
    assert_eq!(read(&["a.conf", "b.conf"]), ["old", "old"]);
    forkfs("check").ok();

    forkfs("undo").ok();
    assert_eq!(p.versions(at("history")), ["old", "committed", "old"]);
    assert_eq!(p.versions(at("notes/a")), ["0", "1"]);
    assert_eq!(forkfs("dirmaxv notes").ok().text(), "5\n");
    let states = forkfs("state projected/read projected/unread").json(0);
    assert_eq!(
        [0, 1].map(|index| states["paths"][index]["state"].clone()),
        ["hydrated", "placeholder"]
    );

    forkfs("commit draft").ok();
    forkfs("commit torn").ok();
    assert_eq!(read(&["file", "a.conf", "b.conf"]), ["new"; 3]);

    let path =
        format!("{}:{}", binary().parent().unwrap().display(), std::env::var("PATH").unwrap());
    let url = format!("forkfs::{}", at("site").display());
    let refs = p.program("git").args(["ls-remote", &url, "main"]).env("PATH", path).ok().text();
    assert_eq!(refs.split('\t').next(), p.read("disk/head").lines().next());
    forkfs("gc").ok();
    forkfs("check").ok();
}

fn check_tree(p: &Project) {
    let at = |path: &str| p.path("disk/tree").join(path);
    let forkfs = |arguments| p.forkfs_locally(arguments).current_dir(at(""));

    forkfs("check").ok();
    let listed = forkfs("list").json(0);
    let mut names: Vec<_> =
        items(&listed["forks"]).iter().map(|it| it["name"].as_str().unwrap()).collect();
    names.sort_unstable();
    assert_eq!(names, ["child", "frozen", "instant", "plain"]);
    assert_eq!(forkfs("diff instant --name-status").ok().text(), "A\tadded\nD\tkept\n");
    for step in ["commit child", "commit plain", "commit instant", "gc", "check"] {
        forkfs(step).ok();
    }
    assert_eq!([p.read(at("edited")), p.read(at("added"))], ["new"; 2]);
    assert!(at("link").is_symlink() && !at("d").exists() && !at("kept").exists());
}

#[test]
fn as_root_stores_of_each_release_open_whole() {
    needs!(Mounts, Program("xz"), Program("git"));
    for image in IMAGES {
        let p = Project::new();
        fs::write(p.path("image.xz"), image).unwrap();
        p.program("xz").args(["--decompress", "image.xz"]).ok();
        let _disk = Mount::new(&p, "-o loop image", "disk");
        check_files(&p);
        check_tree(&p);
        p.unmount_forks();
    }
}
