//! Runs tests in QEMU guests.
