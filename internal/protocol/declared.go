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
	if contains(dead, c.me) && stranger == nil {
		return Change{}, c.leave()
	}
	if stranger != nil {
		// This rank stays to tell the others, even if it listed itself.
		dead = slices.DeleteFunc(dead, func(id int) bool { return id == c.me })
	}
	leader := c.workers[slices.IndexFunc(c.workers, func(id int) bool { return !contains(dead, id) })]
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

func (declared) regroupWithout(c call, dead []int) (Change, error) {
	var ranks []int
	for rank, id := range c.inAll {
		if !contains(dead, id) {
			ranks = append(ranks, rank)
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
