//! What goes to standard error: errors and notices.

use std::collections::HashMap;
use std::io::{self, Write};

use forkfs::{Busy, Holder, HolderAccess};

use super::screen::{Colour, Screen};
use crate::failure::{About, Failure};
use crate::report::Note;

/// How many notices of one kind, or files being waited for, are spelt out.
const SPELT_OUT: usize = 10;

fn labelled(
    screen: &mut Screen,
    colour: Colour,
    label: &str,
    text: impl AsRef<[u8]>,
) -> io::Result<()> {
    screen.part(Some(colour), format!("{label}:"))?;
    screen.line([b" ", text.as_ref()].concat())
}

pub fn notices(screen: &mut Screen, notices: &[Note]) -> io::Result<()> {
    let mut counts = HashMap::new();
    let mut left_out = 0;
    for notice in notices.iter().filter(|notice| !notice.shown) {
        let count = counts.entry(notice.kind).or_insert(0);
        *count += 1;
        if *count > SPELT_OUT {
            left_out += 1;
        } else {
            labelled(
                screen,
                Colour::Yellow,
                "notice",
                screen.shorten(&notice.message, Some(&notice.path)),
            )?;
        }
    }
    if left_out > 0 {
        labelled(
            screen,
            Colour::Yellow,
            "notice",
            format!("and {left_out} more like those; --json lists all"),
        )?;
    }
    Ok(())
}

pub fn failure(screen: &mut Screen, failure: &Failure) -> io::Result<()> {
    labelled(
        screen,
        Colour::Red,
        "error",
        screen.shorten(&failure.message, failure.paths().next()),
    )?;
    let About { busy, holders, conflicts, .. } = &*failure.about;
    for conflict in conflicts.iter().filter(|_| conflicts.len() > 1) {
        screen.line(
            [b"  ", screen.short(&conflict.path), format!(" {}", conflict.reason).as_bytes()]
                .concat(),
        )?;
    }
    busy_files(screen, busy, holders, busy.len() > 1)?;
    failure.hint.iter().try_for_each(|hint| labelled(screen, Colour::Cyan, "hint", hint))
}

pub fn waiting(screen: &mut Screen, busy: &[Busy], holders: &[Holder]) -> io::Result<()> {
    let what = match busy {
        [only] => screen.short(&only.path).to_vec(),
        many => format!("{} files", many.len()).into(),
    };
    screen.line([b"waiting for ", &what[..]].concat())?;
    busy_files(screen, &busy[..busy.len().min(SPELT_OUT)], holders, busy.len() > 1)?;
    screen.flush()
}

fn busy_files(
    screen: &mut Screen,
    busy: &[Busy],
    holders: &[Holder],
    named: bool,
) -> io::Result<()> {
    for file in busy {
        if named {
            screen.line(
                [b"  ", screen.short(&file.path), format!(" {}", file.reason).as_bytes()].concat(),
            )?;
        }
        for holder in holders.iter().filter(|holder| holder.path.starts_with(&file.path)) {
            let indent = if named { "    " } else { "  " };
            let Holder { command, access, .. } = holder;
            let mut line = format!("{indent}{command} (pid {}) {}", pid(holder), doing(*access));
            if let Some(beneath) = holder.path.strip_prefix(&file.path).ok().filter(|it| *it != "")
            {
                line += &format!(": {}", beneath.display());
            }
            screen.line(line)?;
        }
    }
    Ok(())
}

pub fn pid(holder: &Holder) -> String {
    match holder.pid {
        _ if holder.foreign => "foreign".to_owned(),
        0 => "unknown".to_owned(),
        pid if holder.exited => format!("{pid}, exited"),
        pid => pid.to_string(),
    }
}

fn doing(access: HolderAccess) -> &'static str {
    match access {
        HolderAccess::Read => "has it open for reading",
        HolderAccess::Write => "has it open for writing",
        HolderAccess::ReadWrite => "has it open for reading and writing",
        HolderAccess::Map => "has it mapped",
        HolderAccess::Execute => "is running it",
        _ => "holds it",
    }
}
