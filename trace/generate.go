package trace

// The objects are committed, so that building needs no clang. After a change in
// bpf/, run "scripts/check-bpf --update". The second include directory is where
// Debian keeps asm/types.h; nothing taken from it depends on the architecture.

//go:generate -command bpf2go go tool bpf2go -target bpfel -cflags "-O2 -Wall -Werror -mcpu=v2 -idirafter /usr/include/x86_64-linux-gnu -idirafter /usr/include/aarch64-linux-gnu"
//go:generate bpf2go -type event -type notice -type kind -type change -type hook -type member -type transfer -type sync -type wait -type length -type result -type exit -type flag -type family job bpf/job.c
//go:generate bpf2go -type seen roce bpf/roce.c
//go:generate bpf2go tally bpf/tally.c
