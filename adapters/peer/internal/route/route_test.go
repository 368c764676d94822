package route

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"databelt.dev/databelt/internal/peering"
)

const ms = time.Millisecond

// hops is a graph whose nodes have one-letter names.
type hops []Hop

func (all hops) leaving(node string) []Hop {
	return slices.DeleteFunc(slices.Clone(all), func(h Hop) bool { return h.From != node })
}

func randomHops(random *rand.Rand) (all hops) {
	for _, from := range "abcdef" {
		for _, to := range "abcdef" {
			if from != to && random.IntN(5) < 2 {
				rate := []float64{0, 1e4, 1e5, 1e6, 1e7, 1e8}[random.IntN(6)]
				all = append(all, Hop{From: string(from), To: string(to), Rate: rate, Latency: time.Duration(random.IntN(5)) * 50 * ms})
			}
		}
	}
	return all
}

func along(nodes string, rate float64, latency time.Duration) (r Route) {
	for i := 1; i < len(nodes); i++ {
		r = append(r, Hop{From: nodes[i-1 : i], To: nodes[i : i+1], Rate: rate, Latency: latency})
	}
	return r
}

func spell(routes ...Route) string {
	var words []string
	for _, r := range routes {
		if r != nil {
			words = append(words, strings.Join(r.Nodes(), ""))
		}
	}
	return strings.Join(words, " ")
}

const never = time.Duration(math.MaxInt64)

func (all hops) soonest(start Route, at, to string, size int64) time.Duration {
	if at == to {
		return start.Time(size)
	}
	best := never
	for _, h := range all.leaving(at) {
		if !slices.ContainsFunc(start, func(earlier Hop) bool { return earlier.From == h.To }) {
			best = min(best, all.soonest(append(start, h), h.To, to, size))
		}
	}
	return best
}

func TestBestMatchesBruteForce(t *testing.T) {
	for seed := range uint64(300) {
		all := randomHops(rand.New(rand.NewPCG(seed, 1)))
		for _, size := range []int64{0, 10e3, Large} {
			got, want := Best("a", "f", size, all.leaving), all.soonest(nil, "a", "f", size)
			if (got == nil) != (want == never) || got != nil && (got.Time(size) != want || !slices.Equal(ends(got), []string{"a", "f"})) {
				t.Fatalf("seed %d, %d bytes: %v, want one that takes %v", seed, size, got, want)
			}
		}
	}
}

func ends(r Route) []string { return []string{r[0].From, r[len(r)-1].To} }

func TestChoose(t *testing.T) {
	near, wide, busy := along("ad", 1e5, ms), along("abd", 1e7, 50*ms), along("acd", 1e7, 40*ms)
	busy[1].Queued = [3]int64{1e9, 0, 0}
	for name, c := range map[string]struct {
		routes []Route
		class  peering.Class
		size   int64
		want   string
	}{
		"none":                         {nil, peering.Normal, 1, ""},
		"small takes the near one":     {[]Route{wide, near}, peering.Normal, 100, "ad"},
		"a much slower one is no help": {[]Route{near, wide}, peering.Normal, Large, "abd"},
		"large is spread":              {[]Route{wide, busy}, peering.Normal, Large, "acd abd"},
		"medium is not":                {[]Route{along("abd", 1e4, ms), along("acd", 1e4, ms)}, peering.Normal, 400e3, "abd"},
		"a queue is avoided":           {[]Route{busy, wide}, peering.Bulk, Large, "abd"},
		"a lower class is no queue":    {[]Route{wide, busy}, peering.Urgent, 100, "acd"},
		"a shared hop is no help":      {[]Route{wide, along("abcd", 1e7, 50*ms)}, peering.Normal, Large, "abd"},
		"a far one is no help":         {[]Route{wide, along("acd", 1e7, time.Second)}, peering.Normal, Large, "abd"},
		"unknown rates are not spread": {[]Route{along("abd", 0, ms), along("acd", 0, ms)}, peering.Normal, Large, "abd"},
	} {
		if got := spell(Choose(c.routes, c.class, c.size)...); got != c.want {
			t.Errorf("%s: %q, want %q", name, got, c.want)
		}
	}
}
