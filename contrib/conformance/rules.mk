# Outside test suites. All need root. XFSTESTS is the path of a built xfstests tree.

.PHONY: conformance-quick conformance-tools pjdfstest fsx fsx-compressed fsstress xfstests

SUITE_ROOT ?= $(CURDIR)/target/suites
RUN_SUITE = env PATH="$(SUITE_ROOT)/bin:$$PATH" contrib/conformance

# The tests in tests/posix reach mmap and file handles through Python.
.PHONY: posix-test-packages
test: posix-test-packages
posix-test-packages:
	@contrib/need python3:python3 mount.fuse3:fuse3

$(SUITE_ROOT)/bin/pjdfstest:
	@contrib/need cc:gcc
	@test -e /usr/include/sys/acl.h || contrib/need libacl-headers:libacl1-dev
	$(CARGO) install --locked --debug --root "$(SUITE_ROOT)" pjdfstest@0.2.2

$(SUITE_ROOT)/bin/fsx:
	$(CARGO) install --locked --root "$(SUITE_ROOT)" fsx@0.3.2

conformance-tools: setup $(SUITE_ROOT)/bin/pjdfstest $(SUITE_ROOT)/bin/fsx
	@contrib/need useradd:passwd unshare:util-linux mount:mount

conformance-quick: conformance-tools ## pjdfstest and a short fsx, on the debug binary
	test -x target/debug/satchel || $(CARGO) build --locked
	$(RUN_SUITE)/pjdfstest target/debug/satchel
	$(RUN_SUITE)/fsx target/debug/satchel 10000 1
	OPTIONS=writeback $(RUN_SUITE)/fsx target/debug/satchel 5000 2

pjdfstest: build conformance-tools ## POSIX conformance of each system call
	$(RUN_SUITE)/pjdfstest target/release/satchel

fsx: build conformance-tools ## A million random operations on one file, for each of three seeds
	$(RUN_SUITE)/fsx target/release/satchel 1000000 1 2 3

fsx-compressed: build ## A million more, on files that began compressed; needs XFSTESTS=DIR
	$(RUN_SUITE)/fsx-compressed target/release/satchel $(or $(XFSTESTS),$(error set XFSTESTS=DIR)) 100

fsstress: build ## Eight processes for ten minutes; needs XFSTESTS=DIR
	$(RUN_SUITE)/fsstress target/release/satchel $(or $(XFSTESTS),$(error set XFSTESTS=DIR))

xfstests: build ## generic/quick, GROUP=auto or TESTS="001 002"; needs XFSTESTS=DIR
	$(RUN_SUITE)/xfstests target/release/satchel $(or $(XFSTESTS),$(error set XFSTESTS=DIR)) $(TESTS)
