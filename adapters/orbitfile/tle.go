package orbitfile

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/placement/orbit"
)

const (
	tleWidth = 69
	// nameWidth is the longest name; a longer line that starts with 1 or 2 is meant as data.
	nameWidth = 24
)

func (f *File) readTLE(text string) {
	var name, first string
	var nameAt, firstAt, number int
	dropFirst := func() {
		if first != "" {
			f.reject(firstAt, errors.New("the second line of this element set is missing"))
			name, first = "", ""
		}
	}
	dropName := func() {
		if name != "" {
			f.problems.add(nameAt, fmt.Errorf("%.30q is not followed by an element set", name))
		}
	}
	for line := range strings.Lines(text) {
		number++
		line = strings.TrimSpace(line)
		switch {
		case line == "" || line[0] == '#':
		case isDataLine(line, "1 "):
			dropFirst()
			first, firstAt = line, number
		case isDataLine(line, "2 ") && first == "":
			f.reject(number, errors.New("the first line of this element set is missing"))
			name = ""
		case isDataLine(line, "2 "):
			at := firstAt
			elements, err := parseFirstLine(first)
			if err == nil {
				at, err = number, parseSecondLine(line, &elements)
			}
			elements.Name = name
			before := len(f.Elements)
			if f.add(at, elements, err); len(f.Elements) > before {
				f.noteDepartures(firstAt, first, line)
			}
			name, first = "", ""
		default:
			dropFirst()
			dropName()
			name, nameAt = strings.TrimSpace(strings.TrimPrefix(line, "0 ")), number
		}
	}
	dropFirst()
	dropName()
}

func (f *File) noteDepartures(at int, first, second string) {
	if len(first) < tleWidth || len(second) < tleWidth {
		f.unchecked.add(at)
	}
	if longDrag(first) != nil {
		f.longExponent.add(at)
	}
}

var longDragTerm = regexp.MustCompile(`^ *([+-]?)(\d{4,5})([+-]\d\d)$`)

// longDrag splits a drag term such as 87000-10, whose exponent has pushed it a column to the left.
func longDrag(first string) []string {
	if first[58] != '-' && first[58] != '+' {
		return nil
	}
	return longDragTerm.FindStringSubmatch(first[52:61])
}

func isDataLine(line, prefix string) bool {
	return strings.HasPrefix(line, prefix) && len(line) > nameWidth
}

// columns reads fixed fields, counted from 1 as the format does, and keeps the first error.
type columns struct {
	line string
	err  error
}

// The layouts have the spaces and points that lie at fixed columns.
const (
	firstLayout  = "x xxxxxx xxxxxxxx xxxxx.xxxxxxxx x.xxxxxxxx xxxxxxxxxxxxxxxxx x xxxx"
	secondLayout = "x xxxxx xxx.xxxx xxx.xxxx xxxxxxx xxx.xxxx xxx.xxxx xx.xxxxxxxxxxxxx"
)

func checkLayout(line, layout string) error {
	for i := range len(layout) {
		if layout[i] != 'x' && line[i] != layout[i] {
			return fmt.Errorf("column %d has %q in place of %q: characters were lost or added, or the spaces were changed", i+1, line[i:i+1], layout[i:i+1])
		}
	}
	return nil
}

func newColumns(line, layout string) (*columns, error) {
	if len(line) == tleWidth-1 {
		// Only the layout tells a line with no checksum from one that has lost another character.
		return &columns{line: line}, checkLayout(line, layout)
	}
	if len(line) < tleWidth {
		return nil, fmt.Errorf("the line has %d characters, not %d: it is cut short, or its spaces were changed", len(line), tleWidth)
	}
	sum := 0
	for _, c := range []byte(line[:tleWidth-1]) {
		if c >= '0' && c <= '9' {
			sum += int(c - '0')
		} else if c == '-' {
			sum++
		}
	}
	if line[tleWidth-1] != byte('0'+sum%10) {
		// Shifted columns are the cause, if there are any, and the checksum only the sign.
		return nil, cmp.Or(checkLayout(line, layout), fmt.Errorf("the checksum is %q but the line adds up to %d", line[tleWidth-1:tleWidth], sum%10))
	}
	if len(line) > tleWidth && line[tleWidth] != ' ' {
		// One shifted line in ten adds up by chance.
		return &columns{line: line}, checkLayout(line, layout)
	}
	return &columns{line: line}, nil
}

