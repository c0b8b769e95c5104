//! The remote helper: git asks it to `connect`, and then speaks its usual protocol on the same streams.

use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::process::Stdio;
use std::sync::mpsc;
use std::thread;

use crate::error::{Context, Error, Result};
use crate::push;
use crate::remote::{Remote, Settings};
use crate::repository::read_wants;

const LONGEST_LINE: usize = 1000;

/// Serves git on standard input and output. `warn` is given what the user should know.
pub fn run(settings: &Settings, warn: impl Fn(&str)) -> Result<()> {
    // No buffer may take what is meant for a child.
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned().with_client()?);
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned().with_client()?);
    let is_push = loop {
        match line(&mut input).with_client()?.as_str() {
            "" => return Ok(()),
            "capabilities" => output.write_all(b"connect\n\n").with_client()?,
            "connect git-upload-pack" => break false,
            "connect git-receive-pack" => break true,
            other => {
                let message =
                    format!("git asked for `{other}`, which a forkfs remote does not offer");
                return Err(Error::new(message, "clone, fetch or push"));
            }
        }
    };
    let mut remote = Remote::open(settings)?;
    let branches = remote.refresh();
    remote.take_warnings().iter().for_each(|warning| warn(warning));
    let branches = branches?;
    output.write_all(b"\n").with_client()?;
    if !is_push {
        return upload(&remote, input, output);
    }
    push::advertise(&branches, &mut output).with_client()?;
    push::receive(&mut remote, input, &mut output)
}

/// Git's input passes through here, for the commits that it asks for.
fn upload(remote: &Remote, mut input: File, output: File) -> Result<()> {
    let mut git = remote.upload_pack().stdin(Stdio::piped()).stdout(output).start()?;
    let (sender, wants) = mpsc::channel();
    if let Some(mut pipe) = git.child.stdin.take() {
        // Nothing waits for it, since the client may keep its end open. If it fails, so does git.
        let relay = move || {
            sender.send(read_wants(&mut input, |packet| pipe.write_all(packet))?).ok();
            io::copy(&mut input, &mut pipe)
        };
        thread::Builder::new().spawn(relay).with_client()?;
    }
    git.finish()?;
    remote.repository.note_delivered(wants.recv().unwrap_or_default())
}

/// Empty at the end of the input too.
fn line(input: &mut File) -> io::Result<String> {
    let (mut line, mut byte) = (Vec::new(), [0]);
    while line.len() < LONGEST_LINE && input.read(&mut byte)? == 1 && byte != *b"\n" {
        line.extend(byte);
    }
    Ok(String::from_utf8_lossy(&line).into_owned())
}
