package demo

import (
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"databelt.dev/databelt/adapters/orbitfile"
	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/placement/orbit"
)

var someDay = time.Date(2027, 3, 1, 0, 0, 0, 0, time.UTC)

// checkedStage fails unless the chosen satellites stay in view, and all nodes in contact.
func checkedStage(t rapid.TB, s sky, scene placement.Position, now time.Time) *stage {
	t.Helper()
	st, err := newStage(s, scene, now)
	if err != nil {
		t.Fatal(err)
	}
	model, err := placement.Prepare(st.topology(now))
	if err != nil {
		t.Fatal(err)
	}
	for _, at := range []time.Time{now, now.Add(shortestPass - time.Second)} {
		for _, satellite := range st.satellites {
			if _, inView := model.At(at).Follow([]string{edgeNode, satellite.Name}, 0); !inView {
				t.Fatalf("%s is not in view of %+v after %v", satellite.Name, st.pass.site, at.Sub(now))
			}
		}
	}
	if len(st.satellites) == 0 || !connected(model, st.nodeNames(), now, shortestPass-time.Second) {
		t.Fatalf("nodes %v are not in contact", st.nodeNames())
	}
	return st
}

func TestWalkerCoversEveryLatitude(t *testing.T) {
	for i, latitude := range []float64{-90, -53.1, 0, 53} {
		scene := placement.Position{Lat: latitude, Lon: float64(100*i - 180)}
		st := checkedStage(t, walkerSky(latitude), scene, someDay.Add(time.Duration(i)*7*time.Hour))
		if len(st.satellites) != wantedInView || st.pass.moved {
			t.Errorf("at %+v: satellites %+v, site %+v", scene, st.satellites, st.pass.site)
		}
	}
}

func TestSparseSkiesOfAnyAgeGetAPass(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		degrees := func(from, to float64, name string) float64 { return rapid.Float64Range(from, to).Draw(t, name) }
		epoch := someDay.Add(time.Duration(rapid.IntRange(-200_000, 1000).Draw(t, "hours from now")) * time.Hour)
		var sets []orbit.Elements
		for i := range rapid.IntRange(1, 4).Draw(t, "satellites") {
			sets = append(sets, orbit.Elements{
				Catalog: i + 1, Epoch: epoch, MeanMotion: rapid.Float64Range(7, 16).Draw(t, "motion"),
				Inclination: degrees(0, 120, "inclination"), RAAN: degrees(0, 359, "raan"), MeanAnomaly: degrees(0, 359, "anomaly"),
			})
		}
		s, err := realSky(sets, someDay)
		if err != nil {
			t.Fatal(err)
		}
		checkedStage(t, s, placement.Position{Lat: degrees(-90, 90, "lat"), Lon: degrees(-180, 180, "lon")}, someDay)
	})
}

func TestSiteMovesOnlyIfNothingPassesOverTheScene(t *testing.T) {
	s := sky{from: someDay, elements: []orbit.Elements{{Catalog: 1, Epoch: someDay, MeanMotion: 15, Inclination: 20}}}
	for latitude, moved := range map[float64]bool{15: false, 60: true} {
		if st := checkedStage(t, s, placement.Position{Lat: latitude}, someDay); st.pass.moved != moved {
			t.Errorf("for a scene at %v°, the site is at %+v", latitude, st.pass.site)
		}
	}
}

func TestRealConstellations(t *testing.T) {
	for name, fewest := range map[string]int{"starlink.tle": 3, "iridium-NEXT.tle": 1} {
		file, err := orbitfile.Read(testenv.Data(t, "orbits", "tle", name))
		if err != nil {
			t.Fatal(err)
		}
		s, err := realSky(file.Elements, someDay)
		if err != nil {
			t.Fatal(err)
		}
		if st := checkedStage(t, s, placement.Position{Lat: 26.7, Lon: 93.8}, someDay); len(st.satellites) < fewest || st.pass.moved {
			t.Errorf("%s: satellites %+v, site %+v", name, st.satellites, st.pass.site)
		}
	}
}

func TestReplayKeepsTheGroundTrack(t *testing.T) {
	s := sky{elements: []orbit.Elements{{Catalog: 1, Epoch: someDay, MeanMotion: 15.2, Inclination: 53, RAAN: 10, BStar: 1e-4}}}
	then := someDay.Add(5 * time.Hour)
	for _, now := range []time.Time{then.AddDate(20, 3, 1).Add(7 * time.Hour), then.Add(-31 * time.Hour)} {
		was, _ := stateAt(s.elements[0], then.Add(time.Minute))
		is, err := stateAt(s.replayed(then, now)[0], now.Add(time.Minute))
		wasLat, wasLon, _ := was.Geodetic()
		if lat, lon, _ := is.Geodetic(); err != nil || math.Hypot(lat-wasLat, lon-wasLon) > 0.001 {
			t.Errorf("replayed at %v it is over %v, %v (%v); want %v, %v", now, lat, lon, err, wasLat, wasLon)
		}
	}
}

func TestRealSkyKeepsEachSatellitesNewestSet(t *testing.T) {
	set := func(catalog, daysOld int) orbit.Elements {
		return orbit.Elements{Catalog: catalog, Epoch: someDay.AddDate(0, 0, -daysOld), MeanMotion: 15, Inclination: 53}
	}
	s, err := realSky([]orbit.Elements{set(1, 3), set(0, 1), set(1, 2)}, someDay)
	if err != nil || !slices.Equal(s.elements, []orbit.Elements{set(1, 2)}) || s.from != someDay {
		t.Errorf("fresh sets gave %+v, %v", s, err)
	}
	if s, err := realSky([]orbit.Elements{set(1, 400)}, someDay); err != nil || s.from != set(1, 400).Epoch {
		t.Errorf("an old set gave %+v, %v", s, err)
	}
	if _, err := realSky([]orbit.Elements{set(0, 1)}, someDay); err == nil || !strings.Contains(err.Error(), "catalogue number") {
		t.Errorf("a set without a number gave %v", err)
	}
}
