//! `forkfs._native`: runs a request without the GIL. The package's Python code does the rest.

use std::thread;
use std::time::Duration;

use forkfs_bindings::{Cancel, Failure, Reply, run_json};
use pyo3::prelude::*;

/// How long a signal's handler may have to wait.
const POLL: Duration = Duration::from_millis(50);

/// Takes a request and gives its reply, both in JSON.
#[pyfunction]
#[pyo3(signature = (request, may_wait, /))]
fn run(python: Python<'_>, request: &str, may_wait: bool) -> PyResult<String> {
    python.detach(|| match may_wait {
        true => run_interruptibly(request),
        false => Ok(run_json(request, &Cancel::default())),
    })
}

/// The engine gets a thread of its own, while this one runs signal handlers. It can't run them from
/// inside the engine: `os.fork()` holds the GIL while it waits for the engine's calls to end.
fn run_interruptibly(request: &str) -> PyResult<String> {
    let (cancel, (sender, replies)) = (Cancel::default(), std::sync::mpsc::channel());
    thread::scope(|scope| {
        let work = || sender.send(run_json(request, &cancel));
        if let Err(cause) = thread::Builder::new().spawn_scoped(scope, work) {
            return Ok(Reply::from(Failure::no_thread(&cause)).json());
        }
        loop {
            if let Ok(reply) = replies.recv_timeout(POLL) {
                return Ok(reply);
            }
            // An interpreter that is shutting down runs no more handlers.
            if let Some(Err(raised)) = Python::try_attach(|python| python.check_signals()) {
                cancel.set();
                return Err(raised);
            }
        }
    })
}

#[pymodule]
fn _native(module: &Bound<'_, PyModule>) -> PyResult<()> {
    forkfs_bindings::survive_fork()?;
    module.add("VERSION", env!("CARGO_PKG_VERSION"))?;
    module.add_function(wrap_pyfunction!(run, module)?)
}
