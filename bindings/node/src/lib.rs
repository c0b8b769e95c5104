//! `forkfs.node`: runs a request off the event loop. The package's TypeScript does the rest.

mod threads;

use forkfs_bindings::{Cancel, Failure, Reply, run_json};
use napi::bindgen_prelude::Object;
use napi::{Env, Result};
use napi_derive::napi;

/// One call of the engine.
#[napi]
#[derive(Default)]
pub struct Call {
    cancel: Cancel,
}

#[napi]
impl Call {
    #[napi(constructor)]
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes a request and promises its reply, both in JSON.
    #[napi(catch_unwind)]
    pub fn run<'env>(&self, env: &'env Env, request: String) -> Result<Object<'env>> {
        let ((deferred, promise), cancel) = (env.create_deferred()?, self.cancel.clone());
        let settle = move |reply: String| deferred.resolve(move |_| Ok(reply));
        match threads::hire() {
            Ok(thread) => thread.run(move || run_json(&request, &cancel), settle),
            Err(cause) => settle(Reply::from(Failure::no_thread(&cause)).json()),
        }
        Ok(promise)
    }

    /// Ends its wait for files in use.
    #[napi]
    pub fn cancel(&self) {
        self.cancel.set();
    }
}

/// A worker thread that is terminated must not leave a commit behind, to go through later.
impl Drop for Call {
    fn drop(&mut self) {
        self.cancel.set();
    }
}
