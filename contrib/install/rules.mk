PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
# mount(8) looks for its helpers in /sbin only: for fstab, use PREFIX=/usr or SBINDIR=/sbin.
SBINDIR ?= $(PREFIX)/sbin
DATADIR ?= $(PREFIX)/share

TARGET_DIR = $(or $(CARGO_TARGET_DIR),target)
BINARY ?= $(TARGET_DIR)/release/satchel
HELPERS = mkfs.satchel fsck.satchel mount.satchel mount.fuse.satchel

.PHONY: binary install uninstall deb

# Under sudo there is often no cargo; then the binary that `make` built will do.
binary:
ifeq ($(origin BINARY),file)
	@if command -v $(firstword $(CARGO)) >/dev/null || [ ! -x "$(BINARY)" ]; then $(MAKE) build; fi
endif

install: binary ## Install the command, its helper names, man pages, completions and magic file (PREFIX, DESTDIR)
	install -D -m 755 "$(BINARY)" "$(DESTDIR)$(BINDIR)/satchel"
	umask 022 && "$(BINARY)" generate "$(DESTDIR)$(DATADIR)"
	umask 022 && mkdir -p "$(DESTDIR)$(SBINDIR)" "$(DESTDIR)$(DATADIR)/man/man8"
	set -e; for helper in $(HELPERS); do \
		ln -sfnr "$(DESTDIR)$(BINDIR)/satchel" "$(DESTDIR)$(SBINDIR)/$$helper"; \
		case $$helper in fsck.*) page=check ;; *) page=$${helper%%.*} ;; esac; \
		ln -sfn "../man1/satchel-$$page.1" "$(DESTDIR)$(DATADIR)/man/man8/$$helper.8"; \
	done
	install -D -m 644 contrib/install/magic "$(DESTDIR)$(DATADIR)/file/magic/satchel"
	install -D -m 644 -t "$(DESTDIR)$(DATADIR)/doc/satchel" $(wildcard README.md docs/*.md docs/*.svg)
	install -D -m 644 -t "$(DESTDIR)$(DATADIR)/doc/satchel/examples" contrib/examples/*

uninstall: ## Remove what `make install` installed, given the same PREFIX and DESTDIR
	rm -f "$(DESTDIR)$(BINDIR)/satchel" \
		$(foreach helper,$(HELPERS),"$(DESTDIR)$(SBINDIR)/$(helper)" "$(DESTDIR)$(DATADIR)/man/man8/$(helper).8") \
		"$(DESTDIR)$(DATADIR)"/man/man1/satchel.1 "$(DESTDIR)$(DATADIR)"/man/man1/satchel-*.1 \
		"$(DESTDIR)$(DATADIR)/bash-completion/completions/satchel" \
		"$(DESTDIR)$(DATADIR)/zsh/site-functions/_satchel" "$(DESTDIR)$(DATADIR)/file/magic/satchel" \
		"$(DESTDIR)$(DATADIR)/fish/vendor_completions.d/satchel.fish"
	rm -rf "$(DESTDIR)$(DATADIR)/doc/satchel"

deb: binary ## Build target/satchel_VERSION_ARCH.deb
	@contrib/need dpkg-shlibdeps:dpkg-dev strip:binutils
	MAKE="$(MAKE)" contrib/install/build-deb "$(BINARY)" "$(TARGET_DIR)"
