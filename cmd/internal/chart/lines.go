package chart

import (
	"fmt"
	"strings"
)

// maxMarked is the most points of a line that each get a dot.
const maxMarked = 30

// Lines is a line chart.
type Lines struct {
	// Note stands under the title, for what the figures were measured on.
	Title, Note string
	X, Y        Axis
	Series      []Line
}

// Line joins its points in their order. A point with a NaN leaves a gap.
type Line struct {
	Name   string
	Points []Point
}

// Point is one value of a Line.
type Point struct{ X, Y float64 }

// SVG draws the chart.
func (l Lines) SVG() []byte {
	var names []string
	var xs, ys []float64
	for _, line := range l.Series {
		names = append(names, line.Name)
		for _, p := range line.Points {
			xs, ys = append(xs, p.X), append(ys, p.Y)
		}
	}
	c := newCanvas(l.Title, l.Note, names)
	x, y := l.X.fit(xs, left, right), l.Y.fit(ys, bottom, c.top)
	c.frame(x.Label, y)
	for _, tick := range x.ticks {
		c.rule(x.at(tick), bottom, x.at(tick), bottom+5, ink)
		c.text(x.at(tick), bottom+19, `text-anchor="middle"`, x.format(tick))
	}
	for i, line := range l.Series {
		var path strings.Builder
		command := "M"
		for _, p := range line.Points {
			if !x.shows(p.X) || !y.shows(p.Y) {
				command = "M"
				continue
			}
			fmt.Fprintf(&path, "%s%.1f %.1f", command, x.at(p.X), y.at(p.Y))
			command = "L"
			if len(line.Points) <= maxMarked {
				c.printf(`<circle cx="%.1f" cy="%.1f" r="3.5" fill=%q/>`, x.at(p.X), y.at(p.Y), colour(i))
			}
		}
		c.printf(`<path d=%q fill="none" stroke=%q stroke-width="2" stroke-linejoin="round"/>`, path.String(), colour(i))
	}
	return c.finish()
}
