package bench

import (
	"fmt"
	"html"
	"io"
	"math"
	"slices"
	"strings"
)

const (
	plotWidth  = 900
	plotMargin = 20
	plotTop    = 92 // below the title, the set-up and the legend

	inkColour  = "#222"
	softColour = "#666"
	gridColour = "#e3e3e3"
)

// A look tells a method from the others by shape too, for print and for the colour-blind.
type look struct{ colour, marker string }

var looks = map[Method]look{
	Copies:       {"#56b4e9", `<circle r="4" fill="none" stroke="#56b4e9" stroke-width="2"/>`},
	theStore:     {"#0072b2", `<circle r="5.5"/>`},
	BareMPI:      {"#222222", `<path d="M-1.5-8h3v16h-3z"/>`},
	BareMessages: {"#cc79a7", `<path d="M-6-1.5h4.5v-4.5h3v4.5h4.5v3h-4.5v4.5h-3v-4.5h-4.5z"/>`},
	FileCached:   {"#e69f00", `<path d="M-4.5-4.5h9v9h-9z"/>`},
	FileUncached: {"#d55e00", `<path d="M0-6l6 10.5h-12z"/>`},
	MPIIO:        {"#009e73", `<path d="M0-6l6 6l-6 6l-6-6z"/>`},
}

// A canvas is an SVG document being written.
type canvas struct{ strings.Builder }

func newCanvas(height float64, title string, setUp []string, methods []Method) *canvas {
	c := new(canvas)
	fmt.Fprintf(c, `<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%g" viewBox="0 0 %[1]d %[2]g" font-family="Helvetica, Arial, sans-serif" font-size="12" role="img">`+"\n", plotWidth, height)
	fmt.Fprintf(c, "<title>%s</title>\n"+`<rect width="100%%" height="100%%" fill="#fff"/>`+"\n", html.EscapeString(title))
	fmt.Fprintf(c, `<text x="%d" y="28" font-size="16" font-weight="bold" fill="%s">%s</text>`+"\n", plotMargin, inkColour, html.EscapeString(title))
	c.text(plotMargin, 48, "start", softColour, strings.Join(setUp, ", "))
	for i, method := range methods {
		x := float64(plotMargin + 6 + 130*i)
		c.marker(x, 70, method, methodNames[method])
		c.text(x+12, 74, "start", inkColour, methodNames[method])
	}
	return c
}

func (c *canvas) text(x, y float64, anchor, colour, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s" fill="%s">%s</text>`+"\n", x, y, anchor, colour, html.EscapeString(text))
}

func (c *canvas) line(x1, y1, x2, y2 float64, colour string, width float64) {
	fmt.Fprintf(c, `<path d="M%.1f %.1fL%.1f %.1f" stroke="%s" stroke-width="%g"/>`+"\n", x1, y1, x2, y2, colour, width)
}

func (c *canvas) marker(x, y float64, method Method, tip string) {
	fmt.Fprintf(c, `<g transform="translate(%.1f %.1f)" fill="%s"><title>%s</title>%s</g>`+"\n", x, y, looks[method].colour, html.EscapeString(tip), looks[method].marker)
}

func (c *canvas) finish(w io.Writer) error {
	_, err := io.WriteString(w, c.String()+"</svg>\n")
	return err
}

// A timeAxis is logarithmic, and runs between round times that enclose the data.
type timeAxis struct {
	ticks    []float64 // in ms
	from, to float64   // on the canvas
}

func newTimeAxis(times []float64, from, to float64) timeAxis {
	const nanosecond = 1e-6
	low, high := max(slices.Min(times), nanosecond), max(slices.Max(times), nanosecond)
	steps := []float64{1}
	if high/low < 50 {
		steps = []float64{1, 2, 5}
	}
	axis := timeAxis{from: from, to: to}
	for power := math.Floor(math.Log10(low)) - 1; ; power++ {
		for _, step := range steps {
			tick := step * math.Pow(10, power)
			if tick <= low {
				axis.ticks = axis.ticks[:0]
			}
			if axis.ticks = append(axis.ticks, tick); tick >= high && len(axis.ticks) > 1 {
				return axis
			}
		}
	}
}

