package orbitfile

import (
	"encoding/binary"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/placement"
	"databelt.dev/databelt/placement/orbit"
)

var formats = []string{"tle", "json", "csv", "xml"}

// madeUp is what each file of testdata says.
var madeUp = []orbit.Elements{
	{
		Name: "DEMO-1", Catalog: 90001, Epoch: time.Date(2026, 7, 24, 12, 0, 0, 86400e3, time.UTC), MeanMotion: 15.05, Eccentricity: 0.000563,
		Inclination: 53.05, RAAN: 254.9265, ArgPerigee: 347.9654, MeanAnomaly: 12.1222, BStar: -0.11606e-4,
	},
	{
		Name: "DEMO-2", Catalog: 230002, Epoch: time.Date(2026, 7, 24, 6, 0, 0, 0, time.UTC), MeanMotion: 14.95, Eccentricity: 0.0011,
		Inclination: 97.6, RAAN: 10.5, ArgPerigee: 90, MeanAnomaly: 270.25, BStar: 0.41251e-3,
	},
}

func sample(tb testing.TB, format string) string {
	tb.Helper()
	raw, err := os.ReadFile("testdata/made-up." + format)
	if err != nil {
		tb.Fatal(err)
	}
	return string(raw)
}

func TestFilesAsPeopleSaveThem(t *testing.T) {
	variants := map[string]string{
		"Space-Track names":   strings.ReplaceAll(sample(t, "tle"), "DEMO", "0 DEMO"),
		"Space-Track strings": regexp.MustCompile(`: ([-0-9.e]+)`).ReplaceAllString(sample(t, "json"), `: "$1"`),
		"JSON lines":          strings.NewReplacer("[", "", "]", "", "},", "}").Replace(sample(t, "json")),
		"decimal commas":      "sep=;\n" + strings.NewReplacer(",", ";", ".", ",").Replace(sample(t, "csv")) + ";;;\n",
		"declared Latin-1":    strings.Replace(sample(t, "xml"), `UTF-8"?>`, "ISO-8859-1\"?><!-- \xe9 -->", 1),
		"day of the year":     strings.ReplaceAll(sample(t, "csv"), "07-24", "205"),
		"another zone":        strings.ReplaceAll(sample(t, "csv"), "T06:00:00.000000", " 08:00:00+02:00"),
	}
	for _, format := range formats {
		text := sample(t, format)
		wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+text)))
		variants[format], variants[format+" in UTF-16"] = text, string(wide)
		variants[format+" from Windows"] = "\ufeff" + strings.ReplaceAll(text, "\n", "\r\n")
		variants[format+" with blanks"] = strings.ReplaceAll(text, "\n", "  \n\n ")
	}
	for name, text := range variants {
		file, err := Parse([]byte(text))
		if err != nil || !reflect.DeepEqual(file.Elements, madeUp) || file.Warnings(madeUp[0].Epoch) != nil {
			t.Errorf("%s: got %+v, %v", name, file, err)
		}
	}
}

func TestTwoLineSetsHaveNoName(t *testing.T) {
	file, err := Parse([]byte(strings.Replace(sample(t, "tle"), "DEMO-2\n", "", 1)))
	if err != nil || len(file.Elements) != 2 || file.Elements[1].Name != "" {
		t.Errorf("got %+v, %v", file, err)
	}
}

func TestABadRecordCostsOnlyItself(t *testing.T) {
	lines := strings.SplitAfter(sample(t, "tle"), "\n")
	for _, c := range []struct{ format, old, replacement, want string }{
		{"tle", "97.6000", "97.7000", "line 6: the checksum"},
		{"tle", "  97.6000  ", " 97.6000 ", "line 6: the line has 67 characters"},
		{"tle", "97.6000", "97.6x00", `line 6: inclination "97.6x00"`},
		{"tle", "2 P0002", "2 P0020", "line 6: the line is for satellite 230020"},
		{"tle", "1 P0002", "1 O0002", "line 5: catalogue number"},
		{"tle", lines[4], "", "line 5: the first line"},
		{"tle", lines[5], "", "line 5: the second line"},
		{"tle", lines[4] + lines[5], "", `line 4: "DEMO-2" is not followed`},
		{"json", "97.6", `"NaN"`, "line 3: INCLINATION"},
		{"json", "97.6", "197.6", "line 3: inclination 197.6"},
		{"json", "97.6", `97.6, "inclination": 5`, "given twice"},
		{"json", "97.6", `97.6, "EPHEMERIS_TYPE": 4`, "SGP4-XP"},
		{"json", "97.6", "", "line 3: the JSON is broken"},
		{"json", "14.95", "1.0027", "deep-space records skipped (a period of 225 minutes or more): 1"},
		{"csv", "97.6", "97,6", "line 3: the row has 11 fields"},
		{"csv", "97.6", "", "line 3: INCLINATION is missing"},
		{"csv", "2026-07-24T06:00:00.000000", "7/24/2026 6:00", "line 3: EPOCH"},
		{"xml", "DEMO-2</OBJECT_NAME><REF_FRAME>TEME", "DEMO-2</OBJECT_NAME><REF_FRAME>GCRF", "line 4: REF_FRAME"},
		{"xml", "97.6", "<", "line 4: the XML is broken"},
	} {
		file, err := Parse([]byte(strings.Replace(sample(t, c.format), c.old, c.replacement, 1)))
		if err != nil {
			t.Fatal(c.want, err)
		}
		warnings := file.Warnings(madeUp[0].Epoch)
		if !reflect.DeepEqual(file.Elements, madeUp[:1]) || len(warnings) != 1 || !strings.Contains(warnings[0], c.want) {
			t.Errorf("got %d records and %q, want %s", len(file.Elements), warnings, c.want)
		}
	}
}

