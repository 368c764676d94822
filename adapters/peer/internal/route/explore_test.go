package route

import (
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

func TestExplore(t *testing.T) {
	all := hops(slices.Concat(along("abd", 1e7, 10*ms), along("acd", 1e6, 10*ms), along("ad", 1e4, ms)))
	for down, want := range map[string][2]string{
		"":         {"abd acd ad", ""},
		"bd":       {"acd ad", "abd"},
		"ab bd":    {"acd ad", "ab"},
		"bd ac ad": {"", "abd ac ad"},
	} {
		e := Explore("a", "d", all.leaving, func(h *Hop) bool { return !strings.Contains(down, h.From+h.To) })
		if got := [2]string{spell(e.Whole...), spell(e.Blocked...)}; got != want {
			t.Errorf("with %q down: %q, want %q", down, got, want)
		}
	}
}

func TestExploreFindsTheBestRouteThatIsUp(t *testing.T) {
	for seed := range uint64(300) {
		random := rand.New(rand.NewPCG(seed, 2))
		all := randomHops(random)
		up := slices.DeleteFunc(slices.Clone(all), func(Hop) bool { return random.IntN(3) == 0 })
		e := Explore("a", "f", all.leaving, func(h *Hop) bool { return slices.Contains(up, *h) })
		for _, size := range []int64{0, Large} {
			got := never
			for _, r := range e.Whole {
				got = min(got, r.Time(size))
			}
			if want := up.soonest(nil, "a", "f", size); got != want {
				t.Fatalf("seed %d, %d bytes: %q take %v, want %v", seed, size, spell(e.Whole...), got, want)
			}
		}
		if slices.ContainsFunc(slices.Concat(e.Whole...), func(h Hop) bool { return !slices.Contains(up, h) }) {
			t.Fatalf("seed %d: %q has a hop that is down", seed, spell(e.Whole...))
		}
	}
}

func TestTheCustodianIsTheNearestStop(t *testing.T) {
	line := hops(slices.Concat(along("abcd", 1e6, ms), along("dcba", 1e6, ms)))
	for _, c := range [][3]string{{"a", "bc", "c"}, {"a", "b", "b"}, {"b", "a", ""}, {"c", "b", ""}, {"a", "z", ""}} {
		if got := Custodian(c[0], "d", strings.Split(c[1], ""), line.leaving); got != c[2] {
			t.Errorf("from %s with stops %s: %q, want %q", c[0], c[1], got, c[2])
		}
	}
}

func TestCustodiansNeverLeadInACircle(t *testing.T) {
	moves := 0
	for seed := range uint64(500) {
		random := rand.New(rand.NewPCG(seed, 3))
		all := randomHops(random)
		for at, visited := "a", ""; at != ""; moves++ {
			if strings.Contains(visited, at) {
				t.Fatalf("seed %d: %s and then %s again", seed, visited, at)
			}
			stops := slices.DeleteFunc(strings.Split("abcde", ""), func(string) bool { return random.IntN(2) == 0 })
			at, visited = Custodian(at, "f", stops, all.leaving), visited+at
		}
	}
	if moves < 600 {
		t.Errorf("only %d custodians were found", moves-500)
	}
}
