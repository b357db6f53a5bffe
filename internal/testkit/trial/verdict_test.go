package trial

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/layout"
)

// The judge must be able to say no.
func TestVerdicts(t *testing.T) {
	const first = "0 started a 0;0 started b 0;0 started c 0;0 fresh a 0;0 committed a 5;0 committed b 4;"
	for _, c := range []struct {
		name, events, lost string
		status             int
		output             string
		want               Outcome
	}{
		{name: "resumes", events: "1 loaded a 5 0;1 restored a 5;1 checked a 9", lost: "b", want: Finished},
		{name: "commit that did not return", events: "1 restored a 6;1 checked a 9", lost: "b", want: Finished},
		{name: "from the future", events: "1 restored a 7;1 checked a 9", lost: "b", want: WrongResult},
		{name: "an older step", events: "1 restored a 4;1 checked a 9", lost: "b", want: WrongResult},
		{name: "from disk", events: "1 loaded a 5 8;1 restored a 5;1 checked a 9", lost: "b", want: WrongResult},
		{name: "starts over needlessly", events: "1 fresh a 0 gone;1 checked a 9", lost: "b", want: WrongResult},
		{name: "starts over silently", events: "1 fresh a 0;1 checked a 9", lost: "bc", want: WrongResult},
		{name: "starts over and says so", events: "1 fresh a 0 gone;1 checked a 9", lost: "bc", want: Reported},
		{name: "starts over after closing", events: "0 checked a 5;1 fresh a 0;1 checked a 9", lost: "b", want: Finished},
		{name: "false loss", events: "1 lost a 0 gone", lost: "b", status: 3, want: WrongResult},
		{name: "a spare host holds nothing", events: "1 lost a 0 gone", lost: "bd", status: 3, want: WrongResult},
		{name: "true loss", events: "1 lost a 0 gone", lost: "bc", status: 3, want: Reported},
		{name: "loss with status 0", events: "1 lost a 0 gone", lost: "bc", want: WrongResult},
		{name: "wrong byte", events: "1 wrong a 5 block 3", lost: "b", status: 3, want: WrongResult},
		{name: "false success", lost: "b", want: WrongResult},
		{name: "no restart", lost: "b", status: 1, want: GaveUp},
		{name: "panic", events: "0 checked a 5", output: "x\npanic: oops\n", want: Crashed},
	} {
		var text strings.Builder
		for line := range strings.SplitSeq(strings.TrimSuffix(first+c.events, ";"), ";") {
			word := strings.SplitN(line+" ", " ", 5)
			fmt.Fprintf(&text, "%s %s 0 3 %s %s 2 %s\n", word[1], word[0], word[2], word[3], word[4])
		}
		r := record{events: parseEvents(text.String()), replicas: 2, status: c.status, output: c.output}
		for _, host := range c.lost {
			r.losses = append(r.losses, loss{string(host), time.Unix(0, 1)})
		}
		if got, why := r.judge(); got != c.want {
			t.Errorf("%s: %v (%s), want %v", c.name, got, why, c.want)
		}
	}
}

// Hosts a, b and c have two ranks each, so 4+2 survives the loss of one.
func TestVerdictsWithParity(t *testing.T) {
	data := stripes{parity: layout.Parity{K: 4, M: 2}, blocks: 100_000}
	var started Events
	for rank, host := range "aabbcc" {
		started = append(started, Event{Kind: Started, Rank: rank, Host: string(host)})
	}
	losses := []loss{{"b", time.Unix(0, 1)}, {"c", time.Unix(0, 1)}}
	lost := data.lost(started, losses)
	var blocks uint64
	for _, run := range lost {
		blocks += run.Count
	}
	if blocks < 62_000 || blocks > 71_000 {
		t.Fatalf("two of three hosts take %d blocks with them", blocks)
	}
	for name, c := range map[string]struct {
		losses []loss
		listed []layout.Range
		want   Outcome
	}{
		"the right list": {losses, lost, Reported},
		"too few blocks": {losses, lost[1:], WrongResult},
		"every block":    {losses, []layout.Range{{Count: data.blocks}}, WrongResult},
		"only one host":  {losses[:1], lost, WrongResult},
	} {
		told := Event{Kind: Lost, Attempt: 1, Time: time.Unix(0, 2), Note: "restore: " + fingerprint(c.listed)}
		events := slices.Concat(started, Events{{Kind: Fresh}, {Kind: Committed, Step: 5}, told})
		if got, why := (record{events: events, losses: c.losses, stripes: data, status: 3}).judge(); got != c.want {
			t.Errorf("%s: %v (%s), want %v", name, got, why, c.want)
		}
	}
}
