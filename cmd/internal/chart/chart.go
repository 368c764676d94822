// Package chart draws line charts and grouped bar charts as SVG.
package chart

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"strings"
	"unicode/utf8"
)

const (
	width, height = 760.0, 420.0
	left, right   = 76.0, width - 28
	bottom        = height - 56
	// glyphWidth is a generous width of one character, since SVG cannot measure text.
	glyphWidth = 7.0
	ink, faint = "#222", "#ddd"
)

// palette is Okabe and Ito's, which stays distinct under colour blindness.
var palette = []string{"#0072b2", "#e69f00", "#009e73", "#d55e00", "#cc79a7", "#56b4e9", "#000000"}

func colour(series int) string { return palette[series%len(palette)] }

// canvas is a picture with a title, a legend and a plot area from top to bottom.
type canvas struct {
	svg bytes.Buffer
	top float64
}

func newCanvas(title, note string, legend []string) *canvas {
	c := &canvas{top: 26}
	c.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%g" height="%g" viewBox="0 0 %[1]g %[2]g" role="img" font-family="sans-serif" font-size="12" fill=%q>`,
		width, height, ink)
	c.printf(`<title>%s</title><rect width="100%%" height="100%%" fill="#fff"/>`, escape(title))
	c.text(left, c.top, `font-size="16" font-weight="bold"`, title)
	if note != "" {
		c.top += 18
		c.text(left, c.top, `fill="#666"`, note)
	}
	x := right
	for i, name := range legend {
		if name == "" {
			continue
		}
		span := 34 + glyphWidth*float64(utf8.RuneCountInString(name))
		if x+span > right {
			x, c.top = left, c.top+20
		}
		c.printf(`<rect x="%.1f" y="%.1f" width="12" height="12" fill=%q/>`, x, c.top-10, colour(i))
		c.text(x+17, c.top, "", name)
		x += span
	}
	c.top = min(c.top+22, bottom-60)
	return c
}

func (c *canvas) printf(format string, args ...any) { fmt.Fprintf(&c.svg, format+"\n", args...) }

func (c *canvas) text(x, y float64, attributes, content string) {
	c.printf(`<text x="%.1f" y="%.1f" %s>%s</text>`, x, y, attributes, escape(content))
}

func (c *canvas) rule(x1, y1, x2, y2 float64, stroke string) {
	c.printf(`<path d="M%.1f %.1fL%.1f %.1f" stroke=%q/>`, x1, y1, x2, y2, stroke)
}

// frame draws the horizontal grid, the base line and the labels of both axes.
func (c *canvas) frame(xLabel string, y scale) {
	for _, tick := range y.ticks {
		c.rule(left, y.at(tick), right, y.at(tick), faint)
		c.text(left-8, y.at(tick)+4, `text-anchor="end"`, y.format(tick))
	}
	c.rule(left, bottom, right, bottom, ink)
	c.text((left+right)/2, height-14, `text-anchor="middle"`, xLabel)
	c.text(-(c.top+bottom)/2, 18, `text-anchor="middle" transform="rotate(-90)"`, y.Label)
}

func (c *canvas) finish() []byte {
	c.printf("</svg>")
	return c.svg.Bytes()
}

// escape also replaces the characters that XML forbids.
func escape(text string) string {
	var out strings.Builder
	_ = xml.EscapeText(&out, []byte(text)) // a Builder never fails
	return out.String()
}
