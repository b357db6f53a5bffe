# shellcheck shell=bash disable=SC2034,SC2154,SC2317
# Sourced by test-tiers. Each function tier_NAME is one tier; docs/testing.md says
# what each is for. TEST_FLAGS go to every go test.

read -ra test_flags <<<"${TEST_FLAGS:-}"

# make install builds with -trimpath. Doing so everywhere compiles Go's library once.
[[ $(go env GOFLAGS 2>/dev/null) == *-trimpath* ]] || GOFLAGS="$(go env GOFLAGS 2>/dev/null) -trimpath" || true
export GOFLAGS

# What a test is about, as patterns for internal/testkit/pick.
deaths='NeedULFM|NeedSurvival|ULFM|Survives|Dies?'
long='Short'
root='Cluster|Nodes|Geteuid'
node_loss='Test.*NodeLoss.*'
slurm='Test.*Slurm.*'
# Tests with these in their names belong to one tier each.
apart='NodeLoss|Slurm'
# These show nothing about an MPI that the others do not, so one MPI is enough,
anywhere='ExplainsMistakes|Usage|BadInput|TypedCommandLines|DashIs|TestBench(Keeps|Sweeps|Says)|IQTree|Fewer(Points|Vertices)|OnGenerated|TestParity(Peak|With|Over)'
# and for these, one with ULFM and one without.
either='TestPagerank|TestPhylo|TestDrill(Spares|Spills|FallsBack|ByRestart|OneByOne|Takes|Speaks|Shows)|MoreThan2GiB|TenThousand|TestRandom|WithoutAResident'
# These are also left to Debian's MPIs, whose versions the store treats alike.
bulk='AgainstAModel|AnyRankCount|ASecondWriter|ALimitOnAddresses|OnePercent|PeakMemory|TestPinned|ATile|ManySmall|TheDirectory|TestBench|TestTrace|DrillJoins|TestParityAfter'

# One MPI job keeps several cores busy, but spends much of its time starting.
cores=$(getconf _NPROCESSORS_ONLN)
at_once=$((cores < 8 ? 2 : cores / 4))

# part TITLE COMMAND... lets the tier go on after a failure.
part() {
	echo "-- $1"
	local began=$SECONDS
	"${@:2}" || part_failed=1
	echo "-- $1: $((SECONDS - began)) s"
}

# together FUNCTION... runs some at once, and then shows the output of each. It is
# for tests that mostly wait. A function may have arguments, in the same word.
together() {
	local logs lane pids=()
	logs=$(mktemp -d)
	for lane; do
		($lane && exit "$part_failed") >"$logs/${#pids[@]}" 2>&1 &
		pids+=($!)
	done
	for lane in "${!pids[@]}"; do
		wait "${pids[lane]}" || part_failed=1
		cat "$logs/$lane"
	done
	rm -r "$logs"
}

# go_test ARGUMENT... builds with the MPI that the command in "on" gives it. It never
# uses cached results, because Go cannot see which launcher made them.
on=("$scripts/with-mpicc")
go_test() { "${on[@]}" go test -count=1 -vet=off -p "$at_once" -timeout 20m "$@" "${test_flags[@]}"; }

# go_test_picked PATTERN... -- ARGUMENT... runs the tests that start ranks and fit every pattern.
go_test_picked() {
	local patterns=() picked
	while [[ $1 != -- ]]; do patterns+=("$1") && shift; done
	shift
	# shellcheck disable=SC2046 # a list of words
	picked=$(go run ./internal/testkit/pick "${patterns[@]}" -- $(packages mpi)) || return
	[[ $picked ]] || { say "no test fits ${patterns[*]}" && return 1; }
	mapfile -t picked <<<"$picked"
	go_test "${picked[@]:1}" -run "${picked[0]}" "$@"
}

