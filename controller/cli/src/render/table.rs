//! Columns of text.

use std::io;

use super::screen::{Colour, Screen};

/// Pads all but the last column, which is the one for paths.
pub fn write<const N: usize>(
    screen: &mut Screen,
    header: [&str; N],
    rows: Vec<[Vec<u8>; N]>,
) -> io::Result<()> {
    let header = header.map(Vec::from);
    let width = |cell: &[u8]| String::from_utf8_lossy(cell).chars().count();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().chain([&header]).map(|row| width(&row[column])).max().unwrap_or(0)
    });
    for (index, row) in [&header].into_iter().chain(&rows).enumerate() {
        for (column, cell) in row.iter().enumerate() {
            screen.part((index == 0).then_some(Colour::Bold), cell)?;
            let padding = if column + 1 == N {
                "\n".into()
            } else {
                " ".repeat(widths[column] - width(cell) + 2)
            };
            screen.raw(padding.as_bytes())?;
        }
    }
    Ok(())
}
