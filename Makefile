# make run        build, and mount a trial pool
# make test       install what the tests need, and run them (make tools only installs)
# make lint       rustfmt and clippy
# make soak       the long tests, then make fuzz
# make bench      the benchmarks
# make man        regenerate man/*.1 from the clap definitions
# make install    honours PREFIX and DESTDIR, as does make uninstall
# make deb        a Debian package, in target/deb

CARGO ?= cargo
PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
SBINDIR ?= $(PREFIX)/sbin
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
UNITDIR ?= $(PREFIX)/lib/systemd/system
GENERATORDIR ?= $(UNITDIR)-generators
BASHDIR ?= $(DATADIR)/bash-completion/completions
ZSHDIR ?= $(DATADIR)/zsh/site-functions
FISHDIR ?= $(DATADIR)/fish/vendor_completions.d

# Set BINARY to install, package or run a binary that is already built.
RELEASE := $(or $(CARGO_TARGET_DIR),target)/release/shardfs
BUILD := $(if $(BINARY),,build)
SHARDFS := $(or $(BINARY),$(RELEASE))
# Under sudo, cargo is seldom on PATH and would leave root's files in target/, so an existing build is used.
INSTALL_BUILD := $(if $(and $(SUDO_USER),$(wildcard $(RELEASE))),,$(BUILD))

WITH_TOOLS := PATH="$(CURDIR)/target/tools/bin:$$PATH:/usr/sbin:/sbin"
HELPERS := mount.fuse.shardfs mount.fuseblk.shardfs umount.fuse.shardfs umount.fuseblk.shardfs \
	fsck.shardfs fsck.fuse.shardfs
PAGES := $(notdir $(wildcard man/*.[158]))
UNITS := $(notdir $(wildcard packaging/systemd/*))

.PHONY: build run tools test-build test lint soak fuzz bench man install uninstall deb

build:
	$(CARGO) build --locked --release

run: $(BUILD)
	@scripts/trial "$(SHARDFS)"

tools:
	@CARGO="$(CARGO)" scripts/install-tools

# Many tests spend their time waiting for a timeout or a daemon.
RUST_TEST_THREADS ?= 4

test-build:
	$(CARGO) test --locked --no-run

# Installing waits for the network, and so goes on beside the build.
test:
	$(MAKE) -j2 tools test-build
	$(WITH_TOOLS) RUST_TEST_THREADS=$(RUST_TEST_THREADS) $(CARGO) test --locked

lint:
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets --all-features -- -D warnings

soak: tools
	scripts/need-packages borgbackup nfs-ganesha nfs-ganesha-vfs libnfs-utils podman crun
	$(WITH_TOOLS) SHARDFS_SOAK=1 $(CARGO) test --locked --release -- --include-ignored
	$(MAKE) fuzz

fuzz:
	$(WITH_TOOLS) fuzz/run

bench:
	$(WITH_TOOLS) bench/run

man:
	$(CARGO) build --locked
	rm -f man/*.1
	$(CARGO) run --locked --quiet -- manpages man

install: $(INSTALL_BUILD)
	install -D -m 755 "$(SHARDFS)" "$(DESTDIR)$(BINDIR)/shardfs"
	umask 022 && mkdir -p "$(DESTDIR)$(SBINDIR)" "$(DESTDIR)$(UNITDIR)" "$(DESTDIR)$(GENERATORDIR)" \
		"$(DESTDIR)$(BASHDIR)" "$(DESTDIR)$(ZSHDIR)" "$(DESTDIR)$(FISHDIR)"
	for helper in $(HELPERS); do ln -sfr "$(DESTDIR)$(BINDIR)/shardfs" "$(DESTDIR)$(SBINDIR)/$$helper" || exit; done
	ln -sfr "$(DESTDIR)$(BINDIR)/shardfs" "$(DESTDIR)$(GENERATORDIR)/shardfs-generator"
	for section in 1 5 8; do install -D -m 644 -t "$(DESTDIR)$(MANDIR)/man$$section" man/*.$$section || exit; done
	umask 022 && "$(DESTDIR)$(BINDIR)/shardfs" completions bash > "$(DESTDIR)$(BASHDIR)/shardfs"
	umask 022 && "$(DESTDIR)$(BINDIR)/shardfs" completions zsh > "$(DESTDIR)$(ZSHDIR)/_shardfs"
	umask 022 && "$(DESTDIR)$(BINDIR)/shardfs" completions fish > "$(DESTDIR)$(FISHDIR)/shardfs.fish"
	umask 022 && for unit in $(UNITS); do \
		sed 's|@BINDIR@|$(BINDIR)|g' "packaging/systemd/$$unit" > "$(DESTDIR)$(UNITDIR)/$$unit" || exit; done

uninstall:
	rm -f "$(DESTDIR)$(BINDIR)/shardfs" "$(DESTDIR)$(BASHDIR)/shardfs" "$(DESTDIR)$(ZSHDIR)/_shardfs" \
		"$(DESTDIR)$(FISHDIR)/shardfs.fish" "$(DESTDIR)$(GENERATORDIR)/shardfs-generator"
	for helper in $(HELPERS); do rm -f "$(DESTDIR)$(SBINDIR)/$$helper"; done
	for page in $(PAGES); do rm -f "$(DESTDIR)$(MANDIR)/man$${page##*.}/$$page"; done
	for unit in $(UNITS); do rm -f "$(DESTDIR)$(UNITDIR)/$$unit"; done

deb: $(BUILD)
	packaging/deb/build "$(SHARDFS)" target/deb
