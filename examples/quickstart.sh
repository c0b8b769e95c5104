#!/usr/bin/env bash
# Builds forkfs, then forks, edits, commits and undoes real files in a temporary folder.
# Given a directory, it tries the forkfs that is there instead.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
programs=${1:-${CARGO_TARGET_DIR:-$checkout/target}/release}
[ $# -gt 0 ] || cargo build --release --locked --manifest-path "$checkout/Cargo.toml"
PATH=$(realpath --canonicalize-existing "$programs"):$PATH

playground=$(mktemp -d)
trap 'rm -rf "$playground"' EXIT
cd "$playground"
cp "$checkout/README.md" "$checkout/Cargo.toml" .
export FORKFS_STORE=$playground/.forkfs FORKFS_MODE=agent

say() { printf '\n# %s\n' "$*"; }
run() { printf '$ %s\n' "$*" && "$@"; }
exits() {
    local want=$1 got=0
    shift
    run "$@" || got=$?
    [ "$got" = "$want" ] || { echo "expected exit $want, got $got" >&2 && exit 1; }
}
unchanged() { run cmp README.md "$checkout/README.md" && run cmp Cargo.toml "$checkout/Cargo.toml"; }

say 'Fork two files, and edit the forks. The bases stay as they are.'
run forkfs fork README.md Cargo.toml draft
sed -i '1s/$/ (draft)/' "$(forkfs path README.md draft)"
sed -i 's/^version = ".*"/version = "9.9.9"/' "$(forkfs path Cargo.toml draft)"
unchanged
run forkfs diff draft --stat

say 'While one of them is open, the commit is refused, whole.'
exec 3<Cargo.toml
exits 3 forkfs commit draft 3<&-
exec 3<&-
unchanged

say 'Now both go in, as one transaction.'
run forkfs commit draft
run grep -n '(draft)\|9\.9\.9' README.md Cargo.toml
run forkfs versions Cargo.toml

say 'And both come back out.'
run forkfs undo
unchanged

say 'A commit that is killed half-way is rolled back by the next command.'
forkfs fork README.md Cargo.toml crash | while read -r fork; do echo '# more' >>"$fork"; done
exits 137 env FORKFS_FAULT=commit.exchange:2=kill forkfs commit crash
run forkfs list
unchanged
run forkfs check
