#!/bin/sh
# No file passes for hydrated unless it is whole, and each one's first content is there or in a version.
set -e
fail() {
    echo "$1"
    exit 1
}
is_whole() { yes "${2##*/}" | head -c 20000 | cmp -s - "$1"; }

for name in 1 2 3 4 d/5 d/6; do
    if [ -f "lower/$name" ] && forkfs state "lower/$name" | grep -q '^hydrated'; then
        is_whole "lower/$name" "$name" || fail "$name is marked hydrated, and is not whole"
    fi
done

forkfs --quiet mount lower view --provider 'sh provider'
trap 'forkfs --quiet unmount view' EXIT
for name in 1 2 3 4 d/5 d/6; do
    is_whole "view/$name" "$name" || is_whole "view/$name#0" "$name" || fail "the first content of $name is lost"
done
case " $* " in *" overwritten "*) [ "$(cat view/2)" = new ] || fail "the write to 2 is lost" ;; esac
case " $* " in *" deleted "*) [ ! -e view/4 ] || fail "4 has come back" ;; esac
(cd lower && forkfs check)
