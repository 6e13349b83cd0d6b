# A binary for any Linux with glibc 2.17 or later, and a wheel that carries it.

.PHONY: dist dist-test debian-tree

DIST = $(TARGET_DIR)/dist
DIST_TOOLS = $(abspath $(TARGET_DIR))/dist-tools

# zig links against the symbols of an old glibc, on a machine that has a new one.
dist: ## Build target/dist/satchel and its wheel
	@contrib/need cc:gcc python3:python3
	@python3 -c 'import ensurepip' 2>/dev/null || contrib/need ensurepip:python3-venv
	test -x "$(DIST_TOOLS)/bin/pip" || python3 -m venv "$(DIST_TOOLS)"
	"$(DIST_TOOLS)/bin/pip" install --quiet --disable-pip-version-check -r contrib/dist/requirements.txt
	rm -rf "$(DIST)"
	PATH="$(DIST_TOOLS)/bin:$$PATH" maturin build --release --locked --zig --compatibility manylinux2014 \
		--target-dir "$(TARGET_DIR)/dist-build" --out "$(DIST)"
	python3 -m zipfile --extract "$(DIST)"/*.whl "$(DIST)/wheel"
	install -m 755 "$(DIST)"/wheel/*.data/scripts/satchel "$(DIST)/satchel"
	rm -r "$(DIST)/wheel"

dist-test: dist ## Check the glibc symbols, and mount from the installed wheel (as root)
	@contrib/need objdump:binutils
	@/usr/bin/python3 -c 'import ensurepip' 2>/dev/null || contrib/need ensurepip:python3-venv
	contrib/dist/as-plain-user contrib/dist/try-wheel "$(DIST)"/*

debian-tree: dist ## Install packages under `run --root` in a real Debian tree (as root)
	@contrib/need mmdebstrap:mmdebstrap newuidmap:uidmap
	test -e "$(TARGET_DIR)/debian.tar" || { \
		mmdebstrap --variant=apt --format=tar --aptopt='Acquire::Languages "none"' \
			"$$(. /etc/os-release; echo $$VERSION_CODENAME)" "$(TARGET_DIR)/debian.part" && \
		mv "$(TARGET_DIR)/debian.part" "$(TARGET_DIR)/debian.tar"; }
	contrib/dist/as-plain-user contrib/dist/try-debian-tree "$(DIST)/satchel" "$(TARGET_DIR)/debian.tar"
