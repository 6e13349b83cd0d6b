CARGO ?= cargo

.PHONY: build setup demo test check clean

build: setup ## Build target/release/satchel
	$(CARGO) build --release --locked

setup: ## Install the system packages that building and mounting need, if any is missing
	@contrib/need cc:gcc fusermount3:fuse3

demo: build ## Make an image, mount it, use it, and find the files again
	contrib/demo target/release/satchel

test: setup ## Run the tests (as root, or with sudo at hand)
	@contrib/need git:git rsync:rsync sqlite3:sqlite3 setfattr:attr setfacl:acl chattr:e2fsprogs \
		setcap:libcap2-bin fuse-overlayfs:fuse-overlayfs zstd:zstd perl:perl losetup:mount \
		newuidmap:uidmap fuse2fs:fuse2fs dpkg-deb:dpkg
	@/usr/bin/python3 -c 'import ensurepip' 2>/dev/null || contrib/need ensurepip:python3-venv
	$(CARGO) test --locked

check: test ## The whole gate: tests, formatting, lints and documentation
	$(CARGO) fmt --check
	$(CARGO) clippy --locked --all-targets -- -D warnings
	RUSTDOCFLAGS=-Dwarnings $(CARGO) doc --locked --no-deps --lib

clean:
	$(CARGO) clean

include $(wildcard contrib/*/rules.mk)
