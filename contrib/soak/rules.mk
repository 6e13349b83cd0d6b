.PHONY: soak

soak: setup ## Run the mounted tests at full size (as root; needs 10 GiB in TMPDIR)
	@contrib/need git:git rsync:rsync sqlite3:sqlite3 setfattr:attr setfacl:acl chattr:e2fsprogs \
		fuse-overlayfs:fuse-overlayfs
	SATCHEL_SOAK=1 $(CARGO) test --locked --test mounted -- --test-threads=1 --nocapture
