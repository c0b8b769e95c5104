//! One request. Only the end of its path counts, so a URL may give the project any name.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek, Write};
use std::sync::Arc;

use bytes::Bytes;
use http_body_util::{Either, Full};
use hyper::body::Incoming;
use hyper::header::{
    AUTHORIZATION, CACHE_CONTROL, CONNECTION, CONTENT_ENCODING, CONTENT_TYPE, HeaderValue,
    WWW_AUTHENTICATE,
};
use hyper::{Method, Request, StatusCode};
use tokio::task::spawn_blocking;

use super::Server;
use super::body::{self, Streamed, Writer};
use crate::branch::Branch;
use crate::error::{Context, Error, Result};
use crate::remote::Remote;
use crate::repository::read_wants;
use crate::{packet, push};

type Response = hyper::Response<Either<Full<Bytes>, Streamed>>;

const UPLOAD: &str = "git-upload-pack";
const RECEIVE: &str = "git-receive-pack";
const LARGEST_FETCH_REQUEST: u64 = 16 << 20;
const LARGEST_PUSH: u64 = 4 << 30;

#[derive(Clone, Copy)]
struct Ask {
    service: &'static str,
    /// For the refs, which is how each exchange starts.
    is_first: bool,
    is_version_2: bool,
    is_gzip: bool,
}

struct Refusal(StatusCode, Error);

impl Refusal {
    fn new(status: StatusCode, message: impl std::fmt::Display) -> Self {
        Self(
            status,
            Error::new(message, "give this URL to `git clone`, with the token as the password"),
        )
    }

    fn of_body(cause: io::Error) -> Self {
        let status = match cause.kind() {
            ErrorKind::FileTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorKind::TimedOut => StatusCode::REQUEST_TIMEOUT,
            _ if cause.raw_os_error().is_some() => StatusCode::INTERNAL_SERVER_ERROR,
            _ => StatusCode::BAD_REQUEST,
        };
        Self(
            status,
            Error::new(
                format!("cannot take the request: {cause}"),
                match status.is_server_error() {
                    true => "see that the project's store is there and has room",
                    false => "send less at a time, or again",
                },
            ),
        )
    }

    fn internal(cause: impl std::fmt::Display) -> Self {
        Error::new(cause, "try again").into()
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(StatusCode::INTERNAL_SERVER_ERROR, error)
    }
}

/// `connection` is its number among the strangers.
pub async fn answer(server: &Arc<Server>, connection: u64, request: Request<Incoming>) -> Response {
    let Refusal(status, Error { message, hint }) = match start(server, connection, request).await {
        Ok(response) => return response,
        Err(refusal) => refusal,
    };
    if status.is_server_error() {
        (server.warn)(&message);
    }
    let mut response =
        Response::new(Either::Left(format!("error: {message}\nhint: {hint}\n").into()));
    *response.status_mut() = status;
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
    // A stranger does not get to keep a place.
    headers.insert(CONNECTION, HeaderValue::from_static("close"));
    if status == StatusCode::UNAUTHORIZED {
        headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Basic realm=\"forkfs\""));
    }
    response
}

/// Does all that can fail with a status, and leaves a thread to write the body.
async fn start(
    server: &Arc<Server>,
    connection: u64,
    request: Request<Incoming>,
) -> Result<Response, Refusal> {
    if !server.token.is_in(header(&request, AUTHORIZATION.as_str())) {
        return Err(Refusal::new(StatusCode::UNAUTHORIZED, "the token is missing or wrong"));
    }
    server.strangers.remove(connection);
    let ask = Ask::of(&request)?;
    let place = Arc::clone(&server.exchanges).acquire_owned().await.map_err(Refusal::internal)?;
    let limit = if ask.service == RECEIVE { LARGEST_PUSH } else { LARGEST_FETCH_REQUEST };
    let input = body::spool(request.into_body(), &server.scratch, limit).await;
    let (mut input, server) = (input.map_err(Refusal::of_body)?, Arc::clone(server));
    let opening = spawn_blocking(move || {
        if ask.is_gzip {
            input = body::inflate(input, &server.scratch, limit).map_err(Refusal::of_body)?;
        }
        let mut remote = Remote::open(&server.settings)?;
        let branches =
            if ask.is_first { remote.refresh() } else { remote.resume().map(|()| Vec::new()) };
        remote.take_warnings().iter().for_each(|warning| (server.warn)(warning));
        let branches = branches?;
        // A push sends nothing out.
        if ask.service == UPLOAD {
            server.token.search.refuse_if_found(&remote.repository)?;
        }
        Ok::<_, Refusal>((branches, remote, input, server, place))
    });
    let (branches, mut remote, input, server, place) =
        opening.await.map_err(Refusal::internal)??;
    let is_push = ask.service == RECEIVE && !ask.is_first;
    let pushes = Arc::clone(&server.pushes);
    let pushing = if is_push { Some(Arc::new(pushes.read_owned().await)) } else { None };
    let (mut output, streamed) = body::pipe(pushing.clone());
    spawn_blocking(move || {
        if let Err(error) = ask.serve(&mut remote, &branches, input, &mut output) {
            (server.warn)(&error.message);
            // The client may be what failed.
            output.write_all(&packet::encode(format!("ERR {}\n", error.message))).ok();
        }
        drop((remote, pushing, place));
    });
    let kind = format!(
        "application/x-{}-{}",
        ask.service,
        if ask.is_first { "advertisement" } else { "result" }
    );
    let response =
        hyper::Response::builder().header(CONTENT_TYPE, kind).header(CACHE_CONTROL, "no-store");
    response.body(Either::Right(streamed)).map_err(Refusal::internal)
}

