#!/bin/sh
# Builds the hosts of a Cluster. SELF is the program that serves their logins.
set -e
role=$1 self=$2
users_path=$PATH
PATH=$PATH:/usr/sbin:/sbin

# furnish NAME gives this mount and UTS namespace what a host has for itself.
furnish() {
	echo "$1" >/proc/sys/kernel/hostname
	mount -t tmpfs tmpfs /dev/shm
	mount -t tmpfs tmpfs /run/tmp
	# UCX takes processes with one boot id for neighbours.
	cat /proc/sys/kernel/random/uuid >"/run/$1.boot"
	mount --bind "/run/$1.boot" /proc/sys/kernel/random/boot_id
}

sweep() {
	for pid in $(for net in /run/netns/*; do ip netns pids "${net##*/}"; done); do
		[ "$pid" = $$ ] || kill -9 "$pid" 2>/dev/null || true
	done
}

case $role in
login) # SELF COUNT; lasts until its standard input closes
	mount -t tmpfs tmpfs /run
	mkdir /run/tmp
	ip netns attach login $$
	trap 'sweep; sweep' EXIT # twice, for what was forked meanwhile
	mount -t sysfs sysfs /sys
	printf '127.0.0.1 localhost\n192.0.2.254 login\n' >/run/hosts
	numbers=$(seq 0 $(($3 - 1)))
	# The switch has the name of the others' adapters, so that one setting fits all.
	{
		printf '%s\n' "link set lo up" "link add eth0 type bridge" "address add 192.0.2.254/24 dev eth0" "link set eth0 up"
		for n in $numbers; do
			printf '%s\n' "netns add node$n" "link add to-node$n type veth peer name eth0 netns node$n" "link set to-node$n master eth0 up"
			echo "192.0.2.$((n + 1)) node$n" >>/run/hosts
		done
	} | ip -batch -
	mount --bind /run/hosts /etc/hosts
	for n in $numbers; do
		PATH=$users_path setsid -f "$(command -v ip)" netns exec "node$n" unshare --uts --ipc --pid --fork "$0" node "$self" "$n"
	done
	furnish login
	echo login $$
	read -r _ || true
	;;
node) # SELF NUMBER; is process 1 of its host
	read -r pid _ </proc/self/stat # as the test sees it, until /proc is replaced
	mount -t proc proc /proc
	furnish "node$3"
	printf '%s\n' "link set lo up" "address add 192.0.2.$(($3 + 1))/24 dev eth0" "link set eth0 up" | ip -batch -
	# No exec: this shell reaps the orphans.
	PATH=$users_path "$self" -as-sshd "node$3 $pid"
	;;
esac
