package manifest

import (
	"fmt"
	"strings"
	"time"

	"databelt.dev/databelt/internal/knative"
	"databelt.dev/databelt/internal/units"
	"databelt.dev/databelt/placement"
)

// These types give the Topology's values their units.
type (
	nodeType   placement.NodeType
	duration   time.Duration
	instant    time.Time
	rate       float64
	size       int64
	cores      float64
	watts      float64
	kilometres float64
)

func (t *nodeType) UnmarshalText(text []byte) error {
	return parseInto((*placement.NodeType)(t), text, knative.ParseNodeType)
}

func (d *duration) UnmarshalText(text []byte) error {
	return parseInto((*time.Duration)(d), text, units.ParseDuration)
}

func (i *instant) UnmarshalText(text []byte) error {
	return parseInto((*time.Time)(i), text, parseInstant)
}

func (r *rate) UnmarshalText(text []byte) error {
	return parseInto((*float64)(r), text, units.ParseRate)
}

func (s *size) UnmarshalText(text []byte) error { return parseInto((*int64)(s), text, units.ParseSize) }

func (c *cores) UnmarshalText(text []byte) error {
	return parseInto((*float64)(c), text, knative.ParseCPU)
}

func (w *watts) UnmarshalText(text []byte) error {
	return parseInto((*float64)(w), text, knative.ParsePower)
}

func (k *kilometres) UnmarshalText(text []byte) error {
	return parseInto((*float64)(k), text, knative.ParseDistance)
}

func parseInto[T any](target *T, text []byte, parse func(string) (T, error)) (err error) {
	*target, err = parse(string(text))
	return err
}

// parseInstant demands a zone, since nodes in different ones read the same file.
func parseInstant(text string) (time.Time, error) {
	clean := strings.Replace(strings.ToUpper(strings.TrimSpace(text)), " ", "T", 1)
	at, err := time.Parse(time.RFC3339, clean)
	if err != nil {
		// The %z of strftime has no colon.
		at, err = time.Parse("2006-01-02T15:04:05Z0700", clean)
	}
	if at = at.UTC(); err != nil || at.Year() < 1900 || at.Year() > 9999 {
		return time.Time{}, fmt.Errorf("%.80q is not a time with a zone, such as 2026-07-24T12:00:00Z", text)
	}
	return at, nil
}
