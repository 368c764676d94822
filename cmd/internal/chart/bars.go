package chart

import (
	"math"
	"unicode/utf8"
)

// Bars is a bar chart with one bar for each series in each group.
type Bars struct {
	// Note stands under the title, for what the figures were measured on.
	Title, Note string
	// XLabel says what the Groups are.
	XLabel string
	Groups []string
	Y      Axis
	Series []Bar
}

// Bar has one value for each group. A NaN or a missing value draws nothing.
type Bar struct {
	Name   string
	Values []float64
}

// SVG draws the chart. A bar is labelled with its value where that fits.
func (b Bars) SVG() []byte {
	var names []string
	var values []float64
	for _, bar := range b.Series {
		names, values = append(names, bar.Name), append(values, bar.Values...)
	}
	c := newCanvas(b.Title, b.Note, names)
	y := b.Y.fit(values, bottom, c.top)
	c.frame(b.XLabel, y)
	base := y.at(max(y.ticks[0], 0))
	slot := (right - left) / float64(len(b.Groups))
	thickness := min(0.8*slot/float64(len(b.Series)), 80)
	for g, group := range b.Groups {
		middle := left + slot*(float64(g)+0.5)
		c.text(middle, bottom+19, `text-anchor="middle"`, group)
		for i, bar := range b.Series {
			if g >= len(bar.Values) || !y.shows(bar.Values[g]) {
				continue
			}
			x, end := middle+thickness*(float64(i)-float64(len(b.Series))/2), y.at(bar.Values[g])
			label := y.format(bar.Values[g])
			c.printf(`<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill=%q><title>%s</title></rect>`,
				x, min(end, base), 0.94*thickness, math.Abs(end-base), colour(i), escape(bar.Name+" "+label))
			if 0.8*glyphWidth*float64(utf8.RuneCountInString(label)) <= thickness {
				c.text(x+0.47*thickness, min(end, base)-4, `text-anchor="middle" font-size="10"`, label)
			}
		}
	}
	return c.finish()
}
