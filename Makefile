# make demo    install what is missing, build, and rehearse a recovery
# make build   bin/rmastore, and bin/NAME for each example (TAGS=mpich for MPICH)
# make library bin/librmastore.so, the C library
# make install the command and the C and Fortran libraries (PREFIX, DESTDIR)
# make dist    the same, as a tarball in dist/ that works wherever it is unpacked
# make test    every tier that this machine can run; docs/testing.md lists them
# make lint    gofmt, go vet, golangci-lint, shellcheck and the record under api/
# make chaos   seeded histories with ranks killed at random (CHAOS_FLAGS)

TAGS ?=
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)
PREFIX ?= /usr/local
BUILD_DIR ?= bin
DIST_DIR ?= dist

TIERS := host mpich ulfm rdma $(if $(wildcard internal/testkit/chaos),chaos)
EXAMPLES = go list -tags '$(TAGS)' -f '{{if eq .Name "main"}}{{.ImportPath}}{{end}}' ./examples/...
BUILD = go build -tags '$(TAGS)' -ldflags '-X main.version=$(VERSION)' -o bin/
RELEASE = TAGS='$(TAGS)' VERSION='$(VERSION)' BUILD_DIR='$(BUILD_DIR)'

.PHONY: build library install dist demo test $(TIERS:%=test-%) lint chaos clean packages
.NOTPARALLEL:

build: packages
	$(BUILD) ./cmd/rmastore $$($(EXAMPLES))

library: packages
	$(RELEASE) scripts/build-library '$(BUILD_DIR)'

install: packages
	$(RELEASE) DESTDIR='$(DESTDIR)' scripts/install '$(PREFIX)'

dist: packages
	$(RELEASE) scripts/dist '$(DIST_DIR)'

demo: packages
	$(BUILD) ./cmd/rmastore
	@dir=$$(mktemp -d) && trap 'rm -rf "$$dir"' EXIT && \
	head -c 67108864 /dev/urandom >"$$dir/data" && set -x && \
	bin/rmastore drill "$$dir/data" --ranks 8 --replicas 4 --kill 0,5 --out "$$dir/recovered" && \
	cmp "$$dir/data" "$$dir/recovered"

test: packages
	@scripts/test-tiers $(TIERS)

$(TIERS:%=test-%): test-%: packages
	@scripts/test-tiers $*

lint: packages
	@scripts/lint
	scripts/check-api

chaos: packages
	go run -exec '"$(CURDIR)/scripts/with-ompi5"' ./internal/testkit/chaos $(CHAOS_FLAGS)

clean:
	rm -rf bin dist

packages:
	@command -v go >/dev/null || { echo "Go is not on PATH; install version $$(sed -n 's/^go //p' go.mod) or later" >&2; exit 1; }
	@scripts/install-packages build $(if $(findstring mpich,$(TAGS)),mpich,openmpi)
