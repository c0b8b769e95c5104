//! The service's state, for people and for programs.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use forkfs_proto::{Ability, Status};
use serde_json::{Map, Value, json};

use super::screen::Screen;
use super::table;
use super::words::field;

fn abilities(status: &Status) -> [(&'static str, &Ability); 4] {
    let Status { holders, gate, operations, mounts, .. } = status;
    [("holders", holders), ("gate", gate), ("operations", operations), ("mounts", mounts)]
}

fn usage(status: &Status) -> [(&'static str, u64); 4] {
    let Status { watches, clients, workers, stores, .. } = *status;
    [("watches", watches), ("clients", clients), ("workers", workers), ("stores", stores)]
}

pub fn text(screen: &mut Screen, socket: &Path, status: &Status) -> io::Result<()> {
    field(screen, "socket", socket.as_os_str().as_bytes())?;
    field(screen, "version", &status.version)?;
    field(screen, "pid", status.pid.to_string())?;
    for (name, Ability { available, why_not }) in abilities(status) {
        field(screen, name, if *available { "yes".into() } else { format!("no: {why_not}") })?;
    }
    usage(status)
        .into_iter()
        .try_for_each(|(name, count)| field(screen, name, count.to_string()))?;
    screen.raw(b"\n")?;
    let rows =
        status.counters.iter().map(|it| [it.name.clone(), it.value.to_string()].map(Vec::from));
    table::write(screen, ["COUNTER", "VALUE"], rows.collect())
}

pub fn json(socket: Value, status: &Status) -> Value {
    let mut document = json!({ "socket": socket, "version": status.version, "pid": status.pid });
    for (name, Ability { available, why_not }) in abilities(status) {
        document[name] =
            json!({ "available": available, "why_not": (!available).then_some(why_not) });
    }
    usage(status).into_iter().for_each(|(name, count)| document[name] = count.into());
    let counters = status.counters.iter().map(|it| (it.name.clone(), it.value.into()));
    document["counters"] = counters.collect::<Map<_, _>>().into();
    document
}
