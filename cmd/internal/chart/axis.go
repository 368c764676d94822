package chart

import (
	"math"
	"slices"
	"strconv"
)

// Axis describes one direction of a chart. Its range is fitted to the values.
type Axis struct {
	Label string
	// Log spaces powers of ten evenly. Values of zero or less are then left out.
	Log bool
	// Format prints a value. The default gives three digits, with k, M or G.
	Format func(value float64) string
}

// shows leaves out what is missing (NaN) or too extreme to scale.
func (a Axis) shows(value float64) bool {
	return math.Abs(value) < 1e100 && (!a.Log || value > 1e-100)
}

func (a Axis) format(value float64) string {
	if a.Format != nil {
		return a.Format(value)
	}
	suffix := ""
	for _, next := range []string{"k", "M", "G"} {
		if math.Abs(value) >= 999.5 {
			value, suffix = value/1000, next
		}
	}
	return strconv.FormatFloat(value, 'g', 3, 64) + suffix
}

// scale maps an axis's first and last tick to two coordinates.
type scale struct {
	Axis
	ticks    []float64
	from, to float64
}

// fit covers the values that the axis shows. A linear axis includes zero.
func (a Axis) fit(values []float64, from, to float64) scale {
	values = slices.DeleteFunc(slices.Clone(values), func(v float64) bool { return !a.shows(v) })
	if len(values) == 0 {
		values = []float64{1}
	}
	low, high := slices.Min(values), slices.Max(values)
	if a.Log {
		return scale{a, decades(low, high), from, to}
	}
	return scale{a, roundSteps(min(low, 0), max(high, 0)), from, to}
}

// decades starts below low, so that the lowest bar has a height.
func decades(low, high float64) (ticks []float64) {
	first, last := int(math.Ceil(math.Log10(low)-1e-9))-1, int(math.Ceil(math.Log10(high)-1e-9))
	stride := (last-first)/10 + 1
	for power := first; power < last+stride; power += stride {
		ticks = append(ticks, math.Pow10(power))
	}
	return ticks
}

func roundSteps(low, high float64) (ticks []float64) {
	if high-low < 1e-100 {
		high = 1
	}
	least := (high - low) / 7
	unit := math.Pow10(int(math.Floor(math.Log10(least))))
	multiples := []float64{1, 2, 5, 10, 20}
	step := unit * multiples[slices.IndexFunc(multiples, func(m float64) bool { return m*unit >= least })]
	for i := int(math.Floor(low / step)); i <= int(math.Ceil(high/step-1e-9)); i++ {
		ticks = append(ticks, float64(i)*step)
	}
	return ticks
}

func (s scale) at(value float64) float64 {
	low, high := s.ticks[0], s.ticks[len(s.ticks)-1]
	if s.Log {
		low, high, value = math.Log(low), math.Log(high), math.Log(value)
	}
	return s.from + (s.to-s.from)*(value-low)/(high-low)
}
