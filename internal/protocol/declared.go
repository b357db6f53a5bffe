package protocol

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// declared is the detector where the program names the dead. No collective can
// span them, so the lowest surviving worker leads by messages until a new
// communicator stands.
type declared struct{}

func (declared) alarm(call) bool { return false }

func (d declared) recover(c call, lost []fabric.WorldRank) (Change, error) {
	dead, stranger := c.identify(lost)
	if contains(dead, c.me) {
		// Others that list this rank do not talk to it, so it judges its own list.
		if stranger != nil {
			return Change{}, stranger
		}
		return Change{}, c.leave()
	}
	leader := d.leader(c, dead)
	// A communicator made from lists that differ would hang them all.
	named := c.worldRanks(dead)
	if stranger != nil {
		named = slices.Compact(slices.Sorted(slices.Values(lost)))
	}
	var err error
	if leader == c.me {
		err = d.judge(c, claimOf(named), dead, stranger)
	} else {
		err = d.plead(c, claimOf(named), leader)
	}
	if err == nil && c.pending != nil {
		err = c.pending.drain(c, dead)
	}
	if err == nil && leader == c.me {
		err = summon(c, summons{dead: dead})
	}
	if err != nil {
		return Change{}, err
	}
	return d.regroupWithout(c, dead)
}

func (declared) leader(c call, dead []int) int {
	return c.workers[slices.IndexFunc(c.workers, func(id int) bool { return !contains(dead, id) })]
}

// A claim is a rank's list of the dead: the hash of its text, and as much of the
// text as fits.
type claim struct {
	hash uint64
	text [120]byte
}

func claimOf(ranks []fabric.WorldRank) claim {
	text := fmt.Sprint(ranks)
	c := claim{hash: xxh3.HashString(text)}
	copy(c.text[:], text)
	return c
}

func (c claim) String() string { return string(bytes.TrimRight(c.text[:], "\x00")) }

// A verdict is the leader's answer to the claims: what is invalid about them, or zeros.
type verdict [512]byte

func (v *verdict) err() error {
	if v[0] == 0 {
		return nil
	}
	return fault.Invalidf("%s", bytes.TrimRight(v[:], "\x00"))
}

// plead sends this rank's claim to the leader, and returns the verdict.
func (declared) plead(c call, mine claim, leader int) error {
	peer, answer := c.rankInAll(leader), new(verdict)
	messages := []fabric.Message{{Data: pack(nil, mine), Peer: peer, Send: true}, {Data: answer[:], Peer: peer}}
	if err := fabric.Swap(c.wait, c.all, tagDeclare, messages); err != nil {
		return err
	}
	return answer.err()
}

// judge checks that all surviving workers make the leader's claim, and tells them.
func (declared) judge(c call, mine claim, dead []int, stranger error) error {
	var claims, answers []fabric.Message
	expected, answer := pack(nil, mine), new(verdict)
	for rank, id := range c.inAll {
		if id != c.me && !contains(dead, id) && !slices.Contains(c.spares, id) {
			claims = append(claims, fabric.Message{Data: make([]byte, len(expected)), Peer: rank})
			answers = append(answers, fabric.Message{Data: answer[:], Peer: rank, Send: true})
		}
	}
	if err := fabric.Swap(c.wait, c.all, tagDeclare, claims); err != nil {
		return err
	}
	if i := slices.IndexFunc(claims, func(m fabric.Message) bool { return !slices.Equal(m.Data, expected) }); i >= 0 {
		other, _ := unpack[claim](claims[i].Data)
		copy(answer[:], fmt.Sprintf("the ranks declared lost differ: rank %d lists %v, rank %d lists %v",
			c.processes[c.me].world, mine, c.all.WorldRank(claims[i].Peer), other))
	} else if stranger != nil {
		copy(answer[:], strings.TrimPrefix(stranger.Error(), fault.Invalidf("").Error()))
	}
	if err := fabric.Swap(c.wait, c.all, tagDeclare, answers); err != nil {
		return err
	}
	return answer.err()
}

// rollCall returns once the leader has heard from all the given ranks of c.all.
func (declared) rollCall(c call, leader int, ranks []int) error {
	if c.all.Rank() != leader {
		messages := []fabric.Message{{Data: []byte{0}, Peer: leader, Send: true}, {Data: []byte{0}, Peer: leader}}
		return fabric.Swap(c.wait, c.all, tagDeclare, messages)
	}
	for _, send := range []bool{false, true} {
		var messages []fabric.Message
		for _, rank := range ranks {
			if rank != leader {
				messages = append(messages, fabric.Message{Data: []byte{0}, Peer: rank, Send: send})
			}
		}
		if err := fabric.Swap(c.wait, c.all, tagDeclare, messages); err != nil {
			return err
		}
	}
	return nil
}

func (d declared) regroupWithout(c call, dead []int) (Change, error) {
	var ranks []int
	for rank, id := range c.inAll {
		if !contains(dead, id) {
			ranks = append(ranks, rank)
		}
	}
	// No context ends a Subset, so all must be known to be here now. The first
	// round that waits for a rank may count others that have given up meanwhile.
	// For workers that round was the claims, and spares have had none.
	for range 1 + min(len(c.spares), 1) {
		if err := d.rollCall(c, c.rankInAll(d.leader(c, dead)), ranks); err != nil {
			return Change{}, err
		}
	}
	revoke(c.user, c.control, c.all)
	living, err := c.all.Subset(ranks)
	if err != nil {
		return Change{}, err
	}
	return regroup(c, living, nil)
}

func (d declared) answer(c call, s summons) (Change, error) {
	if !s.closing {
		return d.regroupWithout(c, s.dead)
	}
	_, err := answerClose(c)
	return Change{}, err
}

func (declared) desert(call) error {
	return fault.Invalidf("this spare was promoted while it was closing")
}
