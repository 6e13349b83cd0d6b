.PHONY: old-kernels

KERNELS ?= 6.1 6.12
# Each is a test binary, or BINARY/FILTER for those of its tests whose names hold FILTER.
KERNEL_TESTS ?= mounted/cached_pages:: mounted/exact:: mounted/snapshots:: mounted/clones::a_clone_never \
	mounted/clones::a_stranger mounted/locking::a_dead_mount \
	posix/data:: posix/flags:: posix/permissions:: posix/times::

old-kernels: setup posix-test-packages ## KERNEL_TESTS under each of Debian 12's KERNELS, in QEMU
	@contrib/need qemu-system-x86_64:qemu-system-x86 busybox:busybox-static depmod:kmod xz:xz-utils \
		mkfs.ext4:e2fsprogs git:git rsync:rsync sqlite3:sqlite3 setfattr:attr setfacl:acl \
		setcap:libcap2-bin fuse-overlayfs:fuse-overlayfs zstd:zstd perl:perl losetup:mount
	CARGO="$(CARGO)" contrib/old-kernels/run "$(KERNELS)" $(KERNEL_TESTS)
