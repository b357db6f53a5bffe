package tracereport

import (
	"strings"
	"testing"

	"github.com/go-rod/rod/lib/input"
	"github.com/go-rod/rod/lib/proto"

	"github.com/rmastore/rmastore/internal/testkit/browser"
)

func TestReportInChromium(t *testing.T) {
	chromium := browser.Start(t)
	open := func(t *testing.T, r *Record) browser.Tab { return browser.Open(t, chromium, output(t, WriteHTML, r)) }

	t.Run("charts", func(t *testing.T) {
		v := open(t, twoNodes())
		v.MustElement("#whole").MustClick()
		v.WantText("#range", "2 s from 0 ns")
		const gutter = 150
		plot := v.MustElement("#axis").MustShape().Box().Width - gutter - 16
		at := func(seconds float64) float64 { return gutter + plot*seconds/2 }

		if v.Point("#timeline", at(0.3), 3*36+24) || !v.Point("#timeline", at(1.3), 3*36+24) {
			t.Error("rank 1's get is not drawn in the second second")
		}
		v.WantText("#tip", "MPI_Get of 1 KiB, target 0\nat 1.1 s, took 400 ms\nrank 1 on b")
		if !v.Point("#links", at(0.25), 10) {
			t.Error("the link's peak is not drawn")
		}
		v.WantText("#tip", "sent 477 MiB/s (50.0% of 8 Gb/s)")
		if v.Point("#heat", 66, 50) || !v.Point("#heat", 66+96, 50) {
			t.Error("the heat map is not off the diagonal")
		}
		v.WantText("#tip", "rank 0, target rank 1\ngets: 3, 3 KiB")
		v.WantText("#measure", "bytes gotgets")

		v.MustElement("#zoom-in").MustClick()
		v.WantText("#range", "1 s from 500 ms")
		v.Point("#timeline", gutter+plot/2, 10)
		v.Mouse.MustDown(proto.InputMouseButtonLeft)
		v.Point("#timeline", gutter+plot*0.6, 10)
		v.Mouse.MustUp(proto.InputMouseButtonLeft)
		v.WantText("#range", " ms from ")
	})

	t.Run("text stays text", func(t *testing.T) {
		v := open(t, twoNodes())
		v.Point("#timeline", 300, 36+10)
		for _, selector := range []string{"#command", "#caveats", "#legend", "#tip", "table", "title"} {
			v.WantText(selector, hostile)
		}
		if v.MustEval(`() => "broken" in window || document.images.length > 0`).Bool() {
			t.Error("a name became markup")
		}
	})

	t.Run("nothing traced", func(t *testing.T) {
		open(t, &Record{Recordings: 1, Unprobed: 1}).WantText("h1", "not traced")
	})

	t.Run("a restart of 4,096 ranks", func(t *testing.T) {
		r := restarted(65, 64)
		v := open(t, r)
		v.WantText(".recovery h2", "Host n1 was lost with ranks 64-127")
		v.WantText(".recovery .waited", "Loading waited for rank 4095 on n64")
		job := v.Sweep("#job", 30) + v.Sweep("#job", 10)
		for _, want := range []string{"host n1 was lost", "noticed: ", "restart 1: 4,096 ranks", "detect took 2 s", "load took 1 s"} {
			if !strings.Contains(job, want) {
				t.Errorf("the job's row does not tell of %q: %s", want, job)
			}
		}
		// Only what is in sight is drawn, and the rank that was waited for is.
		if height := v.MustEval(`() => document.getElementById("timeline").height`).Num(); height > 1400 {
			t.Errorf("the canvas is %v pixels high", height)
		} else if row := v.Sweep("#timeline", height-36+24); !strings.Contains(row, "MPI_Get of 1 MiB, target 0") || !strings.Contains(row, "rank 4095 (restart 1) on n64") {
			t.Errorf("the last row says %q", row)
		}
		v.MustElement("#find").MustInput("2000").MustType(input.Enter)
		height := v.MustEval(`() => document.getElementById("timeline").height`).Num()
		if row := v.Sweep("#timeline", height/2); !strings.Contains(row, "rank 2000 (restart 1) on n32") {
			t.Errorf("the row that was found says %q", row)
		}
		v.WantText(".all-rows", "Show all 8192 rows")
		v.MustElement("#heat").MustScrollIntoView()
		v.Point("#heat", 57, 41)
		v.WantText("#tip", "ranks 0–31, target ranks 0–31\ngets: 32, 32 MiB")
	})
}
