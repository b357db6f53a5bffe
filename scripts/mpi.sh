# shellcheck shell=bash disable=SC2034,SC2154
# Sourced after lib.sh by the scripts that compile. It chooses the MPI, and learns
# about it by building a program: the one thing that every compiler wrapper can do.

# probe_mpi COMPILER fails unless COMPILER builds an MPI program. It sets
#   mpicc        the compiler's path
#   mpi_name     openmpi, mpich, mvapich or intel
#   mpi_include  the directory of mpi.h
#   mpi_library  the file that defines MPI_Init
#   mpi_rpath    its directory, unless the file is the system's own
#   mpi_id       a number that changes with any of these
# or else mpi_error, to what the compiler said.
probe_mpi() {
	local dir status=0
	mpi_error="$1: not found"
	mpicc=$(command -v "$1") || return
	[[ $mpicc == /* ]] || mpicc=$PWD/$mpicc
	dir=$(mktemp -d)
	probe_mpi_in "$dir" || status=1
	rm -rf "$dir"
	return $status
}

probe_mpi_in() {
	local header macros loaded
	printf '#include <mpi.h>\nint main(void) { return MPI_Init(0, 0); }\n' >"$1/probe.c"
	mpi_error=$(LC_ALL=C "$mpicc" "$1/probe.c" -o "$1/probe" -Wl,-y,MPI_Init 2>&1) || return
	mpi_library=$(sed -nE 's/^([^/][^:]*: |\S*ld[^/: ]*: )?(.*): (shared )?definition of MPI_Init$/\2/p' <<<"$mpi_error" | head -n 1)
	header=$("$mpicc" -E "$1/probe.c" | sed -nE 's/^#(line)? *[0-9]+ "(.*\/mpi\.h)".*/\2/p' | sed -n 1p)
	macros=$("$mpicc" -E -dM "$1/probe.c")
	mpi_error="cannot tell which mpi.h and which shared library it uses"
	[[ -f $mpi_library && -f $header ]] || return
	mpi_include=$(realpath "${header%/*}")
	mpi_library=$(realpath "${mpi_library%/*}")/${mpi_library##*/}

	case $macros in
	*"#define OPEN_MPI "*) mpi_name=openmpi ;;
	*"#define I_MPI_VERSION "*) mpi_name=intel ;;
	*"#define MVAPICH"*) mpi_name=mvapich ;;
	*) mpi_name=mpich ;;
	esac

	# Some wrappers record no search path. The loader would then take the system's
	# library of the same name, which is another MPI.
	mpi_rpath=${mpi_library%/*}
	while read -r loaded; do
		[[ ! $loaded -ef $mpi_library ]] || mpi_rpath=
	done < <(ldconfig -p 2>/dev/null | awk -F ' => ' '/mpi/ && !seen[$1]++ { print $2 }')

	read -r mpi_id _ < <({ echo "$mpi_include $macros" && stat -L -c '%n %s %Y' "$mpi_library"; } | cksum)
}

# try_mpi COMPILER is probe_mpi with a second chance for a wrapper whose own C
# compiler is not installed, as is usual in a conda environment.
try_mpi() {
	probe_mpi "$1" && return
	local error=$mpi_error
	if [[ -x $mpicc && -z ${OMPI_CC:-}${MPICH_CC:-} ]] && OMPI_CC=gcc MPICH_CC=gcc probe_mpi "$1"; then
		say "$mpicc does not work with its own compiler, so it is given GCC (OMPI_CC, MPICH_CC)"
		export OMPI_CC=gcc MPICH_CC=gcc OMPI_FC=${OMPI_FC:-gfortran} MPICH_FC=${MPICH_FC:-gfortran}
		return
	fi
	mpi_error=$error
	return 1
}

wants_mpich() { [[ ${TAGS:-} == *mpich* ]]; }

# search_mpi probes the first compiler that fits. It ends the script at a broken one
# that the user has loaded, because the next would be another MPI.
search_mpi() {
	local name prefix module=ompi-c compilers=(mpicc mpiicx mpiicc)
	! wants_mpich || module=mpich compilers+=(mpicc.mpich)
	[[ -z ${CRAYPE_VERSION:-} ]] || compilers=(cc "${compilers[@]}")
	prefix=$(pkg-config --variable=prefix "$module" 2>/dev/null) && compilers+=("$prefix/bin/mpicc")
	for name in "${compilers[@]}"; do
		if try_mpi "$name"; then
			wants_mpich && [[ $mpi_name == openmpi ]] || return 0
		elif [[ -x $mpicc ]] && ! is_systems "$mpicc"; then
			die "$mpicc cannot build an MPI program; repair it, or name another with MPICC="$'\n'"$mpi_error"
		fi
	done
	return 1
}

is_systems() { [[ ${1%/*} -ef /usr/bin ]]; }

# find_mpi sets probe_mpi's variables for MPICC, or else for the MPI on PATH. If
# there is no MPI at all, it installs Debian's.
find_mpi() {
	local launcher group=openmpi
	if [[ ${MPICC:-} ]]; then
		try_mpi "$MPICC" || die "MPICC=$MPICC cannot build an MPI program"$'\n'"$mpi_error"
		! wants_mpich || [[ $mpi_name != openmpi ]] || die "TAGS=$TAGS asks for MPICH, but MPICC=$MPICC is Open MPI's"
		return
	fi
	search_mpi && return
	if wants_mpich; then
		group=mpich
	elif launcher=$(command -v mpiexec || command -v mpirun) && ! is_systems "$launcher"; then
		die "there is $launcher, but no mpicc on PATH; load that MPI's development files, or name its compiler with MPICC="
	fi
	say "found no MPI; to use your own, put its mpicc on PATH or name it with MPICC="
	"$scripts/install-packages" build "$group" fortran
	search_mpi || die "Debian's $group cannot build an MPI program"$'\n'"$mpi_error"
}

need_go() {
	command -v go >/dev/null || die "Go is not on PATH; install version $(sed -n 's/^go //p' "$checkout/go.mod") or later"
}

# use_mpi makes every later go command build with find_mpi's MPI.
use_mpi() {
	need_go
	find_mpi
	# Jobs that the caller starts should get the launcher that belongs to MPICC.
	if [[ ${MPICC:-} && -x ${mpicc%/*}/mpiexec && ! $(command -v mpiexec) -ef ${mpicc%/*}/mpiexec ]]; then
		PATH=${mpicc%/*}:$PATH
	fi

	# Go's cache knows nothing of headers and libraries outside the module. The number
	# among the compiler's arguments makes it compile again, and in a tag, link again.
	# --as-needed keeps MPI out of the programs that do not call it.
	printf -v CC "'%s' -DRMASTORE_MPI_ID=%s -Wl,--as-needed" "$mpicc" "$mpi_id"
	# shellcheck disable=SC2089 # the quotes are for Go
	[[ -z $mpi_rpath ]] || printf -v CC "%s '-Wl,-rpath,%s'" "$CC" "$mpi_rpath"
	local flag flags=() tags=mpicc,mpi$mpi_id${TAGS:+,${TAGS// /,}}
	for flag in $(go env GOFLAGS); do
		[[ $flag == -tags=* ]] || flags+=("$flag")
	done
	# shellcheck disable=SC2090
	export CC MPICC=$mpicc CGO_ENABLED=1 GOFLAGS="${flags[*]} -tags=$tags"
}

# find_mpifort prints the Fortran compiler that belongs to mpicc: MPIFORT, if set.
find_mpifort() {
	local name=${mpicc##*/} sibling
	case $name in
	cc) name=ftn ;;
	mpiicx) name=mpiifx ;;
	mpiicc) name=mpiifort ;;
	mpicc*) name="mpifort${name#mpicc} mpif90${name#mpicc}" ;;
	*) name="mpifort mpif90" ;;
	esac
	[[ -z ${MPIFORT:-} ]] || { echo "$MPIFORT" && return; }
	for sibling in $name; do
		command -v "${mpicc%/*}/$sibling" && return
	done
	return 1
}
