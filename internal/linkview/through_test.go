package linkview

import (
	"math"
	"testing"
	"time"
)

func TestThrough(t *testing.T) {
	const unknown, megabyte, mbps = -1, 1_000_000, 1e6
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	at := func(seconds int) time.Time { return now.Add(time.Duration(seconds) * time.Second) }
	up := func(opens, closes int, rate float64) contact { return contact{at(opens), at(closes), rate} }
	for name, c := range map[string]struct {
		bytes    int64
		measured float64
		contacts []contact
		want     int
	}{
		"at the declared rate":         {megabyte, 0, []contact{up(-5, 100, mbps)}, 8},
		"at the measured rate":         {megabyte, 2 * mbps, []contact{up(0, 100, mbps)}, 4},
		"measured, and none declared":  {megabyte, mbps, []contact{up(0, 100, 0)}, 8},
		"in the next contact":          {megabyte, 0, []contact{up(60, 100, mbps)}, 68},
		"just as the contact closes":   {megabyte, 0, []contact{up(0, 8, mbps), up(60, 70, mbps)}, 8},
		"over three contacts":          {megabyte, 0, []contact{up(-5, 2, mbps), up(10, 14, mbps), up(60, 70, 2*mbps)}, 61},
		"after a contact that is over": {megabyte, 0, []contact{up(-20, -10, 0), up(10, 20, mbps)}, 18},
		"overlaps count once":          {megabyte, 0, []contact{up(0, 6, mbps), up(1, 3, mbps), up(4, 20, mbps)}, 8},
		"too few contacts":             {megabyte, 0, []contact{up(0, 7, mbps)}, unknown},
		"no contact":                   {megabyte, mbps, nil, unknown},
		"no rate":                      {megabyte, 0, []contact{up(0, 100, 0), up(200, 300, mbps)}, unknown},
		"more than time can hold":      {math.MaxInt64, 1, []contact{up(0, 100, 0)}, unknown},
	} {
		want := at(c.want)
		if c.want == unknown {
			want = time.Time{}
		}
		if got := through(c.bytes, c.measured, now, c.contacts); !got.Equal(want) {
			t.Errorf("%s: %v, want %v", name, got, want)
		}
	}
}
