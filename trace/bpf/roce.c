// Counts the RoCEv2 packets that pass through the kernel, which are those of
// Soft-RoCE. An adapter that offloads RoCE shows the kernel none.

#include "common.h"

#include <bpf/bpf_endian.h>

enum {
	ETHERNET_BYTES = 14, IPV4 = 0x0800, IPV6 = 0x86dd, IPV6_BYTES = 40,
	UDP = 17, ROCE_PORT = 4791, READ_REQUEST = 0x0c,
	NEXT_PROGRAM = -1, // tcx: no verdict on the packet
};

struct headers {
	__be16 source_port, port, udp_bytes, checksum;
	// The base transport header.
	__u8 opcode, flags;
	__be16 partition;
	__be32 queue_pair; // the destination's, in the low 24 bits
	__be32 sequence;
	// The RDMA extended header, which only some opcodes have.
	__be32 address[2], key, length;
};

#define BASE_BYTES __builtin_offsetof(struct headers, address)

enum seen { SEEN_EGRESS, SEEN_INGRESS, SEEN_RXE };

struct stream {
	__u32 device, queue_pair, opcode;
	enum seen seen;
};

struct total {
	__u64 packets, bytes, read_bytes;
};

HASH(totals, 1 << 14, struct stream, struct total);

// The devices to count on, by index.
HASH(devices, 256, __u32, __u8);

__u64 lost_counts;

static __always_inline void count(const struct headers *h, __u32 device, enum seen seen) {
	struct stream stream = {device, bpf_ntohl(h->queue_pair) & 0xffffff, h->opcode, seen};
	struct total blank = {}, *total = find_or_add(&totals, &stream, &blank);
	if (!total) {
		ADD(lost_counts, 1);
		return;
	}
	ADD(total->packets, 1);
	ADD(total->bytes, bpf_ntohs(h->udp_bytes) - 8);
	if (h->opcode == READ_REQUEST)
		ADD(total->read_bytes, bpf_ntohl(h->length));
}

static __always_inline void inspect(struct __sk_buff *skb, enum seen seen) {
	__u8 ip[10];
	if (bpf_skb_load_bytes(skb, ETHERNET_BYTES, ip, sizeof ip))
		return;
	__u32 udp = ETHERNET_BYTES;
	bool later_fragment = (ip[6] & 0x1f) | ip[7];
	if (skb->protocol == bpf_htons(IPV4) && ip[9] == UDP && !later_fragment)
		udp += (ip[0] & 15) * 4;
	else if (skb->protocol == bpf_htons(IPV6) && ip[6] == UDP)
		udp += IPV6_BYTES;
	else
		return;
	struct headers h = {};
	if (bpf_skb_load_bytes(skb, udp, &h, BASE_BYTES) || h.port != bpf_htons(ROCE_PORT))
		return;
	if (h.opcode == READ_REQUEST && bpf_skb_load_bytes(skb, udp, &h, sizeof h))
		return;
	count(&h, skb->ifindex, seen);
}

SEC("tcx/egress")
int on_egress(struct __sk_buff *skb) {
	inspect(skb, SEEN_EGRESS);
	return NEXT_PROGRAM;
}

SEC("tcx/ingress")
int on_ingress(struct __sk_buff *skb) {
	inspect(skb, SEEN_INGRESS);
	return NEXT_PROGRAM;
}

struct net_device { int ifindex; } KERNEL_STRUCT;
struct sk_buff {
	struct net_device *dev;
	unsigned char *head;
	__u16 transport_header;
} KERNEL_STRUCT;

// Packets between two queue pairs of one Soft-RoCE device never reach tcx.
SEC("kprobe/rxe_rcv")
int on_rxe_receive(void *regs) {
	struct sk_buff *skb = (void *)ARG(regs, 0);
	__u32 device = BPF_CORE_READ(skb, dev, ifindex);
	struct headers h;
	if (bpf_map_lookup_elem(&devices, &device) &&
	    !bpf_probe_read_kernel(&h, sizeof h, BPF_CORE_READ(skb, head) + BPF_CORE_READ(skb, transport_header)))
		count(&h, device, SEEN_RXE);
	return 0;
}
