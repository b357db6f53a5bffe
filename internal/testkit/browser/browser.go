// Package browser opens a page in Chromium, which can reach nothing but that page.
package browser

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
)

// Start returns a Chromium that ends with the test.
func Start(t *testing.T) *rod.Browser {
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
	return rod.New().ControlURL(address).Timeout(3 * time.Minute).MustConnect()
}

// A Tab shows a page.
type Tab struct {
	*rod.Page
	t *testing.T
}

// Open fails the test if the page throws, or asks for anything but itself.
// RMASTORE_TEST_PICTURES names a directory for a picture of it as the test leaves it.
func Open(t *testing.T, browser *rod.Browser, html string) Tab {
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
		if dir := os.Getenv("RMASTORE_TEST_PICTURES"); dir != "" {
			page.Mouse.MustMoveTo(0, 0)
			page.MustEval(`() => scrollTo(0, 0)`)
			page.MustScreenshot(dir + "/" + strings.ReplaceAll(t.Name(), "/", "-") + ".png")
		}
		page.MustClose()
	})
	return Tab{page, t}
}

// Text returns that of the first element that matches.
func (tab Tab) Text(selector string) string {
	return tab.MustEval(`(s) => document.querySelector(s).textContent`, selector).Str()
}

// WantText checks that an element says something.
func (tab Tab) WantText(selector, want string) {
	tab.t.Helper()
	if got := tab.Text(selector); !strings.Contains(got, want) {
		tab.t.Errorf("%s says %q, want %q", selector, got, want)
	}
}

// Point moves the mouse over a canvas, and says whether it is painted in colour there.
func (tab Tab) Point(selector string, x, y float64) (painted bool) {
	box := tab.MustElement(selector).MustShape().Box()
	tab.Mouse.MustMoveTo(box.X+x, box.Y+y)
	return tab.MustEval(`async (s, x, y) => {
		await new Promise(requestAnimationFrame);
		const [red, , blue, alpha] = document.querySelector(s).getContext("2d").getImageData(x, y, 1, 1).data;
		return alpha > 0 && Math.abs(red - blue) > 40;
	}`, selector, x, y).Bool()
}

// Sweep returns all that a canvas has the element #tip say along a row of its pixels.
func (tab Tab) Sweep(selector string, y float64) string {
	return tab.MustEval(`(s, y) => {
		const canvas = document.querySelector(s), box = canvas.getBoundingClientRect(), tip = document.getElementById("tip"), said = new Set();
		for (let x = 0; x < box.width; x += 2) {
			canvas.dispatchEvent(new PointerEvent("pointermove", { clientX: box.x + x, clientY: box.y + y }));
			if (!tip.hidden) said.add(tip.textContent);
		}
		tip.hidden = true;
		return [...said].join("\n\n");
	}`, selector, y).Str()
}
