//! Many clients committing at once, each in a store of its own, against one client alone.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, thread};

use crate::daemon::Daemon;
use crate::figure::{Figure, Target, median, seconds};
use crate::{directory, file};

const ROUNDS: usize = 3;
const CLIENTS: usize = 64;
/// How many of the clients also commit alone, one after another.
const LONERS: usize = 16;

pub fn measure(root: &Path) -> Vec<Figure> {
    let (daemon, _) = Daemon::start(root);
    let client = |n| Client { home: directory(root, &format!("{n}")), socket: &daemon.socket };
    let clients: Vec<_> = (0..CLIENTS).map(client).collect();
    let rounds = [(); ROUNDS].map(|()| {
        all_at_once(&clients[..LONERS], Client::prepare);
        let alone = median(clients[..LONERS].iter().map(|client| seconds(|| client.commit())));
        all_at_once(&clients, Client::prepare);
        let mut times = Vec::new();
        let together = seconds(|| times = all_at_once(&clients, Client::commit));
        let slowest = times.iter().copied().fold(0.0, f64::max);
        (alone * CLIENTS as f64 / together, slowest / (alone * CLIENTS as f64))
    });
    let (rate, wait) = (rounds.map(|it| it.0), rounds.map(|it| it.1));
    vec![
        Figure::new("64 clients committing: rate over one alone", rate, Target::AtLeast(1.0)),
        // Nobody is starved if nobody waits longer than the last in a fair queue.
        Figure::new("64 clients committing: slowest over 64 turns", wait, Target::AtMost(1.0)),
    ]
}

/// Returns each client's time.
fn all_at_once<'a>(clients: &[Client<'a>], work: fn(&Client<'a>)) -> Vec<f64> {
    thread::scope(|scope| {
        let start = |client| scope.spawn(move || seconds(|| work(client)));
        let threads: Vec<_> = clients.iter().map(start).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).collect()
    })
}

struct Client<'a> {
    home: PathBuf,
    socket: &'a Path,
}

impl Client<'_> {
    fn prepare(&self) {
        file(&self.home, "file");
        fs::write(self.run("fork").trim_end(), "edited").unwrap();
    }

    fn commit(&self) {
        self.run("commit");
        assert_eq!(fs::read(self.home.join("file")).unwrap(), b"edited");
    }

    fn run(&self, verb: &str) -> String {
        let mut command = Command::new("forkfs");
        command.args(["--service", "always", verb, "file", "work"]);
        let output = command.env("FORKFS_SOCKET", self.socket).current_dir(&self.home).output();
        let output = output.unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }
}
