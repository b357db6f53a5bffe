package tracereport

import (
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/go-rod/rod"
	"github.com/go-rod/rod/lib/launcher"
	"github.com/go-rod/rod/lib/proto"
)

func chromium(t *testing.T) *rod.Browser {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil && os.Getenv("CI") != "true" {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	// Naming the binary keeps rod from downloading one.
	l := launcher.New().Context(t.Context()).Bin(path).Leakless(false).NoSandbox(os.Geteuid() == 0).
		Set("disable-gpu").Set("disable-quic").Set("no-first-run").Set("disable-background-networking").
		Set("disable-component-update").Set("disable-sync").Set("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	address, err := l.Launch()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Kill(); l.Cleanup() })
	return rod.New().ControlURL(address).Timeout(90 * time.Second).MustConnect()
}

// A view is a report in a tab.
type view struct {
	*testing.T
	page *rod.Page
}

// open fails the test if the report throws, or asks for anything but itself.
func open(t *testing.T, browser *rod.Browser, r *Record) view {
	html := output(t, WriteHTML, r)
	var extra atomic.Int32
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		if request.URL.Path != "/" && request.URL.Path != "/favicon.ico" {
			extra.Add(1)
		}
		_, _ = w.Write([]byte(html))
	}))
	t.Cleanup(server.Close)
	page := browser.MustPage().WithPanic(func(failure any) { t.Fatal(failure) }).MustSetViewport(1300, 1400, 1, false)
	page.MustEvalOnNewDocument(`window.problems = [];
		addEventListener("error", (e) => problems.push(e.message));
		addEventListener("securitypolicyviolation", (e) => problems.push(e.violatedDirective))`)
	page.MustNavigate(server.URL).MustWaitLoad()
	t.Cleanup(func() {
		if problems := page.MustEval(`() => problems.join()`).Str(); problems != "" || extra.Load() > 0 {
			t.Errorf("problems %q, and %d further requests", problems, extra.Load())
		}
		page.MustClose()
	})
	return view{t, page}
}

func (v view) wantText(selector, want string) {
	v.Helper()
	if got := v.page.MustEval(`(s) => document.querySelector(s).textContent`, selector).Str(); !strings.Contains(got, want) {
		v.Errorf("%s says %q, want %q", selector, got, want)
	}
}

// point moves the mouse over a canvas, and says whether a bar is painted there.
func (v view) point(selector string, x, y float64) (painted bool) {
	box := v.page.MustElement(selector).MustShape().Box()
	v.page.Mouse.MustMoveTo(box.X+x, box.Y+y)
	return v.page.MustEval(`async (s, x, y) => {
		await new Promise(requestAnimationFrame);
		const [red, , blue, alpha] = document.querySelector(s).getContext("2d").getImageData(x, y, 1, 1).data;
		return alpha > 0 && Math.abs(red - blue) > 40;
	}`, selector, x, y).Bool()
}

func TestReportInChromium(t *testing.T) {
	browser := chromium(t)

	t.Run("charts", func(t *testing.T) {
		v := open(t, browser, twoNodes())
		v.page.MustElement("#whole").MustClick()
		v.wantText("#range", "2 s from 0 ns")
		const gutter = 170
		plot := v.page.MustElement("#axis").MustShape().Box().Width - gutter - 16
		at := func(seconds float64) float64 { return gutter + plot*seconds/2 }

		if v.point("#timeline", at(0.3), 36+24) || !v.point("#timeline", at(1.3), 36+24) {
			t.Error("rank 1's get is not drawn in the second second")
		}
		v.wantText("#tip", "MPI_Get of 1 KiB, target 0\nat 1.1 s, took 400 ms\nrank 1 · b")
		if !v.point("#links", at(0.25), 10) {
			t.Error("the link's peak is not drawn")
		}
		v.wantText("#tip", "sent 477 MiB/s (50.0% of 8 Gb/s)")
		if v.point("#heat", 66, 50) || !v.point("#heat", 66+96, 50) {
			t.Error("the heat map is not off the diagonal")
		}
		v.wantText("#tip", "rank 0, target rank 1\ngets: 3, 3 KiB")
		v.page.MustElement("#measure").MustSelect("bytes put")
		if v.point("#heat", 66+96, 50) {
			t.Error("the heat map shows puts that were never made")
		}

		v.page.MustElement("#zoom-in").MustClick()
		v.wantText("#range", "1 s from 500 ms")
		v.point("#timeline", gutter+plot/2, 10)
		v.page.Mouse.MustDown(proto.InputMouseButtonLeft)
		v.point("#timeline", gutter+plot*0.6, 10)
		v.page.Mouse.MustUp(proto.InputMouseButtonLeft)
		v.wantText("#range", " ms from ")
	})

	t.Run("text stays text", func(t *testing.T) {
		v := open(t, browser, twoNodes())
		v.point("#timeline", 300, 10)
		for _, selector := range []string{"#command", "#caveats", "#legend", "#tip", "table", "title"} {
			v.wantText(selector, hostile)
		}
		if v.page.MustEval(`() => "broken" in window || document.images.length > 0`).Bool() {
			t.Error("a name became markup")
		}
	})

	t.Run("nothing traced", func(t *testing.T) {
		open(t, browser, &Record{Recordings: 1, Unprobed: 1}).wantText("h1", "not traced")
	})

	t.Run("a thousand ranks", func(t *testing.T) {
		r := node("a", 0)
		for rank := 1; rank < 1000; rank++ {
			r.Processes = append(r.Processes, Process{Node: "a", Rank: rank})
			r.Flows = append(r.Flows, Flow{Process: rank, Target: rank / 2, Calls: 1, Bytes: 1024})
		}
		v := open(t, browser, &r)
		v.page.MustElement("#heat").MustScrollIntoView()
		v.point("#heat", 57, 41)
		v.wantText("#tip", "ranks 0–7, target ranks 0–7\ngets: 10, 10 KiB")
	})
}
