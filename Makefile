# make demo    build, and rehearse a recovery
# make build   bin/rmastore, and bin/NAME for each example
# make command only bin/rmastore
# make library bin/librmastore.so, the C library
# make install the command, and the C, Fortran, CMake and Python packages (PREFIX, DESTDIR)
# make dist    the same, as a tarball in dist/ that works wherever it is unpacked
# make wheel   the Python package with the library and the command, for pip, in dist/
# make test    the simulator, the host's MPI, and real deaths under ULFM
# make test-all every tier that this machine can run; docs/testing.md lists them
# make lint    gofmt, go vet, golangci-lint, shellcheck, ruff, mypy and the record under api/
# make chaos   seeded histories with ranks killed at random (CHAOS_FLAGS)
# make scale   what each call costs on 64 to 4,096 simulated ranks (SCALE_FLAGS)
#
# All use the mpicc on PATH, or MPICC=, and install Debian's Open MPI only if there
# is no MPI at all. TAGS=mpich asks for MPICH where Debian has installed both.

export MPICC MPIFORT TAGS
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
PREFIX ?= /usr/local
BUILD_DIR ?= bin
DIST_DIR ?= dist
PYTHON ?= python3

FIRST_TIERS := sim host ulfm
OTHER_TIERS := long mpich cluster conda rdma chaos
TIERS := $(FIRST_TIERS) $(OTHER_TIERS)
EXAMPLES = go list -f '{{if eq .Name "main"}}{{.ImportPath}}{{end}}' ./examples/...
BUILD = scripts/with-mpicc go build -trimpath -ldflags '-X main.version=$(VERSION)' -o '$(BUILD_DIR)/'
RELEASE = VERSION='$(VERSION)' BUILD_DIR='$(BUILD_DIR)'

.PHONY: build command library install dist wheel demo test test-all $(TIERS:%=test-%) lint chaos scale clean
.NOTPARALLEL:

build:
	$(BUILD) ./cmd/rmastore $$($(EXAMPLES))

command:
	$(BUILD) ./cmd/rmastore

library:
	$(RELEASE) scripts/build-library '$(BUILD_DIR)'

install:
	$(RELEASE) DESTDIR='$(DESTDIR)' scripts/install '$(PREFIX)'

dist:
	$(RELEASE) scripts/dist '$(DIST_DIR)'

wheel:
	$(RELEASE) '$(PYTHON)' -m pip wheel --quiet --no-deps --no-index --wheel-dir '$(DIST_DIR)' ./python

demo: command
	@scripts/with-mpicc scripts/demo '$(BUILD_DIR)/rmastore'

test:
	@scripts/test-tiers $(FIRST_TIERS)

# "make test test-all" runs each tier once.
test-all:
	@scripts/install-packages test python bpf browser || test $$? = 77
	@scripts/with-python --prepare >/dev/null || test $$? = 77
	@scripts/test-tiers $(if $(filter test,$(MAKECMDGOALS)),$(OTHER_TIERS),$(TIERS))

$(TIERS:%=test-%): test-%:
	@scripts/test-tiers $*

lint:
	@scripts/lint
	scripts/check-api

chaos:
	scripts/with-mpicc go run -exec '"$(CURDIR)/scripts/with-ompi5"' ./internal/testkit/chaos $(CHAOS_FLAGS)

scale:
	CGO_ENABLED=0 go run ./internal/testkit/scale/table $(SCALE_FLAGS)

clean:
	rm -rf bin dist
