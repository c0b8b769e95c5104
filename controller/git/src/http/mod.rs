//! `forkfs serve`: git's smart HTTP, for whoever has the token.

mod body;
mod exchange;
mod leak;
mod strangers;
mod token;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{OwnedRwLockReadGuard, RwLock, Semaphore};
use tokio::task::yield_now;
use tokio::time::{sleep, timeout};

use self::strangers::Strangers;
use self::token::Token;
use crate::error::{Error, Result};
use crate::remote::{Remote, Settings};

/// More wait for their turn.
const MOST_EXCHANGES: usize = 8;
const LONGEST_HEAD: usize = 64 << 10;
const HEAD_TIMEOUT: Duration = Duration::from_secs(20);
const LONGEST_CONNECTION: Duration = Duration::from_secs(6 * 60 * 60);

/// Where a server is, once it takes requests.
pub struct Ready<'a> {
    pub address: SocketAddr,
    /// `None` if the token came from the environment.
    pub token_file: Option<&'a Path>,
    /// What to tell the user, however quiet they asked for it to be, if others can get at that file.
    pub exposure: Option<&'a str>,
}

struct Server {
    settings: Settings,
    token: Token,
    strangers: Strangers,
    /// Where request bodies are kept: on the store's filesystem, and not in memory.
    scratch: PathBuf,
    exchanges: Arc<Semaphore>,
    /// Shared by the pushes that are changing files.
    pushes: Arc<RwLock<()>>,
    warn: fn(&str),
}

/// Keeps the server from ending, until a push is done and its client has been told.
type Pushing = Arc<OwnedRwLockReadGuard<()>>;

/// Serves until SIGINT or SIGTERM, and then lets pushes end.
pub fn serve(
    settings: Settings,
    address: SocketAddr,
    token_file: Option<PathBuf>,
    ready: impl FnOnce(Ready) -> Result<()>,
    warn: fn(&str),
) -> Result<()> {
    let mut remote = Remote::open(&settings)?;
    let turn = remote.turn()?;
    token_file.iter().try_for_each(|file| leak::refuse_exported(&remote, file))?;
    let (token, token_file) = Token::find(token_file, &remote.repository.dir.join("token"))?;
    remote.take_warnings().iter().for_each(|warning| warn(warning));
    let scratch = remote.repository.dir.clone();
    drop((turn, remote));
    let (exchanges, pushes) = (Arc::new(Semaphore::new(MOST_EXCHANGES)), Arc::default());
    let server = Arc::new(Server {
        settings,
        token,
        strangers: Strangers::default(),
        scratch,
        exchanges,
        pushes,
        warn,
    });

    let failed = |cause| {
        let hint = "choose another address with --listen; port 0 is any free one";
        Error::new(format!("cannot serve at {address}: {cause}"), hint)
    };
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
    let outcome = runtime.block_on(async {
        let mut ends = Ends::new().map_err(failed)?;
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        ready(Ready {
            address: listener.local_addr().map_err(failed)?,
            token_file: token_file.as_deref(),
            exposure: server.token.exposure.as_deref(),
        })?;
        tokio::select! {
            () = accept(listener, &server) => {}
            () = ends.next() => {}
        }
        tokio::select! {
            // No push may start between this and the end of the process.
            alone = server.pushes.write() => std::mem::forget(alone),
            () = ends.next() => {}
        }
        Ok(())
    });
    runtime.shutdown_background();
    outcome
}

async fn accept(listener: TcpListener, server: &Arc<Server>) {
    for number in 0.. {
        match listener.accept().await {
            Ok((stream, _)) => {
                let task = tokio::spawn(converse(Arc::clone(server), number, stream));
                server.strangers.add(number, task.abort_handle());
            }
            // It may be out of descriptors.
            Err(_) if server.strangers.drop_oldest() => {}
            Err(cause) => {
                (server.warn)(&format!("cannot accept a connection: {cause}"));
                sleep(Duration::from_millis(100)).await;
            }
        }
        // A request that has come is read before later connections can take its place.
        yield_now().await;
    }
}

async fn converse(server: Arc<Server>, number: u64, stream: TcpStream) {
    // It only saves time: the protocol has many short turns.
    stream.set_nodelay(true).ok();
    let service = service_fn(|request| async {
        Ok::<_, Infallible>(exchange::answer(&server, number, request).await)
    });
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(LONGEST_HEAD);
    // A client that breaks off or talks nonsense concerns nobody else.
    timeout(LONGEST_CONNECTION, http.serve_connection(TokioIo::new(stream), service)).await.ok();
    server.strangers.remove(number);
}

struct Ends([Signal; 2]);

impl Ends {
    fn new() -> std::io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}
