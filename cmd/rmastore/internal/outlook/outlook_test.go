package outlook

import (
	"strings"
	"testing"
)

func TestEachSetupSurvivesWhatItCan(t *testing.T) {
	// The columns are a rank's death, a frozen rank, a node, the launcher, run's node, and the allocation.
	for want, s := range map[string]Setup{
		"PR R R R - - / calls Recover":     {Told, "", 4, 4, 8},
		"PR R R R - - / names the dead":    {Untold, "", 2, 2, 2},
		"R R R R - - / any 2 nodes":        {Never, "", 4, 3, 3},
		"PR R - R - - / on one node":       {Told, "", 4, 1, 1},
		"R R - R - - / needs a second":     {Told, "", 1, 1, 8},
		"P - - - - - / the directory":      {Told, "the directory is full", 4, 4, 8},
		"- - - - - - / the trial's reason": {Never, "the trial's reason", 4, 4, 8},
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