# packages KIND prints the directories with tests of a kind: "mpi" for those that
# start ranks, "cgo" for the others that need a C compiler, "sim" for those that
# scripts/test-sim runs, and "pure" for the rest. It leaves out releasetest, and
# puts engine first, which takes longest.
packages() {
	CGO_ENABLED=1 go list -e -test -f '{{.ImportPath}} {{.Deps}}' ./engine ./... | awk -v want="$1" '
		sub(/\.test$/, "", $1) {
			sub(/^github.com\/rmastore\/rmastore/, ".", $1)
			kind = "pure"
			if ($1 ~ /\/(doctest|phase|offheap)$/ || /\/rmastore\/(rma|internal\/testkit\/hosts)[] ]/) kind = "cgo"
			if (/\/testkit\/mpitest[] ]/) kind = "mpi"
			if (kind == "pure" && $1 ~ /^.\/internal\/(fabric|testkit\/history)(\/|$)/) kind = "sim"
			if (kind == want && $1 !~ /releasetest$/) print $1
		}'
}

# has_ulfm asks the MPI of find_mpi, as rmastore does.
has_ulfm() { "$scripts/with-mpicc" go run ./cmd/rmastore version --json | grep '"ulfm": *true' >/dev/null; }

# on_ulfm makes go_test use an MPI with ULFM: the host's, or else Debian 13's in
# place of the system's own Open MPI, or else conda-forge's.
on_ulfm() {
	find_mpi
	if has_ulfm; then
		on=(env RMASTORE_TEST_ULFM=1 "$scripts/with-mpicc")
	elif is_systems "$mpicc" && [[ $mpi_name == openmpi ]] && { ((EUID == 0)) || ! command -v micromamba >/dev/null; }; then
		"$scripts/with-ompi5" true
		test_flags+=(-exec "'$scripts/with-ompi5'")
	else
		"$scripts/with-mpi" --prepare openmpi5
		on=("$scripts/with-mpi" openmpi5)
	fi
}

# on_debian [mpich] makes go_test use one of Debian's MPIs.
on_debian() {
	"$scripts/install-packages" build "${1:-openmpi}" test
	on=(env -u MPICC -u MPIFORT TAGS="${1:-}" PATH="$(dirname "$(command -v go)"):/usr/bin:$PATH" "$scripts/with-mpicc")
}

tier_sim() {
	export CGO_ENABLED=0
	on=(env)
	part "the simulator" "$scripts/test-sim"
	# shellcheck disable=SC2046
	part "the other packages without cgo" go_test $(packages pure)
}

tier_host() {
	find_mpi
	"$scripts/install-packages" --check test python bpf browser ||
		say "the tests that need those are skipped; make test-all installs them"
	"$scripts/with-mpicc" go build ./... # on every core, which -p would forbid
	# shellcheck disable=SC2046
	go_test $(packages mpi) $(packages cgo) -short -skip "$apart"
}

tier_ulfm() {
	on_ulfm
	if [[ $tiers == *" host "* ]] && has_ulfm; then
		echo "the host's MPI has ULFM, so test-host has run these tests"
		return
	fi
	go_test_picked "$deaths" -- -short -skip "$apart|$anywhere|MoreThan2GiB|TenThousand"
}

tier_long() { together long_tests long_installing; }
long_tests() { part "what -short leaves out" go_test_picked "$long" -- -skip "$apart"; }
long_installing() { part "building and installing" go_test ./internal/testkit/releasetest; }

# The conda tier runs all the store's tests on a newer MPICH.
tier_mpich() {
	on_debian mpich
	part "the bindings" go_test ./rma -short
	part "the store" go_test ./engine -short -run 'Conformance|AgainstAModel|Resident|WhichWay|DeclaredLost|CorruptCopies|TestAsyncSubmit'
	part "go vet -tags mpich, with pkg-config" go vet -tags mpich ./rma ./cmd/librmastore ./cmd/rmastore/internal/bench/bare
	part "TAGS=mpich" go_test ./internal/testkit/releasetest -run TestMake/demo
}