func TestWarningsStayFew(t *testing.T) {
	file, err := Parse([]byte(strings.Repeat("junk\n", 1000) + sample(t, "tle")))
	if err != nil {
		t.Fatal(err)
	}
	warnings := file.Warnings(madeUp[0].Epoch.AddDate(0, 0, 20))
	if len(warnings) != maxProblems+2 || warnings[maxProblems] != "980 more records are bad" || !strings.Contains(warnings[maxProblems+1], "up to 20 days") {
		t.Errorf("got %q", warnings)
	}
}

func TestNothingUsableIsAnError(t *testing.T) {
	for _, text := range []string{"", "No GP data found", "[]", "[1]", "{", "<html><body>403</body></html>", "EPOCH,MEAN_MOTION\n"} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), "no usable element set") {
			t.Errorf("%q: got %v", text, err)
		}
	}
}

func TestAFaultOfTheWholeFileIsNamed(t *testing.T) {
	for text, want := range map[string]string{
		"```json\n" + sample(t, "json") + "```\n":     "Markdown fence",
		"CCSDS_OMM_VERS = 2.0\nMEAN_MOTION = 15.05\n": "KVN",
		"EPOCH,MEAN_MOTION\n":                         "no records",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}

func TestPublishedFiles(t *testing.T) {
	for name, want := range map[string][2]int{
		"tle/starlink.tle": {10778, 0}, "tle/active.tle": {15326, 800}, "tle/resource.tle": {166, 1},
		"omm/sample_omm.json": {1, 0}, "omm/sample_omm.csv": {1, 0}, "omm/sample_omm.xml": {1, 0},
	} {
		file, err := Read(testenv.Data(t, "orbits", name))
		if err != nil {
			t.Fatal(err)
		}
		if got := [2]int{len(file.Elements), file.DeepSpace}; got != want || file.problems.listed != nil {
			t.Errorf("%s: got %v and %q, want %v", name, got, file.problems.listed, want)
		}
	}
	for name, want := range map[string]int{"ksat.json": 36, "aws.json": 12} {
		if sites, warnings, err := ReadSites(testenv.Data(t, "orbits", "ground", name)); len(sites) != want || warnings != nil {
			t.Errorf("%s: %d sites, %q, %v", name, len(sites), warnings, err)
		}
	}
}

const someSites = `{"type": "FeatureCollection", "features": [
{"properties": {"name": "Tromsø Station"}, "geometry": {"type": "Point", "coordinates": [18.9, 69.7, 100]}},
{"properties": {"name": "road"}, "geometry": {"type": "LineString", "coordinates": [[0, 0], [1, 1]]}},
{"properties": {"Name": "tromsø station"}, "geometry": {"type": "Point", "coordinates": ["19", "70"]}},
{"properties": {"name": "swapped"}, "geometry": {"type": "Point", "coordinates": [35, 139]}},
{"id": 7, "properties": null, "geometry": {"type": "Point", "coordinates": [-1, -2]}},
{"geometry": {"type": "Point", "coordinates": [null, 5]}}
]}`

func TestSites(t *testing.T) {
	sites, warnings, err := ParseSites([]byte("\ufeff" + someSites))
	want := []placement.Node{
		{Name: "tromsø-station", Type: placement.Edge, Position: &placement.Position{Lat: 69.7, Lon: 18.9, AltKm: 0.1}},
		{Name: "tromsø-station-2", Type: placement.Edge, Position: &placement.Position{Lat: 70, Lon: 19}},
		{Name: "7", Type: placement.Edge, Position: &placement.Position{Lat: -2, Lon: -1}},
	}
	if err != nil || !reflect.DeepEqual(sites, want) || !slices.EqualFunc(warnings, []string{"line 3:", "line 5:", "line 7:"}, strings.HasPrefix) {
		t.Errorf("got %+v, %q, %v", sites, warnings, err)
	}
	for text, want := range map[string]string{`{"features": []}`: "no usable site", "{\n,": "line 2", "[]": "FeatureCollection"} {
		if _, _, err := ParseSites([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

// Whatever is accepted must make a topology, and give finite positions or none.
func FuzzParse(f *testing.F) {
	for _, format := range formats {
		f.Add([]byte(sample(f, format)))
	}
	f.Add([]byte(someSites))
	f.Fuzz(func(t *testing.T, raw []byte) {
		var topology placement.Topology
		topology.Nodes, _, _ = ParseSites(raw)
		if file, err := Parse(raw); err == nil {
			topology = placement.Topology{Constellations: []placement.Constellation{{Name: "c", Elements: file.Elements}}}
		}
		s, err := placement.Identify(topology, madeUp[0].Epoch)
		if err != nil {
			t.Fatal(err)
		}
		for _, node := range s.Nodes() {
			if p, ok := s.Position(node.Name); ok && !(p.AltKm > -2 && p.AltKm < 1e7) {
				t.Fatalf("%s is at %+v", node.Name, p)
			}
		}
	})
}
