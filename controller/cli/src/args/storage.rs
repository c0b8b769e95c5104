//! The arguments of `forkfs storage`.

use std::path::PathBuf;

use clap::Subcommand;

#[derive(Subcommand)]
pub enum StorageAction {
    /// Say how forks are made, and how much space the store and volumes take
    Status,
    /// As root: make a volume that has reflinks, and mount it
    #[command(after_help = "\
The image is sparse, and is kept in /var/lib/forkfs-volumes [env: FORKFS_VOLUMES]. Under sudo the
volume belongs to you. If there is one at DIR already, it is only mounted.

Examples:
  sudo forkfs storage create
  sudo forkfs storage create ~/work --size 200G")]
    Create {
        /// Where to mount it: a new or empty directory
        #[arg(default_value = "/srv/forkfs")]
        dir: PathBuf,
        /// What it can hold, such as 500M, 100G or 1.5T [default: the host's free space, up to 100G]
        #[arg(long, value_parser = size)]
        size: Option<u64>,
    },
    /// As root: mount volumes again, after a reboot or a full host
    #[command(after_help = "\
Examples:
  sudo forkfs storage mount
  sudo forkfs storage mount ~/work")]
    Mount {
        /// A path in the volume [default: every volume]
        dir: Option<PathBuf>,
    },
    /// As root: give the free space of volumes back to the host
    #[command(after_help = "\
Examples:
  forkfs gc && sudo forkfs storage compact")]
    Compact {
        /// A path in the volume [default: every volume]
        dir: Option<PathBuf>,
    },
}

/// Units are powers of 1024, however they are spelt.
fn size(text: &str) -> Result<u64, &'static str> {
    let unit = text.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.');
    let number = text[..text.len() - unit.len()].parse::<f64>().ok();
    let shift = match unit.to_ascii_uppercase().as_str() {
        "" | "B" => Some(0),
        "K" | "KB" | "KIB" => Some(10),
        "M" | "MB" | "MIB" => Some(20),
        "G" | "GB" | "GIB" => Some(30),
        "T" | "TB" | "TIB" => Some(40),
        _ => None,
    };
    let bytes = number.zip(shift).map(|(number, shift)| number * (1_u64 << shift) as f64);
    let bytes = bytes.ok_or("write a number and a unit, such as 500M, 100G or 1.5T")?;
    if bytes < i64::MAX as f64 { Ok(bytes as u64) } else { Err("no file can be that large") }
}

#[cfg(test)]
mod tests {
    use super::size;

    #[test]
    fn sizes_have_binary_units_and_nothing_else_parses() {
        assert_eq!(size("100G"), Ok(100 << 30));
        assert_eq!(size("1.5tib"), Ok(3 << 39));
        assert_eq!(size("314572800"), Ok(300 << 20));
        for bad in ["", "G", "-1G", "1e3G", "1.2.3G", "5X", "nan", "1 G", "1é", "99999999999T"] {
            assert!(size(bad).is_err(), "{bad}");
        }
    }
}
