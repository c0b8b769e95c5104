//! The servers. Each is a program of its own, so that no other command carries its weight.

use std::ffi::{OsStr, OsString};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use clap::ValueEnum;

use super::{Invocation, Outcome};
use crate::args::Service;
use crate::failure::{Failure, Kind};

impl Invocation<'_> {
    pub(super) fn mcp(&mut self, dir: &Path) -> Outcome {
        let service = self.global.service.to_possible_value();
        let service = service.map(|it| valued("--service=", it.get_name()));
        self.become_server("forkfs-mcp", service, None, dir)
    }

    pub(super) fn serve(
        &mut self,
        dir: &Path,
        listen: SocketAddr,
        token: Option<PathBuf>,
    ) -> Outcome {
        let flags = [
            ("--json", self.global.json),
            ("--quiet", self.global.quiet),
            ("--no-service", self.global.service == Service::Off),
        ];
        let flags = flags.into_iter().filter(|it| it.1).map(|it| it.0.into());
        let token = token.map(|file| valued("--token-file=", file));
        let flags = flags.chain(token).chain([valued("--listen=", listen.to_string())]);
        self.become_server("git-remote-forkfs", flags, Some("serve"), dir)
    }

    /// What can be refused beforehand is refused here, in the command's usual way.
    fn become_server(
        &mut self,
        name: &str,
        flags: impl IntoIterator<Item = OsString>,
        operand: Option<&str>,
        dir: &Path,
    ) -> Outcome {
        self.open(&[dir])?;
        let dir = directory(dir)?;
        let program = std::env::current_exe().map_or(name.into(), |own| own.with_file_name(name));
        let mut command = Command::new(&program);
        command.args(flags).args(self.global.no_sync.then_some("--no-sync"));
        command.args(self.global.store.as_ref().map(|store| valued("--store=", store)));
        // Recovery may have held them.
        self.progress.release_signals();
        let cause = command.arg("--").args(operand).arg(dir).exec();
        Err(Failure::io("run", &program, cause).hint(format!("install {name} beside forkfs")))
    }
}

fn valued(flag: &str, value: impl AsRef<OsStr>) -> OsString {
    [flag.as_ref(), value.as_ref()].join("".as_ref())
}

fn directory(path: &Path) -> Outcome<PathBuf> {
    if !path.is_dir() {
        let kind = if path.exists() { Kind::Usage } else { Kind::NotFound };
        let failure = Failure::new(kind, format!("{} is not a directory", path.display()));
        return Err(failure.at(path).hint("check the path"));
    }
    path.canonicalize().map_err(|cause| Failure::io("resolve", path, cause))
}
