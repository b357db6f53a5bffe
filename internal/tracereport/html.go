package tracereport

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"html/template"
	"io"
	"maps"
	"slices"
	"strconv"
)

//go:embed page
var pageFiles embed.FS

func pageText(names ...string) string {
	var text []byte
	for _, name := range names {
		file, _ := pageFiles.ReadFile("page/" + name) // they are compiled in
		text = append(text, file...)
	}
	return string(text)
}

// WriteHTML writes a report that stands alone. Whatever came from the traced
// job reaches the page escaped by html/template, and its script handles it only
// as text; the page's policy lets no other script run and nothing be fetched.
func WriteHTML(w io.Writer, r *Record) error {
	page, err := template.New("report").Funcs(template.FuncMap{"duration": duration}).Parse(pageText("report.html"))
	if err != nil {
		return err
	}
	s := Summarize(r)
	script := pageText("common.js", "rows.js", "view.js", "timeline.js", "links.js", "recoveries.js", "heatmap.js")
	digest := sha256.Sum256([]byte(script))
	loaders := []int{}
	for _, v := range s.Recoveries {
		if loaders = append(loaders, -1); v.Loader != nil {
			loaders[len(loaders)-1] = v.Loader.process
		}
	}
	return page.Execute(w, map[string]any{
		"Summary":   s,
		"Nodes":     someOf(s.Nodes),
		"Duration":  duration(r.Duration),
		"Headline":  s.headline(),
		"Caveats":   s.caveats(),
		"Complete":  s.complete(),
		"Tables":    pageTables(&s),
		"MPISource": s.source(MPI),
		"Data": map[string]any{
			"duration": r.Duration, "nodes": len(r.Nodes), "names": list(r.Names), "kinds": kinds,
			"processes": r.pageProcesses(), "spans": list(r.Spans), "links": r.pageLinks(), "heat": r.heatMaps(&s),
			"hosts": s.Hosts, "marks": r.marks(), "recoveries": s.Recoveries, "loaders": loaders,
		},
		"Style":      template.CSS(pageText("report.css")),
		"Script":     template.JS(script),
		"ScriptHash": base64.StdEncoding.EncodeToString(digest[:]),
	})
}

// shownRows is how many rows of a table a browser lays out before it is asked for all.
const shownRows = 256

type pageTable struct {
	table
	Shown, Rest table
}

func pageTables(s *Summary) (tables []pageTable) {
	for _, t := range s.tables() {
		shown, rest, n := t, t, min(len(t.Rows), shownRows)
		shown.Rows, rest.Rows = t.Rows[:n], t.Rows[n:]
		tables = append(tables, pageTable{t, shown, rest})
	}
	return tables
}

type pageProcess struct {
	Process
	Group  string `json:"group,omitempty"`
	Ending string `json:"ending,omitempty"`
}

func (r *Record) pageProcesses() []pageProcess {
	processes := make([]pageProcess, len(r.Processes))
	for i, p := range r.Processes {
		processes[i] = pageProcess{p, r.worldName(p.world()), p.ending()}
	}
	return processes
}

type pageLink struct {
	Link
	Steps [][4]int64 `json:"steps"` // start, end, sent and received, where there was traffic
}

func (r *Record) pageLinks() []pageLink {
	links := []pageLink{}
	for _, l := range r.Links {
		link := pageLink{l, [][4]int64{}}
		link.Samples = nil
		for _, s := range l.steps() {
			if s.sent+s.received > 0 {
				link.Steps = append(link.Steps, [4]int64{int64(s.start), int64(s.end), int64(s.sent), int64(s.received)})
			}
		}
		if len(l.Samples) > 1 {
			links = append(links, link)
		}
	}
	return links
}

// heatSide is the most cells along a heat map. In a larger job a cell adds up blocks of ranks.
const heatSide = 128

// A heatMap is the pairs of one world.
type heatMap struct {
	Name  string `json:"name"`
	Ranks int    `json:"ranks"`
	Block int    `json:"block"` // the ranks to a cell
	// Cells has calls and bytes, by "row column" and the kind of transfer.
	Cells map[string]map[string][2]uint64 `json:"cells"`
	// Blind are the rows in which a rank was not traced.
	Blind []int `json:"blind"`
}

func (r *Record) heatMaps(s *Summary) []heatMap {
	rolls, all := r.rolls(), []heatMap{}
	index := map[world]int{}
	for _, w := range slices.SortedFunc(maps.Keys(rolls), world.compare) {
		m := heatMap{r.worldName(w), rolls[w].size, (rolls[w].size-1)/heatSide + 1, map[string]map[string][2]uint64{}, []int{}}
		if m.Ranks < 1 {
			continue
		}
		traced := map[int]int{}
		for rank := range rolls[w].traced {
			traced[rank/m.Block]++
		}
		for row := range (m.Ranks-1)/m.Block + 1 {
			if traced[row] < min(m.Block, m.Ranks-row*m.Block) {
				m.Blind = append(m.Blind, row)
			}
		}
		index[w], all = len(all), append(all, m)
	}
	for _, p := range s.MPI.Pairs {
		i, ok := index[p.world()]
		if !ok || p.Rank < 0 {
			continue
		}
		m := all[i]
		key := strconv.Itoa(p.Rank/m.Block) + " " + strconv.Itoa(p.Target/m.Block)
		if m.Cells[key] == nil {
			m.Cells[key] = map[string][2]uint64{}
		}
		for _, k := range kinds {
			if calls, bytes := p.of(k.Op); *calls > 0 {
				sum := m.Cells[key][k.Op]
				m.Cells[key][k.Op] = [2]uint64{sum[0] + *calls, sum[1] + *bytes}
			}
		}
	}
	return all
}
