.PHONY: torture torture-crashes torture-model torture-faults

# The random sequences alone give this many. Another first seed gives other sequences.
CRASH_STATES ?= 1000000
OLD_CRASH_STATES ?= 100000
CRASH_SEED ?= 0

SIMULATE = $(CARGO) test --locked --lib -- --nocapture

torture: torture-crashes torture-model torture-faults ## The long runs of all three below

torture-crashes: ## Power loss: a million crash states, and every sequence of three operations
	SATCHEL_CRASH_STATES=$(CRASH_STATES) SATCHEL_CRASH_SEED=$(CRASH_SEED) SATCHEL_CRASH_CHOICES=99 \
		SATCHEL_OLD_CRASH_STATES=$(OLD_CRASH_STATES) SATCHEL_FAULT_ROUNDS=10 $(SIMULATE) simulation::crashes simulation::large

torture-model: ## Ten times the random operations of `make test`
	SATCHEL_MODEL_ROUNDS=10 $(SIMULATE) simulation::agreement simulation::paths simulation::journal \
		simulation::concurrency simulation::stale

torture-faults: ## More workloads on a failing host, and a fault at every call of the large operations
	SATCHEL_FAULT_ROUNDS=5 SATCHEL_FAULT_STRIDE=1 $(SIMULATE) simulation::injection simulation::full_host
