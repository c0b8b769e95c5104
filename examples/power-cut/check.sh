#!/bin/sh
# The file must be old or new, and new once it was saved.
found=$(cat settings)
echo "settings holds '$found', after these marks: $*"
[ "$found" = new ] || { [ "$found" = old ] && [ "$*" != saved ]; }
