//! Naming the processes that hold a file: by asking the service, or else by a [`scan`].

mod scan;

use std::os::fd::AsFd;
use std::path::Path;
use std::time::Duration;

use crate::error::Result;
use crate::holder::{Holder, named};
use crate::store::mounted;
use crate::store::normalize::PathNormalizer;
use crate::store::service::Service;
use crate::sys::fd::Fd;

/// The first question about a path makes the service go through every task.
const FIRST_ANSWER: Duration = Duration::from_secs(20);

pub fn find<P: AsRef<Path>>(service: &Service, paths: &[P]) -> Result<Vec<Holder>> {
    let mut holders = ask(service, paths).map_or_else(|| scan::holders(paths), Ok)?;
    // A mount holds files on behalf of others, whom only a scan finds. In the module, no process does.
    if holders.iter().any(|holder| holder.command == mounted::PROGRAM) || has_kernel_mount() {
        let mut clients = scan::holders_in_mounts(paths)?;
        let is_served = |it: &Holder| clients.iter().any(|client| client.path == it.path);
        holders.retain(|it| it.command != mounted::PROGRAM || !is_served(it));
        clients.retain(|client| {
            !holders.iter().any(|it| (it.pid, &it.path) == (client.pid, &client.path))
        });
        holders.extend(clients);
    }
    Ok(holders)
}

fn has_kernel_mount() -> bool {
    mounted::Mounted::all().is_ok_and(|all| all.iter().any(mounted::Mounted::is_in_kernel))
}

/// `None` unless it has the whole answer.
fn ask<P: AsRef<Path>>(service: &Service, paths: &[P]) -> Option<Vec<Holder>> {
    let (mut line, mut normalizer, mut all) =
        (service.line(), PathNormalizer::default(), Vec::new());
    // One that is stalled must not get the longer wait.
    line.ask(|service| service.status()).filter(|status| status.holders.available)?;
    for path in paths {
        let path = normalizer.followed(path.as_ref()).ok()?;
        let file = Fd::handle(&path).ok()?;
        let mut answers = line.ask(|service| {
            service.set_timeout(FIRST_ANSWER);
            service.holders(&[file.as_fd()], true)
        })?;
        all.extend(named(&path, answers.pop()?.ok().filter(|found| !found.more)?.list));
    }
    Some(all)
}
