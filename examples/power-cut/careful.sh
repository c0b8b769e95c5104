#!/bin/sh
# Flushes the content before the rename, and the directory before it says that it has saved.
set -e
echo new >settings.tmp
sync settings.tmp
mv settings.tmp settings
sync .
mark saved
