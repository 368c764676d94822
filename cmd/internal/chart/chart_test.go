package chart

import (
	"encoding/xml"
	"math"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

type picture struct {
	Texts []string `xml:"text"`
	Rects []struct {
		Height string `xml:"height,attr"`
		Title  string `xml:"title"`
	} `xml:"rect"`
}

func TestTextStaysText(t *testing.T) {
	const text = `<script>&"`
	for _, svg := range [][]byte{
		Lines{Title: text, Note: text, X: Axis{Label: text}, Y: Axis{Label: "\x00\xff"}, Series: []Line{{Name: text}}}.SVG(),
		Bars{Title: text, XLabel: text, Groups: []string{text}, Series: []Bar{{text, []float64{1}}}}.SVG(),
	} {
		var p picture
		if err := xml.Unmarshal(svg, &p); err != nil {
			t.Fatal(err)
		}
		if kept := slices.DeleteFunc(p.Texts, func(s string) bool { return s != text }); len(kept) != 4 {
			t.Errorf("found the text %d times, want 4:\n%s", len(kept), svg)
		}
	}
}

func TestBarsAreInProportion(t *testing.T) {
	var p picture
	svg := Bars{Groups: []string{"a", "b", "c"}, Series: []Bar{{"", []float64{3000, math.NaN(), 1500}}}}.SVG()
	if err := xml.Unmarshal(svg, &p); err != nil {
		t.Fatal(err)
	}
	if bars := p.Rects[1:]; len(bars) != 2 || bars[0].Height != "316.0" || bars[1].Height != "158.0" || bars[1].Title != " 1.5k" {
		t.Errorf("bars: %+v", bars)
	}
}

func TestAnyValuesFitTheAxis(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		axis := Axis{Log: rapid.Bool().Draw(t, "log")}
		values := rapid.SliceOf(rapid.OneOf(rapid.Float64(), rapid.Float64Range(0, 1000), rapid.Just(math.NaN()))).Draw(t, "values")
		s := axis.fit(values, 0, 1)
		for _, v := range values {
			if at := s.at(v); axis.shows(v) && !(at > -1e-6 && at < 1+1e-6) || len(s.ticks) > 12 {
				t.Fatalf("%v is at %v among %v", v, at, s.ticks)
			}
		}
		svg := Bars{Y: axis, Groups: make([]string, len(values)), Series: []Bar{{Values: values}}}.SVG()
		if strings.Contains(string(svg), "NaN") {
			t.Fatalf("%s", svg)
		}
	})
}
