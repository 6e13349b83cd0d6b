FUZZ_SECONDS ?= 600

# Stable Rust has no address sanitizer, and the code under test has no unsafe. Overflow checks and
# debug assertions are on. A hang is 10 seconds, and a runaway allocation 256 MiB.
FUZZ_RUN = PATH="$(CURDIR)/target/tools/bin:$$PATH" $(CARGO) fuzz run --sanitizer none
FUZZ_LIMITS = -max_total_time=$(FUZZ_SECONDS) -timeout=10 -rss_limit_mb=256 -print_final_stats=1

.PHONY: fuzz fuzz-tools fuzz-decoders fuzz-images

fuzz: fuzz-decoders fuzz-images ## Run each fuzz target for FUZZ_SECONDS

fuzz-tools:
	@contrib/need c++:g++
	@command -v cargo-fuzz >/dev/null || test -x target/tools/bin/cargo-fuzz \
		|| $(CARGO) install --locked --root target/tools cargo-fuzz

fuzz-decoders: fuzz-tools
	$(FUZZ_RUN) decoders -- $(FUZZ_LIMITS) -max_len=4096 -use_value_profile=1

# Its input describes edits, so the values that the code compares are of no use, and slow to trace.
fuzz-images: fuzz-tools
	$(FUZZ_RUN) --no-trace-compares open_and_walk -- $(FUZZ_LIMITS) -max_len=121 -len_control=0