func (c *columns) text(from, to int) string { return c.line[from-1 : to] }

func (c *columns) number(what, text string) float64 {
	value, err := parseNumber(what, strings.TrimSpace(text))
	c.err = cmp.Or(c.err, err)
	return value
}

func (c *columns) catalog() int {
	number, err := parseCatalog(strings.TrimSpace(c.text(3, 7)))
	c.err = cmp.Or(c.err, err)
	return number
}

func parseNumber(what, text string) (float64, error) {
	value, err := strconv.ParseFloat(text, 64)
	if err != nil || strings.Trim(text, "0123456789+-.eE") != "" {
		return 0, fmt.Errorf("%s %.30q is not a number", what, text)
	}
	return value, nil
}

// parseCatalog also reads Alpha-5, in which a letter other than I and O stands for 10 to 33.
func parseCatalog(text string) (int, error) {
	digits := text
	if len(text) == 5 {
		if i := strings.Index("ABCDEFGHJKLMNPQRSTUVWXYZ", strings.ToUpper(text[:1])); i >= 0 {
			digits = strconv.Itoa(10+i) + text[1:]
		}
	}
	number, err := strconv.ParseUint(digits, 10, 31)
	if err != nil || number == 0 {
		return 0, fmt.Errorf("catalogue number %.30q is neither a positive number nor Alpha-5", text)
	}
	return int(number), nil
}

func parseFirstLine(line string) (orbit.Elements, error) {
	c, err := newColumns(line, firstLayout)
	if err != nil {
		return orbit.Elements{}, err
	}
	e := orbit.Elements{Catalog: c.catalog()}
	year, day := 1900+int(c.number("epoch year", c.text(19, 20))), c.number("epoch day", c.text(21, 32))
	// Nothing flew before 1957.
	if year < 1957 {
		year += 100
	}
	e.Epoch = time.Date(year, 1, 1, 0, 0, 0, 0, time.UTC).Add(time.Duration(math.Round((day-1)*86400e6)) * time.Microsecond)
	// The drag term leaves out its point and its "e": -11606-4 is -0.11606e-4.
	if parts := longDrag(line); parts != nil {
		e.BStar = c.number("drag term", parts[1]+"."+parts[2]+"e"+parts[3])
	} else if drag := c.text(54, 61); strings.TrimSpace(drag) != "" {
		zeroed := strings.ReplaceAll(drag[1:], " ", "0")
		e.BStar = c.number("drag term", drag[:1]+"."+zeroed[:5]+"e"+zeroed[5:])
	}
	switch {
	case c.err != nil:
		return e, c.err
	case day < 0 || day >= 367:
		return e, fmt.Errorf("epoch day %v is not in a year", day)
	}
	return e, checkEphemerisType(c.text(63, 63))
}

// checkEphemerisType refuses SGP4-XP, whose fields look the same and mean something else.
func checkEphemerisType(text string) error {
	if text == "4" {
		return errors.New("the elements are for SGP4-XP, not SGP4")
	}
	return nil
}

func parseSecondLine(line string, e *orbit.Elements) error {
	c, err := newColumns(line, secondLayout)
	if err != nil {
		return err
	}
	if catalog := c.catalog(); c.err == nil && catalog != e.Catalog {
		return fmt.Errorf("the line is for satellite %d, and the one before it for %d", catalog, e.Catalog)
	}
	e.Inclination = c.number("inclination", c.text(9, 16))
	e.RAAN = c.number("right ascension", c.text(18, 25))
	e.Eccentricity = c.number("eccentricity", "."+strings.ReplaceAll(c.text(27, 33), " ", "0"))
	e.ArgPerigee = c.number("argument of perigee", c.text(35, 42))
	e.MeanAnomaly = c.number("mean anomaly", c.text(44, 51))
	e.MeanMotion = c.number("mean motion", c.text(53, 63))
	return c.err
}
