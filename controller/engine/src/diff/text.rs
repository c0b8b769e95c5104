//! The hunks of a unified diff, over bytes: a patch must not repair the encoding of what it changes.

use std::ops::Range;

use imara_diff::{Algorithm, Diff, Hunk, InternedInput, Token};

const CONTEXT: u32 = 3;

/// Returns the numbers of lines added and removed.
pub fn write_hunks(patch: &mut Vec<u8>, before: &[u8], after: &[u8]) -> (usize, usize) {
    let input = InternedInput::new(before, after);
    let mut diff = Diff::compute(Algorithm::Histogram, &input);
    diff.postprocess_lines(&input);
    let changes: Vec<Hunk> = diff.hunks().collect();
    for group in changes.chunk_by(|one, next| next.before.start - one.before.end <= 2 * CONTEXT) {
        write_hunk(patch, &input, group);
    }
    (diff.count_additions() as usize, diff.count_removals() as usize)
}

fn write_hunk(patch: &mut Vec<u8>, input: &InternedInput<&[u8]>, group: &[Hunk]) {
    let (Some(first), Some(last)) = (group.first(), group.last()) else { return };
    let lead = first.before.start.min(CONTEXT);
    let trail = (input.before.len() as u32 - last.before.end).min(CONTEXT);
    let old = first.before.start - lead..last.before.end + trail;
    let new = first.after.start - lead..last.after.end + trail;
    patch.extend(format!("@@ -{} +{} @@\n", span(&old), span(&new)).bytes());

    let mut write = |sign: u8, side: &[Token], lines: Range<u32>| {
        for &token in &side[lines.start as usize..lines.end as usize] {
            patch.push(sign);
            patch.extend(input.interner[token]);
            if !patch.ends_with(b"\n") {
                patch.extend(b"\n\\ No newline at end of file\n");
            }
        }
    };
    let mut next = old.start;
    for change in group {
        write(b' ', &input.before, next..change.before.start);
        write(b'-', &input.before, change.before.clone());
        write(b'+', &input.after, change.after.clone());
        next = change.before.end;
    }
    write(b' ', &input.before, next..old.end);
}

fn span(lines: &Range<u32>) -> String {
    match lines.len() {
        0 => format!("{},0", lines.start),
        1 => format!("{}", lines.end),
        count => format!("{},{count}", lines.start + 1),
    }
}
