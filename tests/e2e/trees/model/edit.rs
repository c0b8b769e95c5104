//! Random edits, among so few names that the two sides often meet.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use nix::sys::stat::Mode;

use crate::trees::listing::{Listing, Node, listing};

/// Neither is what a usual umask gives, which a commit would take for an editor's accident.
const FILE_MODES: [u32; 2] = [0o606, 0o706];
const MAX_DEPTH: usize = 3;

/// Makes one edit under `root`, and says what it was. `serial` makes its content unique.
pub fn edit(rng: &mut Rng, root: &Path, serial: usize) -> String {
    let tree = listing(root);
    let (path, content) = (place(rng, &tree), format!("{serial:04}"));
    let at = root.join(&path);
    let what = match (tree.get(&path), rng.u8(..10)) {
        (Some(Node::File { .. }), 0..3) => {
            fs::write(at, content).unwrap();
            "write"
        }
        (Some(Node::File { mode, .. }), 3) => {
            create(&root.join("saving"), &content, *mode);
            fs::rename(root.join("saving"), at).unwrap();
            "save by rename"
        }
        (Some(Node::File { mode, .. }), 4) => {
            fs::set_permissions(at, Permissions::from_mode(mode ^ 0o100)).unwrap();
            "chmod"
        }
        (Some(_), 5 | 6) => {
            let target = place(rng, &tree);
            if !target.starts_with(&path) && !path.starts_with(&target) {
                remove(&root.join(&target));
                fs::rename(at, root.join(&target)).unwrap();
                return format!("move {path:?} to {target:?}");
            }
            "leave"
        }
        (Some(_), 7) => {
            remove(&at);
            "remove"
        }
        (Some(Node::Directory { .. }), 0..5) => "leave",
        _ => replace(rng, &at, &content),
    };
    format!("{what} {path:?}")
}

/// A name in one of the tree's directories.
fn place(rng: &mut Rng, tree: &Listing) -> PathBuf {
    let has_room = |path: &Path| path.iter().count() < MAX_DEPTH;
    let directories = tree.iter().filter(|(path, node)| node.is_directory() && has_room(path));
    let mut parents: Vec<_> = directories.map(|(path, _)| path.as_path()).collect();
    parents.push(Path::new(""));
    rng.choice(parents).unwrap().join(rng.choice(["a", "b", "c", "d"]).unwrap())
}

fn replace(rng: &mut Rng, at: &Path, content: &str) -> &'static str {
    remove(at);
    match rng.u8(..10) {
        0..4 => {
            create(at, content, rng.choice(FILE_MODES).unwrap());
            "make file"
        }
        4..8 => {
            fs::create_dir(at).unwrap();
            "make directory"
        }
        8 => {
            symlink(content, at).unwrap();
            "make symlink"
        }
        _ => {
            nix::unistd::mkfifo(at, Mode::S_IRUSR | Mode::S_IWUSR).unwrap();
            "make FIFO"
        }
    }
}

fn create(at: &Path, content: &str, mode: u32) {
    fs::write(at, content).unwrap();
    fs::set_permissions(at, Permissions::from_mode(mode)).unwrap();
}

fn remove(at: &Path) {
    match fs::symlink_metadata(at) {
        Ok(stat) if stat.is_dir() => fs::remove_dir_all(at).unwrap(),
        Ok(_) => fs::remove_file(at).unwrap(),
        Err(_) => (),
    }
}
