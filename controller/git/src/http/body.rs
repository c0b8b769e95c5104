//! Between the connection's task and the thread that works on its request. Neither keeps more than a few
//! blocks in memory, nor waits for ever for the client.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::path::Path;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use flate2::read::GzDecoder;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::Pushing;

/// A client that packs a large push is silent for a while.
const BODY_TIMEOUT: Duration = Duration::from_secs(300);
const BLOCKS_UNDER_WAY: usize = 4;

/// The whole body comes first, so that a slow client never holds the repository's turn.
pub async fn spool(mut body: Incoming, dir: &Path, limit: u64) -> io::Result<File> {
    let (mut file, mut size) = (tempfile::tempfile_in(dir)?, 0);
    while let Some(frame) = timeout(BODY_TIMEOUT, body.frame()).await? {
        let frame = frame.map_err(|cause| io::Error::new(ErrorKind::InvalidData, cause))?;
        let data = frame.into_data().unwrap_or_default();
        size += data.len() as u64;
        if size > limit {
            return Err(too_large(limit));
        }
        file.write_all(&data)?;
    }
    file.rewind().map(|()| file)
}

pub fn inflate(packed: File, dir: &Path, limit: u64) -> io::Result<File> {
    let mut file = tempfile::tempfile_in(dir)?;
    if io::copy(&mut GzDecoder::new(packed).take(limit + 1), &mut file)? > limit {
        return Err(too_large(limit));
    }
    file.rewind().map(|()| file)
}

fn too_large(limit: u64) -> io::Error {
    io::Error::new(ErrorKind::FileTooLarge, format!("it is larger than {} MiB", limit >> 20))
}

/// `pushing` is kept until the last block has gone to the client.
pub fn pipe(pushing: Option<Pushing>) -> (Writer, Streamed) {
    let (sender, blocks) = mpsc::channel(BLOCKS_UNDER_WAY);
    (Writer(sender, Handle::current()), Streamed { blocks, _pushing: pushing })
}

/// For a thread that may block.
pub struct Writer(mpsc::Sender<Bytes>, Handle);

impl Write for Writer {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let sent = self.1.block_on(self.0.send_timeout(Bytes::copy_from_slice(data), BODY_TIMEOUT));
        sent.map(|()| data.len()).map_err(|_| ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Streamed {
    blocks: mpsc::Receiver<Bytes>,
    _pushing: Option<Pushing>,
}

impl Body for Streamed {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        self.blocks.poll_recv(context).map(|block| block.map(|block| Ok(Frame::data(block))))
    }
}
