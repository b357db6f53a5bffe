#!/bin/sh
# The hosts of mpitest.Nodes. What this does depends on the name it is called by.
set -e
dir=${0%/*}
PATH=$PATH:/usr/sbin:/sbin

case ${0##*/} in
cluster) # NODES; runs in new network and mount namespaces, which become the login host
	mount -t tmpfs tmpfs /run
	ip link set lo up
	ip link add switch type bridge
	ip address add 192.0.2.254/24 dev switch
	ip link set switch up
	printf '127.0.0.1 localhost\n192.0.2.254 %s\n' "$(uname -n)" >/run/hosts
	for n in $(seq 0 $(($1 - 1))); do
		ip netns add "node$n"
		ip link add "port$n" type veth peer name eth0 netns "node$n"
		ip link set "port$n" master switch up
		ip -n "node$n" address add "192.0.2.$((n + 1))/24" dev eth0
		ip -n "node$n" link set eth0 up
		ip -n "node$n" link set lo up
		echo "192.0.2.$((n + 1)) node$n" >>/run/hosts
	done
	mount --bind /run/hosts /etc/hosts
	echo $$ >"$dir/pid"
	echo ready
	read -r _ || true
	for n in $(seq 0 $(($1 - 1))); do
		for pid in $(ip netns pids "node$n"); do kill -9 "$pid" || true; done
	done
	;;
mpirun) # the real one, on the login host
	exec nsenter --target "$(cat "$dir/pid")" --net --mount --wd="$PWD" "$(readlink "$dir/launcher")" "$@"
	;;
login) # HOST COMMAND...; stands in for ssh, and like it passes on little of the environment
	host=$1
	shift
	exec env -i HOME="$HOME" PATH="$PATH" ip netns exec "$host" unshare --uts \
		sh -c "echo $host >/proc/sys/kernel/hostname; mount -t tmpfs tmpfs /dev/shm; $*"
	;;
esac
