.PHONY: bench

# For example: make bench BENCH='workloads --rounds 5'
BENCH ?= all

bench: build ## Measure satchel beside fuse2fs, ntfs-3g, squashfuse and kernel ext4 (as root, on a quiet machine)
	@contrib/need python3:python3 fuse2fs:fuse2fs ntfs-3g:ntfs-3g fio:fio sqlite3:sqlite3 git:git /usr/bin/time:time mke2fs:e2fsprogs \
		squashfuse:squashfuse mksquashfs:squashfs-tools fuse-overlayfs:fuse-overlayfs pkg-config:pkg-config
	@pkg-config fuse3 || contrib/need libfuse-headers:libfuse3-dev
	@python3 -c 'import ensurepip' 2>/dev/null || contrib/need ensurepip:python3-venv
	python3 -B contrib/bench $(BENCH)
