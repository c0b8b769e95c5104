#!/bin/sh
# Replaces a file by rename, and flushes nothing. A power cut can undo it, or leave the file empty.
set -e
echo new >settings.tmp
mv settings.tmp settings
mark saved