impl Ask {
    fn of(request: &Request<Incoming>) -> Result<Self, Refusal> {
        let (path, query) = (request.uri().path(), request.uri().query().unwrap_or_default());
        let is_first = request.method() == Method::GET && path.ends_with("/info/refs");
        let named = match is_first {
            true => query.split('&').find_map(|pair| pair.strip_prefix("service=")),
            false => path.rsplit('/').next().filter(|_| request.method() == Method::POST),
        };
        let service = [UPLOAD, RECEIVE].into_iter().find(|service| named == Some(service));
        let service = service.ok_or_else(|| {
            Refusal::new(StatusCode::NOT_FOUND, "only git's smart HTTP is served here")
        })?;
        let encoding = header(request, CONTENT_ENCODING.as_str());
        let is_gzip = matches!(encoding, "gzip" | "x-gzip");
        let is_gits =
            header(request, CONTENT_TYPE.as_str()) == format!("application/x-{service}-request");
        if !is_first && !is_gits || !is_gzip && !matches!(encoding, "" | "identity") {
            return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "that body is not git's"));
        }
        // Version 2 has no push.
        let is_version_2 = service == UPLOAD
            && header(request, "git-protocol").split(':').any(|it| it == "version=2");
        Ok(Self { service, is_first, is_version_2, is_gzip })
    }

    fn serve(
        self,
        remote: &mut Remote,
        branches: &[Branch],
        input: File,
        output: &mut Writer,
    ) -> Result<()> {
        if self.is_first && !self.is_version_2 {
            let title = packet::encode(format!("# service={}\n", self.service));
            output.write_all(&[&title, packet::FLUSH].concat()).with_client()?;
        }
        match (self.service, self.is_first) {
            (RECEIVE, true) => push::advertise(branches, output).with_client(),
            (RECEIVE, false) => push::receive(remote, input, output),
            _ => self.upload(remote, input, output),
        }
    }

    fn upload(self, remote: &Remote, mut input: File, output: &mut Writer) -> Result<()> {
        // Git says what is wrong with a request that this can't read.
        let wants = read_wants(&mut BufReader::new(&input), |_| Ok(())).unwrap_or_default();
        input.rewind().with_client()?;
        let version = if self.is_version_2 { "version=2" } else { "version=0" };
        let mut git = remote.upload_pack().arg("--stateless-rpc").env("GIT_PROTOCOL", version);
        if self.is_first {
            git = git.arg("--advertise-refs");
        }
        let mut git = git.stdin(input).start()?;
        let has_pack = git.child.stdout.take().map(|answer| relay(answer, output));
        let has_pack = has_pack.transpose().with_client()? == Some(true);
        git.finish()?;
        remote.repository.note_delivered(wants.into_iter().filter(|_| has_pack))
    }
}

/// True if the answer had a pack in it, and was not only a round of the negotiation.
fn relay(answer: impl Read, output: &mut Writer) -> io::Result<bool> {
    let (mut answer, mut has_pack) = (BufReader::with_capacity(64 << 10, answer), false);
    while let block @ [_, ..] = answer.fill_buf()? {
        has_pack = has_pack || memchr::memmem::find(block, b"PACK").is_some();
        output.write_all(block)?;
        let length = block.len();
        answer.consume(length);
    }
    Ok(has_pack)
}

fn header<'r>(request: &'r Request<Incoming>, name: &str) -> &'r str {
    request.headers().get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
}
