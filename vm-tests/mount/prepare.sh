#!/bin/sh
# A lower directory with versioning on, and a provider of files that each hold one number many times.
set -e
cat >provider <<'END'
file() { printf '{"name": "%s", "type": "file", "size": 20000}' "$1"; }
while read -r request; do
    case $request in
    *'"hello"'*) echo '{"version": 1}' ;;
    *'"list","id":""'*) echo "{\"entries\": [$(file 1), $(file 2), $(file 3), $(file 4), {\"name\": \"d\", \"type\": \"directory\"}]}" ;;
    *'"list"'*) echo "{\"entries\": [$(file 5), $(file 6)]}" ;;
    *)
        id=${request%%\",\"path*}
        echo '{"size": 20000}'
        yes "${id#"${id%?}"}" | head -c 20000
        ;;
    esac
done
END
mkdir lower view
cd lower
forkfs --quiet dirmaxv -s 5 .
