# make -C bindings/c                    builds the library for release
# make -C bindings/c install            installs what was built, under DESTDIR
# make -C bindings/c install BUILT=DIR  the same, from another directory of cargo's (an absolute path)

PREFIX ?= /usr/local
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
OBJCOPY ?= objcopy

root := $(abspath ../..)
BUILT ?= $(or $(CARGO_TARGET_DIR),$(root)/target)/release
version := $(shell sed -n 's/^version = "\(.*\)"/\1/p' "$(root)/Cargo.toml")
# build.rs names the same soname.
soname := libforkfs.so.0
lib := $(DESTDIR)$(LIBDIR)

.PHONY: all install

all:
	cd "$(root)" && cargo build --release --locked --package forkfs-c

# Cargo's archive exports SQLite and Rust's runtime, which would clash with a program's own. So it is
# linked into one object, in which only forkfs_* stay global.
install:
	@test -f "$(BUILT)/libforkfs_c.so" || { echo "error: $(BUILT) has no library; run make first" >&2; exit 1; }
	install -d "$(lib)/pkgconfig" "$(DESTDIR)$(INCLUDEDIR)"
	install -m 644 include/forkfs.h "$(DESTDIR)$(INCLUDEDIR)"
	install -m 644 "$(BUILT)/libforkfs_c.so" "$(lib)/libforkfs.so.$(version)"
	ln -sf libforkfs.so.$(version) "$(lib)/$(soname)"
	ln -sf $(soname) "$(lib)/libforkfs.so"
	set -e; work=$$(mktemp -d); trap 'rm -rf "$$work"' EXIT; \
	$(LD) --relocatable --force-group-allocation --strip-debug --gc-sections -o "$$work/forkfs.o" \
		$$(grep -o 'forkfs_[a-z_]*(' include/forkfs.h | sed 's/\(.*\)(/--require-defined=\1/') \
		"$(BUILT)/libforkfs_c.a"; \
	$(OBJCOPY) --wildcard --keep-global-symbol 'forkfs_*' \
		--remove-section .llvmbc --remove-section .llvmcmd "$$work/forkfs.o"; \
	$(AR) rcsD "$$work/libforkfs.a" "$$work/forkfs.o"; \
	sed -e 's|@PREFIX@|$(PREFIX)|; s|@LIBDIR@|$(LIBDIR)|; s|@INCLUDEDIR@|$(INCLUDEDIR)|' \
		-e 's|@VERSION@|$(version)|' forkfs.pc.in >"$$work/forkfs.pc"; \
	install -m 644 "$$work/libforkfs.a" "$(lib)"; \
	install -m 644 "$$work/forkfs.pc" "$(lib)/pkgconfig"
