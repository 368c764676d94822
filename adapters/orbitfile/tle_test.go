package orbitfile

import (
	"reflect"
	"regexp"
	"strings"
	"testing"
)

func withoutChecksums(text string) string {
	return regexp.MustCompile(`(?m)^([12] .{66}).$`).ReplaceAllString(text, "$1")
}

func TestLinesWithNoChecksumAreReadWithAWarning(t *testing.T) {
	file, err := Parse([]byte(withoutChecksums(sample(t, "tle"))))
	if err != nil {
		t.Fatal(err)
	}
	warnings := file.Warnings(madeUp[0].Epoch)
	if !reflect.DeepEqual(file.Elements, madeUp) || len(warnings) != 1 || !strings.Contains(warnings[0], "no checksum, so damage may go unnoticed: 2, the first on line 2") {
		t.Errorf("got %+v and %q", file.Elements, warnings)
	}
}

func TestADragTermMayHaveATwoDigitExponent(t *testing.T) {
	for _, c := range []struct {
		columns string
		want    float64
	}{{" 87000-10 0  9996", 0.87e-10}, {"-87000-10 0  9997", -0.87e-10}, {" -8700-10 0  9997", -0.87e-10}} {
		file, err := Parse([]byte(strings.Replace(sample(t, "tle"), " -11606-4 0  9999", c.columns, 1)))
		if err != nil {
			t.Fatal(err)
		}
		if warnings := file.Warnings(madeUp[0].Epoch); file.Elements[0].BStar != c.want || len(warnings) != 1 || !strings.Contains(warnings[0], "two-digit exponent") {
			t.Errorf("%q: got %v and %q", c.columns, file.Elements[0].BStar, warnings)
		}
	}
}

func TestARefusalNamesTheTrueCause(t *testing.T) {
	tle := sample(t, "tle")
	for text, want := range map[string]string{
		// These lines have 68 columns too, and their checksums.
		strings.NewReplacer("  53.05", " 53.05", "  97.6", " 97.6").Replace(tle):     "line 3: column 12",
		strings.NewReplacer("  53.05", "   53.05", "  97.6", "   97.6").Replace(tle): "line 3: column 12",
		"My\nown\nlist\nof sets\n" + strings.ReplaceAll(tle, " 9999\n", " 9990\n"):   "line 6: the checksum",
		strings.ReplaceAll(tle, " ", "\t"):                                           "tabs",
		"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff":                                   "compressed",
		"PK\x03\x04\x14\x00\x00\x00\x08\x00\xff":                                     "ZIP",
		"<!DOCTYPE html>\n<html><body><p>Please log in<br></body></html>":            "web page",
		"No GP data found\n": `no TLE lines, and is not OMM as JSON, CSV or XML; it begins "No GP data found"`,
		"My\nown\nlist\nof sets\n" + withoutChecksums(strings.NewReplacer("15.05", " 1.05", "14.95", " 1.05").Replace(tle)): "deep-space",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
}
