package engine

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/plain"
	"github.com/rmastore/rmastore/rma"
)

// Recovery where MPI reports no deaths. No collective can span the dead, so
// the lowest surviving worker leads by messages until a new communicator stands.

// maxVerdictBytes bounds the text of the leader's answer.
const maxVerdictBytes = 512

func (g *group) recoverDeclared(c call, lost []rma.WorldRank) (Change, error) {
	dead, stranger := g.identify(lost)
	if contains(dead, g.me) && stranger == nil {
		return Change{}, g.leave()
	}
	if stranger != nil {
		// This rank stays to tell the others, even if it listed itself.
		dead = slices.DeleteFunc(dead, func(id int) bool { return id == g.me })
	}
	if err := g.confirm(c, lost, dead, stranger); err != nil {
		return Change{}, err
	}
	if g.pending != nil {
		if err := g.pending.drain(c, dead); err != nil {
			return Change{}, err
		}
	}
	if g.leader(dead) == g.me {
		if err := g.wakeSpares(c, dead, false); err != nil {
			return Change{}, err
		}
	}
	return g.regroupWithout(c, dead)
}

// leave ends this rank's part in the job.
func (g *group) leave() error {
	if g.pending != nil {
		g.pending.abandon(ErrReleased)
	}
	revoke(g.user, g.control, g.all)
	g.ended = ErrReleased
	return ErrReleased
}

func (g *group) leader(dead []int) int {
	return g.workers[slices.IndexFunc(g.workers, func(id int) bool { return !contains(dead, id) })]
}

func (g *group) rankInAll(id int) int { return slices.Index(g.inAll, id) }

// confirm checks that all surviving workers named the same dead, since a
// communicator made from lists that differ would hang them all.
func (g *group) confirm(c call, lost []rma.WorldRank, dead []int, stranger error) error {
	claim := fmt.Sprint(slices.Compact(slices.Sorted(slices.Values(lost))))
	if stranger == nil {
		claim = fmt.Sprint(g.worldRanks(dead))
	}
	mine, verdict := abridged(claim), make([]byte, maxVerdictBytes)
	leader := g.leader(dead)
	if leader != g.me {
		peer := g.rankInAll(leader)
		if err := exchange(c, g.all, tagDeclare, []rma.Message{{Data: mine, Peer: peer, Send: true}, {Data: verdict, Peer: peer}}); err != nil {
			return err
		}
		return verdictError(verdict)
	}
	var claims, answers []rma.Message
	for rank, id := range g.inAll {
		if id != g.me && !contains(dead, id) && !slices.Contains(g.spares, id) {
			claims = append(claims, rma.Message{Data: make([]byte, len(mine)), Peer: rank})
			answers = append(answers, rma.Message{Data: verdict, Peer: rank, Send: true})
		}
	}
	if err := exchange(c, g.all, tagDeclare, claims); err != nil {
		return err
	}
	if i := slices.IndexFunc(claims, func(m rma.Message) bool { return !slices.Equal(m.Data, mine) }); i >= 0 {
		copy(verdict, invalidf("the ranks declared lost differ: rank %d lists %s, rank %d lists %s",
			g.processes[g.me].world, unabridged(mine), g.all.WorldRank(claims[i].Peer), unabridged(claims[i].Data)).Error())
	} else if stranger != nil {
		copy(verdict, stranger.Error())
	}
	if err := exchange(c, g.all, tagDeclare, answers); err != nil {
		return err
	}
	return verdictError(verdict)
}

// A claim travels as the hash of its text, and as much of the text as fits.
const claimHashBytes, claimTextBytes = 8, 120

func abridged(claim string) []byte {
	out := make([]byte, claimHashBytes+claimTextBytes)
	binary.LittleEndian.PutUint64(out, xxh3.HashString(claim))
	copy(out[claimHashBytes:], claim)
	return out
}

func unabridged(claim []byte) []byte { return bytes.TrimRight(claim[claimHashBytes:], "\x00") }

func verdictError(verdict []byte) error {
	if verdict[0] == 0 {
		return nil
	}
	return &rankError{text: string(bytes.TrimRight(verdict, "\x00")), kind: ErrInvalid}
}

// wakeSpares sends each living spare a word that says whether the job is
// closing, and then the dead.
func (g *group) wakeSpares(c call, dead []int, closing bool) error {
	words := append([]int{0}, dead...)
	if closing {
		words[0] = 1
	}
	data, _ := plain.Bytes(words)
	var messages []rma.Message
	for _, id := range g.spares {
		if !contains(dead, id) {
			messages = append(messages, rma.Message{Data: data, Peer: g.rankInAll(id), Send: true})
		}
	}
	return exchange(c, g.all, tagWake, messages)
}

func (g *group) regroupWithout(c call, dead []int) (Change, error) {
	var ranks []int
	for rank, id := range g.inAll {
		if !contains(dead, id) {
			ranks = append(ranks, rank)
		}
	}
	revoke(g.user, g.control, g.all)
	living, err := g.all.Subset(ranks)
	if err != nil {
		return Change{}, err
	}
	return g.regroup(c, living, nil)
}
