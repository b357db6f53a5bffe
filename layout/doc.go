// Package layout says where the copies of a block live. It is arithmetic only:
// every rank that builds a [Layout] from the same [Config] gets the same
// answers, without talking to any other.
//
// Blocks are grouped into ranges, the unit of placement. Ranks sit on a ring,
// with the ranks of one failure domain side by side. Each range has a home, a
// seat on that ring, and its r copies are at r evenly spaced seats starting
// there. So the same r ranks hold all the ranges of a home, and data is lost
// only when all of them die. The [Placement] decides which ranges share a home.
//
// Every rank's arena is [Layout.Slots] range-sized slots. [Layout.Locate] maps
// a copy of a range to a rank and a slot, and [Layout.At] maps back.
//
// With [Parity], a home has stripes in place of ranges, and the K+M ranges of a
// stripe take the seats of the copies.
//
// The scheme is that of Hübner, Hespe, Sanders and Stamatakis, "ReStore:
// In-Memory REplicated STORagE for Rapid Recovery in Fault-Tolerant
// Algorithms", FTXS 2022.
package layout