tier_cluster() {
	((EUID == 0)) || unavailable "hosts are made of namespaces, which needs root"
	"$scripts/install-packages" slurm build openmpi mpich test
	"$scripts/with-ompi5" true
	"$scripts/with-mpi" --prepare intel
	together cluster_on_open_mpi cluster_on_hydra
	part "traces on conda-forge's MPIs" trace_on openmpi5 mpich5 mpich4 mvapich intel
}

# trace_on NAME... compares traces with a PMPI counter on those MPIs of with-mpi.
# The test links no MPI itself, so one build serves all.
trace_on() {
	local dir name failed=0
	dir=$(mktemp -d)
	go test -c -vet=off -o "$dir/test" ./trace || failed=1
	for name; do
		echo "$name:"
		(cd trace && "$scripts/with-mpi" "$name" "$dir/test" -test.run AgreesWithAPMPICounter -test.timeout 10m) || failed=1
	done
	rm -rf "$dir"
	return "$failed"
}

cluster_on_open_mpi() {
	on_debian
	part "Debian's Open MPI" go_test_picked "$node_loss|$slurm" --
	test_flags+=(-exec "'$scripts/with-ompi5'")
	part "Open MPI 5" go_test_picked "$node_loss" -- -short -skip Slurm
}

cluster_on_hydra() {
	on_debian mpich
	part "Debian's MPICH" go_test_picked "$node_loss|$root" -- -short -skip "Slurm|Kmeans|$either"
	on=("$scripts/with-mpi" intel)
	part "Intel MPI" go_test_picked "$node_loss" -- -short -skip Slurm
}

# MPIS chooses among the names that with-mpi knows.
tier_conda() {
	command -v micromamba >/dev/null || unavailable "micromamba is not on PATH, so conda-forge's MPIs cannot be installed"
	# Tests that need root skip here, which CI=true would forbid. Other tiers run them.
	((EUID != 0)) || exec "$scripts/without-root" env -u CI scripts/test-tiers conda
	local names half
	read -ra names <<<"${MPIS:-mpich5 mpich4 intel openmpi5 mvapich}"
	half=$(((${#names[@]} + 1) / 2))
	together "conda_on ${names[*]:0:half}" "conda_on ${names[*]:half}"
}

conda_on() {
	local name
	local -A also=([openmpi5]='|TestDemoAfter|Attaches' [mpich5]='|TestGoTools')
	for name; do
		on=("$scripts/with-mpi" "$name")
		part "$name: make, drill, doctor and the examples" \
			with_ci go_test ./internal/testkit/releasetest -run "TestMake/(demo|install)${also[$name]:-}"
		[[ $name == openmpi5 || $name == mpich5 ]] || continue
		part "$name: the short tests" go_test ./engine ./rma ./checkpoint ./cmd/librmastore ./cmd/rmastore ./hwtest ./internal/launch \
			-short -skip "$apart|$anywhere|$either|$bulk"
	done
}

# with_ci runs tests that have no excuse to skip.
with_ci() { CI=true "$@"; }

tier_rdma() {
	"$scripts/with-softroce" --prepare
	on_debian
	"${on[@]}" make --no-print-directory build BUILD_DIR=bin
	part "one machine" go_test_picked 'Test.*SoftRoCE.*' -- -exec "'$scripts/with-softroce'"
	part "three machines" go_test ./internal/testkit/machinetest -exec "'$scripts/with-softroce' --machines 3"
}

tier_chaos() {
	((EUID == 0)) || unavailable "hosts are made of namespaces, which needs root"
	"$scripts/with-ompi5" true
	on_debian
	part "Open MPI 5" "${on[@]}" make --no-print-directory chaos CHAOS_FLAGS=-short
	on_debian mpich
	part "MPICH" "${on[@]}" go run ./internal/testkit/chaos -kind restart -short
}
