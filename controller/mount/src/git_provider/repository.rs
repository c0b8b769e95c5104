//! What is asked of the `git` command: where a repository's objects are, what a revision means, and
//! fetching, which needs the user's transports and credentials.

use std::ffi::{OsStr, OsString};
use std::io::{self, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use gix_hash::ObjectId;

use crate::error::{Error, ErrorKind};

/// The second is for hooks that the config sets. Only refs are written here.
const NO_HOOKS: [&str; 2] =
    ["core.hooksPath=/dev/null", "hook.reference-transaction.enabled=false"];

pub struct Repository {
    /// As the user named it. A work tree has a HEAD of its own.
    path: PathBuf,
    /// The directory with its objects and refs.
    pub common: PathBuf,
    pub hash: gix_hash::Kind,
    /// The remote that has what a partial clone lacks.
    pub promisor: Option<String>,
}

pub fn git(dir: &Path) -> Command {
    let mut git = Command::new("git");
    for variable in forkfs_proto::git::REPOSITORY_VARIABLES {
        git.env_remove(variable);
    }
    git.args(NO_HOOKS.iter().flat_map(|setting| ["-c", setting]));
    git.arg("-C").arg(dir).env("GIT_TERMINAL_PROMPT", "0").stdin(Stdio::null());
    git
}

/// What it printed, without the last line's end.
pub fn run(command: &mut Command) -> io::Result<Vec<u8>> {
    let output = command
        .output()
        .map_err(|cause| io::Error::new(cause.kind(), format!("cannot run git: {cause}")))?;
    checked(output)
}

fn checked(mut output: std::process::Output) -> io::Result<Vec<u8>> {
    if !output.status.success() {
        return Err(io::Error::other(String::from_utf8_lossy(&output.stderr).trim().to_owned()));
    }
    output.stdout.pop_if(|last| *last == b'\n');
    Ok(output.stdout)
}

impl Repository {
    pub fn open(given: &Path) -> Result<Self, Error> {
        let refuse = |cause: io::Error| {
            Error::about(
                ErrorKind::NotFound,
                given,
                format!("is no repository that git can use: {cause}"),
            )
            .hint("name a local clone, bare or not; make one with `git clone --filter=blob:none`")
        };
        let path = given.canonicalize().map_err(refuse)?;
        let asked = run(git(&path).args(["rev-parse", "--show-object-format", "--git-common-dir"]))
            .map_err(refuse)?;
        let (format, common) =
            asked.split_at(asked.iter().position(|&byte| byte == b'\n').map_or(0, |end| end + 1));
        let hash =
            if format == b"sha256\n" { gix_hash::Kind::Sha256 } else { gix_hash::Kind::Sha1 };
        let common =
            path.join(OsString::from_vec(common.to_vec())).canonicalize().map_err(refuse)?;
        Ok(Self { promisor: promisor_of(&path), path, common, hash })
    }

    /// The commit, and the branch if that is what `revision` names.
    pub fn resolve(&self, revision: &OsStr) -> Result<(ObjectId, Option<Vec<u8>>), Error> {
        let parse = |flags: &[&str], name: &OsStr| {
            let mut command = git(&self.path);
            run(command
                .args(["rev-parse", "--verify", "--quiet"])
                .args(flags)
                .arg("--end-of-options")
                .arg(name))
            .ok()
        };
        let commit = parse(&[], &[revision, "^{commit}".as_ref()].join("".as_ref()));
        let commit = commit.and_then(|hex| ObjectId::from_hex(&hex).ok()).ok_or_else(|| {
            Error::about(ErrorKind::NotFound, &self.path, format!("has no commit {revision:?}"))
                .hint("name a branch, a tag or a commit with --rev")
        })?;
        let branch = parse(&["--symbolic-full-name"], revision);
        Ok((commit, branch.filter(|name| name.starts_with(b"refs/heads/"))))
    }

    /// Fetches `objects` in one request, as git does for itself.
    pub fn fetch(&self, remote: &str, objects: &[ObjectId]) -> io::Result<()> {
        let mut command = git(&self.path);
        command.args(["-c", "fetch.negotiationAlgorithm=noop", "-c", "maintenance.auto=false"]);
        command.args([
            "fetch",
            "--quiet",
            "--no-tags",
            "--no-write-fetch-head",
            "--recurse-submodules=no",
        ]);
        command.args(["--filter=blob:none", "--stdin", "--end-of-options", remote]);
        feed(
            &mut command,
            objects.iter().map(|id| format!("{id}\n")).collect::<String>().as_bytes(),
        )
    }

    /// What a query of its own prints.
    pub fn ask(&self, arguments: &[&str]) -> io::Result<Vec<u8>> {
        run(git(&self.path).args(arguments))
    }
}

/// Runs a command that reads all of `input` before it says much.
pub fn feed(command: &mut Command, input: &[u8]) -> io::Result<()> {
    let mut child =
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn()?;
    let sent = child.stdin.take().map_or(Ok(()), |mut pipe| pipe.write_all(input));
    checked(child.wait_with_output()?).and(sent)
}

fn promisor_of(path: &Path) -> Option<String> {
    let keys = r"^(remote\..*\.promisor|extensions\.partialclone)$";
    let found =
        String::from_utf8(run(git(path).args(["config", "--get-regexp", keys])).ok()?).ok()?;
    let remote = found.lines().find_map(|line| {
        let named = || line.strip_prefix("remote.")?.strip_suffix(".promisor true");
        line.strip_prefix("extensions.partialclone ").or_else(named)
    });
    remote.map(Into::into)
}
