# make demo    install what is missing, build, and rehearse a recovery
# make build   bin/rmastore, and bin/NAME for each example (TAGS=mpich for MPICH)
# make test    every tier that this machine can run; docs/testing.md lists them
# make lint    gofmt, go vet, golangci-lint and shellcheck
# make chaos   seeded histories with ranks killed at random (CHAOS_FLAGS)

TAGS ?=
VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null)

TIERS := host mpich ulfm rdma $(if $(wildcard internal/chaos),chaos)
EXAMPLES = go list -tags '$(TAGS)' -f '{{if eq .Name "main"}}{{.ImportPath}}{{end}}' ./examples/...
BUILD = go build -tags '$(TAGS)' -ldflags '-X main.version=$(VERSION)' -o bin/

.PHONY: build demo test $(TIERS:%=test-%) lint chaos clean packages
.NOTPARALLEL:

build: packages
	$(BUILD) ./cmd/rmastore $$($(EXAMPLES))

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

chaos: packages
	go run -exec '"$(CURDIR)/scripts/with-ompi5"' ./internal/chaos $(CHAOS_FLAGS)

clean:
	rm -rf bin dist

packages:
	@command -v go >/dev/null || { echo "Go is not on PATH; install version $$(sed -n 's/^go //p' go.mod) or later" >&2; exit 1; }
	@scripts/install-packages build $(if $(findstring mpich,$(TAGS)),mpich,openmpi)
