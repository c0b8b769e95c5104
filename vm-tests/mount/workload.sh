#!/bin/sh
# Hydrates, overwrites, saves by rename and deletes, through a mount. The module serves that if it was brought.
set -e
if [ -e /usr/local/bin/forkfs.ko ] && [ ! -e /dev/forkfs ]; then insmod /usr/local/bin/forkfs.ko; fi
forkfs --quiet mount lower view --provider 'sh provider'
cat view/1 view/d/5 >/dev/null
mark read
echo new >view/2
sync view/2
mark overwritten
echo new >view/draft
sync view/draft
mv view/draft view/3
rm view/4
sync view
mark deleted
# The same bytes again: its version goes, and they must not be lost with it.
yes 1 | head -c 20000 >view/1
forkfs --quiet unmount view
