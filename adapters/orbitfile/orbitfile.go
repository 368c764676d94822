// Package orbitfile reads element sets from TLE and OMM files, and ground sites from GeoJSON.
package orbitfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"time"

	"golang.org/x/text/encoding/charmap"

	"databelt.dev/databelt/internal/textfile"
	"databelt.dev/databelt/placement/orbit"
)

const (
	// maxFileSize is several times the whole public catalogue as XML.
	maxFileSize = 256 << 20
	// staleAfter is when a low orbit's prediction may be off by a hundred km or more.
	staleAfter = 14 * 24 * time.Hour
	// maxProblems is how many bad records are reported one by one.
	maxProblems = 20
)

// File is what was read from a file of element sets.
type File struct {
	// Elements are the usable near-Earth records, in the file's order.
	Elements []orbit.Elements
	// DeepSpace counts the records skipped for a period of 225 minutes or more.
	DeepSpace int

	// problems has all that was left out, and records the same without the stray lines.
	problems, records problems
	// unchecked and longExponent are the usable TLEs that depart from the format.
	unchecked, longExponent departure
}

// departure counts the records that share a harmless fault.
type departure struct{ count, firstLine int }

func (d *departure) add(line int) {
	if d.count++; d.count == 1 {
		d.firstLine = line
	}
}

func (d departure) warning(what string) []string {
	if d.count == 0 {
		return nil
	}
	return []string{fmt.Sprintf("element sets with %s: %d, the first on line %d", what, d.count, d.firstLine)}
}

// reject leaves out the record on a line.
func (f *File) reject(line int, err error) {
	f.problems.add(line, err)
	f.records.add(line, err)
}

// problems lists the first bad records, and counts the rest.
type problems struct {
	listed []string
	more   int
}

func (p *problems) add(line int, err error) {
	if len(p.listed) == maxProblems {
		p.more++
		return
	}
	p.listed = append(p.listed, fmt.Sprintf("line %d: %v", line, err))
}

func (p *problems) lines() []string {
	lines := append([]string(nil), p.listed...)
	if p.more > 0 {
		lines = append(lines, fmt.Sprintf("%d more records are bad", p.more))
	}
	return lines
}

// Read parses the file at path.
func Read(path string) (*File, error) {
	raw, err := readFile(path)
	if err != nil {
		return nil, err
	}
	file, err := Parse(raw)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return file, nil
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close() //nolint:errcheck // only read
	raw, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err == nil && len(raw) > maxFileSize {
		err = fmt.Errorf("%s is larger than %d MiB", path, maxFileSize>>20)
	}
	return raw, err
}

// decode returns UTF-8 with LF line ends. Files that were joined have byte-order marks inside.
func decode(raw []byte) (string, error) {
	text, err := textfile.Decode(raw)
	if err != nil && declaresLatin1.Match(raw) {
		text, err = charmap.Windows1252.NewDecoder().Bytes(raw)
	}
	return tidy.Replace(string(bytes.TrimRight(text, "\x00"))), err
}

var (
	declaresLatin1 = regexp.MustCompile(`(?i)^<\?xml[^>]*encoding=["'](iso-8859-1|latin-?1|windows-1252|cp1252)["']`)
	tidy           = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n", "\ufeff", "", "\u00a0", " ", "\x1a", "")
)

// Parse reads two- and three-line element sets, or OMM as JSON, CSV or XML, and
// tells which from the content. Bad records are left out and listed by Warnings.
// It is an error if no record is usable.
func Parse(raw []byte) (*File, error) {
	if err := checkUnpacked(raw); err != nil {
		return nil, err
	}
	text, err := decode(raw)
	if err != nil {
		return nil, err
	}
	f := &File{}
	switch start := strings.TrimSpace(text); {
	case strings.HasPrefix(start, "[") || strings.HasPrefix(start, "{"):
		f.readJSON(text)
	case strings.HasPrefix(start, "<"):
		f.readXML(text)
	default:
		if !f.readCSV(text) {
			f.readTLE(text)
		}
	}
	if len(f.Elements) == 0 {
		return nil, errors.New("no usable element set: " + f.whyEmpty(text))
	}
	return f, nil
}

// add takes the record that starts on a line, or the error from reading it.
func (f *File) add(line int, elements orbit.Elements, err error) {
	if err == nil {
		_, err = orbit.New(elements)
	}
	switch {
	case errors.Is(err, orbit.ErrDeepSpace):
		f.DeepSpace++
	case err != nil:
		f.reject(line, err)
	default:
		f.Elements = append(f.Elements, elements)
	}
}

// Warnings tells of the records that were left out or depart from their format, and of
// those that are too old, or too new, to be trusted at the given time.
func (f *File) Warnings(at time.Time) []string {
	warnings := f.problems.lines()
	if f.DeepSpace > 0 {
		warnings = append(warnings, fmt.Sprintf("deep-space records skipped (a period of 225 minutes or more): %d", f.DeepSpace))
	}
	warnings = append(warnings, f.unchecked.warning("no checksum, so damage may go unnoticed")...)
	warnings = append(warnings, f.longExponent.warning("a two-digit exponent in the drag term, which the format does not allow")...)
	stale, oldest := 0, time.Duration(0)
	for _, e := range f.Elements {
		if age := at.Sub(e.Epoch).Abs(); age > staleAfter {
			stale, oldest = stale+1, max(oldest, age)
		}
	}
	if stale > 0 {
		warnings = append(warnings, fmt.Sprintf("%d of %d element sets are old: their epochs lie up to %.0f days from %s, so positions may be far off",
			stale, len(f.Elements), oldest.Hours()/24, at.UTC().Format(time.DateOnly)))
	}
	return warnings
}

// lineCounter turns offsets that only grow into line numbers.
type lineCounter struct {
	text             string
	offset, newlines int
}

// at returns the line of the first value at or after an offset.
func (c *lineCounter) at(offset int64) int {
	rest := strings.TrimLeft(c.text[max(int(offset), c.offset):], ", \t\n")
	end := len(c.text) - len(rest)
	c.newlines += strings.Count(c.text[c.offset:end], "\n")
	c.offset = end
	return c.newlines + 1
}