func (a timeAxis) at(ms float64) float64 {
	low, high := a.ticks[0], a.ticks[len(a.ticks)-1]
	return a.from + (a.to-a.from)*math.Log(max(ms, low)/low)/math.Log(high/low)
}

func tickLabel(ms float64) string {
	value, unit := scaled(ms)
	return fmt.Sprintf("%.6g %s", value, unit)
}

// WriteSVG plots every method's time for every operation, a row for each.
func (r *Report) WriteSVG(w io.Writer) error {
	const rowHeight, left, right = 32, 140, plotWidth - 120
	ops, methods := r.ops(), r.methods()
	var times []float64
	for _, op := range ops {
		for _, method := range methods {
			if ms, ok := r.time(method, op); ok {
				times = append(times, ms)
			}
		}
	}
	bottom := float64(plotTop + rowHeight*len(ops))
	c := newCanvas(bottom+36, "Time of the slowest rank (log scale; further left is faster)", r.setUp(), methods)
	axis := newTimeAxis(times, left, right)
	for _, tick := range axis.ticks {
		c.line(axis.at(tick), plotTop, axis.at(tick), bottom, gridColour, 1)
		c.text(axis.at(tick), bottom+18, "middle", softColour, tickLabel(tick))
	}
	for i, op := range ops {
		y := plotTop + rowHeight*(float64(i)+0.5)
		c.text(plotMargin, y+4, "start", inkColour, string(op))
		c.line(left, y, right, y, gridColour, 1)
		for _, method := range slices.Backward(methods) {
			if ms, ok := r.time(method, op); ok {
				c.marker(axis.at(ms), y, method, methodNames[method]+": "+duration(ms))
			}
		}
		c.text(plotWidth-plotMargin, y+4, "end", looks[theStore].colour, duration(r.MedianMS[op]))
	}
	return c.finish(w)
}

// WriteSVG plots time against the swept setting, a panel for each main operation.
func (s *SweepReport) WriteSVG(w io.Writer) error {
	const columns, panelHeight = 3, 240
	const panelWidth = (plotWidth - 2*plotMargin) / columns
	height := plotTop + panelHeight*((len(sweepOps)+columns-1)/columns)
	c := newCanvas(float64(height), "Time of the slowest rank by "+s.Setting+" (log scale; lower is faster)", s.setUp(), s.Runs[0].methods())
	for i, op := range sweepOps {
		x, y := float64(plotMargin+panelWidth*(i%columns)), float64(plotTop+panelHeight*(i/columns))
		c.text(x+50, y+14, "start", inkColour, string(op))
		s.panel(c, op, x+50, x+panelWidth-10, y+28, y+panelHeight-50)
	}
	return c.finish(w)
}

func (s *SweepReport) panel(c *canvas, op Op, left, right, top, bottom float64) {
	methods := s.Runs[0].methods()
	var times []float64
	for _, r := range s.Runs {
		for _, method := range methods {
			if ms, ok := r.time(method, op); ok {
				times = append(times, ms)
			}
		}
	}
	axis := newTimeAxis(times, bottom, top)
	for _, tick := range axis.ticks {
		c.line(left, axis.at(tick), right, axis.at(tick), gridColour, 1)
		c.text(left-6, axis.at(tick)+4, "end", softColour, tickLabel(tick))
	}
	step := (right - left) / float64(len(s.Runs))
	x := func(run int) float64 { return left + step*(float64(run)+0.5) }
	const letterWidth = 7
	longest := len(slices.MaxFunc(s.Values, func(a, b string) int { return len(a) - len(b) }))
	for run := 0; run < len(s.Runs); run += int(math.Ceil(float64(letterWidth*longest) / step)) {
		c.text(x(run), bottom+18, "middle", softColour, s.Values[run])
	}
	for _, method := range slices.Backward(methods) {
		for run, r := range s.Runs {
			ms, ok := r.time(method, op)
			if !ok {
				continue
			}
			if before, ok := s.Runs[max(run-1, 0)].time(method, op); ok && run > 0 {
				c.line(x(run-1), axis.at(before), x(run), axis.at(ms), looks[method].colour, 1.5)
			}
			c.marker(x(run), axis.at(ms), method, methodNames[method]+" at "+s.Values[run]+": "+duration(ms))
		}
	}
}
