//! `mount` and `unmount`. A mount is served by `forkfs-mount`, so that no other command carries its weight.

use std::ffi::{OsStr, OsString};
use std::io::{BufRead, BufReader};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use forkfs::mount::PROGRAM;
use forkfs_mount::ErrorKind;

use super::{Invocation, Outcome};
use crate::args::{Backend, Mount};
use crate::failure::{Failure, Kind};
use crate::launch::{sys, upkeep};
use crate::report::Report;

impl Invocation<'_> {
    pub(super) fn mount(&mut self, mount: &Mount) -> Outcome {
        crate::launch::view::refuse_inside(&[&mount.lower], self.global.store.as_deref())?;
        self.ready_volumes(&[&mount.lower])?;
        let program =
            std::env::current_exe().map_or(PROGRAM.into(), |own| own.with_file_name(PROGRAM));
        let not_run =
            |cause| Failure::io("run", &program, cause).hint("install forkfs-mount beside forkfs");
        let mut command = Command::new(&program);
        command.args(self.words_for(mount));
        if mount.foreground {
            self.progress.release_signals();
            return Err(not_run(sys::unblock_signals(&mut command).exec()));
        }
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
        sys::detach(sys::unblock_signals(&mut command), upkeep::descriptors().map_err(not_run)?, 0);
        let (mut child, mut verdict) = (command.spawn().map_err(not_run)?, String::new());
        child
            .stdout
            .take()
            .map(|out| BufReader::new(out).read_line(&mut verdict))
            .transpose()
            .map_err(not_run)?;
        match serde_json::from_str::<Option<forkfs_mount::Error>>(&verdict) {
            Ok(None) => Ok(Report::Shown(resolved(&mount.lower), resolved(&mount.mountpoint))),
            Ok(Some(error)) => Err(child.wait().map_or_else(not_run, |_| failure(error))),
            Err(_) => {
                let message = format!("{PROGRAM} ended with {}", child.wait().map_err(not_run)?);
                Err(Failure::new(Kind::Error, message).hint("see why with --foreground"))
            }
        }
    }

    fn words_for(&self, mount: &Mount) -> Vec<OsString> {
        let timeout =
            mount.provider_timeout.map(|time| OsString::from(format!("{}ms", time.as_millis())));
        let store = self.named_store();
        let valued = [
            ("--store=", store.as_deref().map(Path::as_os_str)),
            ("--git=", mount.git.as_deref().map(Path::as_os_str)),
            ("--rev=", mount.rev.as_deref()),
            ("--provider=", mount.provider.as_deref()),
            ("--provider-timeout=", timeout.as_deref()),
        ];
        let flags = [
            ("--foreground", mount.foreground),
            ("--backend=fuse", mount.backend == Backend::Fuse),
            ("--backend=kernel", mount.backend == Backend::Kernel),
            ("--show-versions", mount.show_versions),
            ("--no-sync", self.global.no_sync),
            ("--json", self.global.json),
            ("--quiet", self.global.quiet),
            ("--", true),
        ];
        let valued = valued
            .into_iter()
            .filter_map(|(flag, value)| Some([OsStr::new(flag), value?].join("".as_ref())));
        let flags = flags.into_iter().filter(|it| it.1).map(|it| it.0.into());
        valued.chain(flags).chain([&mount.lower, &mount.mountpoint].map(Into::into)).collect()
    }

    fn named_store(&self) -> Option<PathBuf> {
        let variable =
            || std::env::var_os("FORKFS_STORE").filter(|dir| !dir.is_empty()).map(Into::into);
        self.global.store.clone().or_else(variable)
    }

    pub(super) fn unmount(&mut self, point: &Path) -> Outcome {
        let lower = forkfs_mount::unmount(point, self.named_store().as_deref()).map_err(failure)?;
        Ok(Report::Unmounted(lower, resolved(point)))
    }
}

fn resolved(path: &Path) -> PathBuf {
    path.canonicalize().unwrap_or_else(|_| path.to_owned())
}

fn failure(error: forkfs_mount::Error) -> Failure {
    let kind = match error.kind {
        ErrorKind::NotFound => Kind::NotFound,
        ErrorKind::Usage => Kind::Usage,
        ErrorKind::Unsupported => Kind::Unsupported,
        ErrorKind::Busy => Kind::Busy,
        ErrorKind::Store => Kind::Store,
        _ => Kind::Error,
    };
    Failure { hint: error.hint, ..Failure::new(kind, error.message).at(&error.path) }
}
