package outlook

import (
	"strings"
	"testing"
)

func TestEachSetupSurvivesWhatItCan(t *testing.T) {
	// The columns are a rank's death, a frozen rank, a node, the launcher, run's node, and the allocation.
	for want, s := range map[string]Setup{
		"PR R R R - - / calls Recover":     {Told, "", 3, 3, 8, false},
		"PR R R R - - / names the dead":    {Untold, "", 1, 1, 2, false},
		"R R R R - - / any 2 nodes":        {Never, "", 3, 2, 3, false},
		"PR R - R - - / on one node":       {Told, "", 3, 0, 1, false},
		"R R - R - - / needs a second":     {Told, "", 0, 0, 8, false},
		"PR R - R - - / of a stripe":       {Told, "", 2, 0, 2, true},
		"P - - - - - / the directory":      {Told, "the directory is full", 3, 3, 8, false},
		"- - - - - - / the trial's reason": {Never, "the trial's reason", 3, 3, 8, false},
	} {
		table := For(s)
		var ways []string
		for _, r := range table {
			ways = append(ways, map[string]string{"in place or by restart": "PR", "in place": "P", "by restart": "R", "not survived": "-"}[r.how()])
		}
		if want, words, _ := strings.Cut(want, " / "); strings.Join(ways, " ") != want || !strings.Contains(table.String(), words) {
			t.Errorf("%+v: want %s and %q, got\n%v", s, want, words, table)
		}
	}
}
