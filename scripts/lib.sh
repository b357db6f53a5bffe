# shellcheck shell=bash disable=SC2034
# Sourced by the scripts beside it.

scripts=$(cd "${BASH_SOURCE[0]%/*}" && pwd -P)
checkout=${scripts%/*}
cache=${XDG_CACHE_HOME:-$HOME/.cache}/rmastore

# debootstrap, depmod and ip live in directories that a user's PATH may lack.
PATH=$PATH:/usr/sbin:/sbin

say() { printf '%s: %s\n' "${0##*/}" "$*" >&2; }

die() {
	say "$@"
	exit 1
}

# unavailable ends with status 77, which means "this machine cannot", not "it broke".
unavailable() {
	say "$@"
	exit 77
}

as_root() {
	if ((EUID == 0)); then
		"$@"
	elif command -v sudo >/dev/null; then
		sudo "$@"
	else
		unavailable "root or sudo is needed for: $*"
	fi
}

# cached DIR BUILDER makes DIR unless it exists. BUILDER fills the directory it is
# given, under a lock, and DIR appears only when it has succeeded.
cached() {
	local dir=$1 builder=$2
	[[ -d $dir ]] && return
	mkdir -p "${dir%/*}"
	(
		flock 9
		[[ -d $dir ]] && exit
		[[ ! -e $dir.partial ]] || as_root rm -rf --one-file-system "$dir.partial"
		mkdir "$dir.partial"
		"$builder" "$dir.partial" </dev/null >&2 9>&-
		mv "$dir.partial" "$dir"
	) 9>"$dir.lock"
}
