package tracereport

import (
	"crypto/sha256"
	_ "embed"
	"encoding/base64"
	"html/template"
	"io"
	"strings"
)

var (
	//go:embed page/report.html
	pageText string
	//go:embed page/report.css
	pageStyle string
	//go:embed page/common.js
	commonScript string
	//go:embed page/timeline.js
	timelineScript string
	//go:embed page/heatmap.js
	heatMapScript string
)

// WriteHTML writes a report that stands alone. Whatever came from the traced
// job reaches the page escaped by html/template, and its script handles it only
// as text; the page's policy lets no other script run and nothing be fetched.
func WriteHTML(w io.Writer, r *Record) error {
	page, err := template.New("report").Parse(pageText)
	if err != nil {
		return err
	}
	s := Summarize(r)
	script := commonScript + timelineScript + heatMapScript
	digest := sha256.Sum256([]byte(script))
	return page.Execute(w, map[string]any{
		"Summary":   s,
		"Nodes":     shorten(strings.Join(s.Nodes, ", "), 200),
		"Duration":  microseconds(s.DurationMs * 1e3),
		"Headline":  s.headline(),
		"Caveats":   s.caveats(),
		"Complete":  s.Dropped == Dropped{} && s.MPI.Traced,
		"Tables":    s.tables(),
		"MPISource": s.source(MPI),
		"Data": map[string]any{
			"duration": r.Duration, "minInterval": minInterval, "nodes": len(r.Nodes), "names": list(r.Names),
			"processes": list(r.Processes), "spans": list(r.Spans), "links": list(r.Links), "pairs": s.MPI.Pairs,
		},
		"Style":      template.CSS(pageStyle),
		"Script":     template.JS(script),
		"ScriptHash": base64.StdEncoding.EncodeToString(digest[:]),
	})
}
