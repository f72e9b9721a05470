# make demo    k-means natively and on four nodes
# make check   the formatter, the unit tests, the model checks and a sample of the system tests, in two minutes
# make test    every test
# make bench   the benchmarks, written into docs/performance.md; BENCH='kmeans --runs 9' passes arguments to
#              one part of them: bench-gains (other people's programs) or bench-apps (ours)
# make apps    the example programs, in target/apps/
# make install the commands, dex.h, man pages and completions, below DESTDIR and PREFIX (/usr/local)
# make deb     a Debian package, in target/deb/
# make soak    200 killed nodes, killed and resumed jobs, 1,000 histories of changed files,
#              all guest cases that run on Soft-RoCE, and 30 minutes of random guest programs; needs root
# make lint    formatters and linters
#
# Each installs what it needs and the machine lacks (see scripts/setup).

export PATH := $(or $(CARGO_HOME),$(HOME)/.cargo)/bin:$(PATH)

CFLAGS ?= -O2 -g
APP_FLAGS = -std=gnu17 -Wall -Wextra -pthread $(CFLAGS)
APP_DIR ?= target/apps
C_APPS := $(patsubst apps/%/main.c,$(APP_DIR)/%,$(wildcard apps/*/main.c))
MPI_APPS := $(patsubst apps/%/mpi.c,$(APP_DIR)/%-mpi,$(wildcard apps/*/mpi.c))
COMMON := $(wildcard apps/common/*)

.PHONY: build build-all demo check test bench bench-gains bench-apps bench-children bench-checkpoints bench-growth bench-tracing apps c-apps mpi-apps lint setup setup-test setup-bench setup-lint clean

build: setup
	cargo build --release --workspace

# One build serves the programs and their tests, whose dependencies ask for more features of some crates.
build-all: setup
	cargo build --release --workspace --all-targets

demo: build $(APP_DIR)/kmeans
	@scripts/demo

check: setup
	cargo fmt --all --check
	$(MAKE) build-all
	DEX_TEST_QUICK=1 cargo test --release --workspace --tests --quiet

test: setup-test build-all $(APP_DIR)/kmeans
	cargo test --release --workspace --no-fail-fast
	scripts/test-packages
	scripts/test-perfetto
	scripts/test-rdma

# One after the other, since each needs the machine to itself.
bench:
	$(MAKE) -j1 $(if $(BENCH),,bench-gains bench-children bench-checkpoints bench-growth bench-tracing) bench-apps

bench-gains: setup-bench build
	/usr/bin/python3 apps/bench/gains.py $(BENCH)

bench-apps: build c-apps mpi-apps
	/usr/bin/python3 apps/bench/run.py $(BENCH)

bench-children: setup-bench build $(APP_DIR)/kmeans
	/usr/bin/python3 apps/bench/processes.py

bench-checkpoints: build $(APP_DIR)/kmeans
	/usr/bin/python3 apps/bench/checkpoints.py

bench-growth: build c-apps
	/usr/bin/python3 apps/bench/growth.py

bench-tracing: build $(APP_DIR)/kmeans
	cargo build --release --workspace --examples
	/usr/bin/python3 apps/bench/tracing.py

apps: c-apps setup
	cargo build --release --package pagerank
	cp target/release/pagerank $(APP_DIR)/

c-apps: $(C_APPS)

mpi-apps: $(MPI_APPS)

lint: setup-lint
	scripts/lint

setup:
	@scripts/setup

setup-test setup-bench setup-lint: setup
	@scripts/setup $(@:setup-%=%)

include scripts/packaging/targets.mk

clean:
	rm -rf target

$(APP_DIR)/blackscholes: APP_FLAGS += -fopenmp

.SECONDEXPANSION:

$(C_APPS): $(APP_DIR)/%: $$(wildcard apps/%/*) $(COMMON) | setup
	@mkdir -p $(@D)
	$(CC) $(APP_FLAGS) -o $@ $(filter-out %/mpi.c,$(filter %.c,$^)) -lm

$(MPI_APPS): $(APP_DIR)/%-mpi: $$(wildcard apps/%/*) $(COMMON) | setup-bench
	@mkdir -p $(@D)
	mpicc $(APP_FLAGS) -o $@ $(filter-out %/main.c,$(filter %.c,$^)) -lm
