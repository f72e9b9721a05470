.PHONY: install deb soak

PREFIX ?= /usr/local
export PREFIX DESTDIR

install: build
	scripts/packaging/install "$$DESTDIR$$PREFIX"

deb: build
	scripts/packaging/build-deb

# The hosts of these tests are network namespaces, which only root can make.
soak: setup-test
	@test "$$(id -u)" = 0 || { echo "make soak needs root" >&2; exit 1; }
	$(MAKE) build-all
	DEX_TEST_KILLS=200 cargo test --release --workspace --test cluster -- --include-ignored
	DEX_TEST_KILLS=200 cargo test --release --workspace --test system -- checkpoints/killed_
	DEX_TEST_KILLS=200 cargo test --release --workspace --test system -- checkpoints/programs/
	DEX_TEST_KILLS=150 cargo test --release --workspace --test system -- checkpoints/pipelines/
	DEX_TEST_HISTORIES=1000 cargo test --release --workspace --test system -- checkpoints/every_history
	DEX_TEST_HISTORIES=10000 cargo test --release --workspace --test undo
	scripts/plant-bugs
	$(MAKE) c-apps && scripts/test-rdma dexrun
	DEX_SOAK_MINUTES=30 cargo test --release --workspace --test system -- soak/
