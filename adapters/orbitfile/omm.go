package orbitfile

import (
	"cmp"
	"encoding/csv"
	"encoding/json"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"databelt.dev/databelt/placement/orbit"
)

// message is one OMM, by keyword. All three encodings share the keywords.
type message map[string]string

// ambiguous stands for a keyword that was given two values.
const ambiguous = "(given twice)"

var keywordSpelling = strings.NewReplacer(" ", "_", "-", "_")

func keyword(text string) string {
	return keywordSpelling.Replace(strings.ToUpper(strings.TrimSpace(text)))
}

func (m message) set(key, value string) {
	key, value = keyword(key), strings.TrimSpace(value)
	if old := m[key]; old != "" && old != value {
		value = ambiguous
	}
	m[key] = value
}

func (m message) elements() (e orbit.Elements, err error) {
	for _, key := range []string{"NORAD_CAT_ID", "EPOCH"} {
		if m[key] == "" {
			return e, fmt.Errorf("%s is missing", key)
		}
	}
	for _, fixed := range [][]string{
		{"MEAN_ELEMENT_THEORY", "SGP4", "SGP/SGP4"}, {"REF_FRAME", "TEME"}, {"TIME_SYSTEM", "UTC"}, {"CENTER_NAME", "EARTH"},
	} {
		if value := m[fixed[0]]; value != "" && !slices.Contains(fixed[1:], strings.ToUpper(value)) {
			return e, fmt.Errorf("%s is %.30q, and only %s is supported", fixed[0], value, fixed[1])
		}
	}
	for _, field := range []struct {
		key   string
		value *float64
	}{
		{"MEAN_MOTION", &e.MeanMotion}, {"ECCENTRICITY", &e.Eccentricity}, {"INCLINATION", &e.Inclination},
		{"RA_OF_ASC_NODE", &e.RAAN}, {"ARG_OF_PERICENTER", &e.ArgPerigee}, {"MEAN_ANOMALY", &e.MeanAnomaly}, {"BSTAR", &e.BStar},
	} {
		if m[field.key] == "" {
			return e, fmt.Errorf("%s is missing", field.key)
		}
		if *field.value, err = parseNumber(field.key, m[field.key]); err != nil {
			return e, err
		}
	}
	e.Name = m["OBJECT_NAME"]
	// Data frames write whole numbers as 5.0.
	if e.Catalog, err = parseCatalog(strings.TrimSuffix(m["NORAD_CAT_ID"], ".0")); err != nil {
		return e, err
	}
	e.Epoch, err = parseEpoch(m["EPOCH"])
	return e, cmp.Or(err, checkEphemerisType(m["EPHEMERIS_TYPE"]))
}

// parseEpoch wants seconds: a spreadsheet that drops them moves a satellite by hundreds of km.
func parseEpoch(text string) (time.Time, error) {
	for _, layout := range []string{"2006-01-02T15:04:05", "2006-002T15:04:05"} {
		for _, zone := range []string{"", "Z07:00", "Z0700"} {
			if t, err := time.Parse(layout+zone, strings.Replace(strings.ToUpper(text), " ", "T", 1)); err == nil {
				return t.UTC(), nil
			}
		}
	}
	return time.Time{}, fmt.Errorf("EPOCH %.40q is not of the form 2026-07-24T03:48:00.123456", text)
}

func (f *File) addMessage(line int, m message) {
	elements, err := m.elements()
	f.add(line, elements, err)
}

// readJSON takes an array of objects, or objects one after another.
func (f *File) readJSON(text string) {
	lines, decoder := lineCounter{text: text}, json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	for inArray := false; ; {
		offset := decoder.InputOffset()
		line, rest := lines.at(offset), text[lines.offset:]
		var err error
		switch {
		case rest == "" && !inArray:
			return
		case strings.HasPrefix(rest, "[") && !inArray, strings.HasPrefix(rest, "]") && inArray:
			_, err = decoder.Token()
			inArray = !inArray
		default:
			var value any
			if err = decoder.Decode(&value); err == nil {
				f.addMessage(line, messageOf(value))
			}
		}
		if err != nil {
			f.reject(line, fmt.Errorf("the JSON is broken or cut short, and the rest is not read: %w", err))
			return
		}
	}
}

// messageOf takes numbers as CelesTrak writes them, and strings as Space-Track does.
func messageOf(value any) message {
	m := message{}
	object, _ := value.(map[string]any)
	for key, value := range object {
		if value != nil {
			m.set(key, fmt.Sprint(value))
		}
	}
	return m
}

func (f *File) readXML(text string) {
	decoder := xml.NewDecoder(strings.NewReader(text))
	// The text is UTF-8 by now, whatever it declares.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	var m message
	var start int
	var content []byte
	for {
		token, err := decoder.Token()
		line, _ := decoder.InputPos()
		if err != nil {
			if !errors.Is(err, io.EOF) {
				f.reject(line, fmt.Errorf("the XML is broken or cut short, and the rest is not read: %w", err))
			}
			return
		}
		switch token := token.(type) {
		case xml.StartElement:
			if content = content[:0]; strings.EqualFold(token.Name.Local, "omm") {
				m, start = message{}, line
			}
		case xml.CharData:
			content = append(content, token...)
		case xml.EndElement:
			if m != nil && strings.EqualFold(token.Name.Local, "omm") {
				f.addMessage(start, m)
				m = nil
			} else if m != nil {
				m.set(token.Name.Local, string(content))
			}
			content = content[:0]
		}
	}
}

// readCSV returns false if the text has no header row.
func (f *File) readCSV(text string) bool {
	above := 0
	for line := range strings.Lines(text) {
		if strings.Contains(keyword(line), "MEAN_MOTION") {
			if i := strings.IndexAny(line, ",;\t|"); i >= 0 {
				f.readTable(text, rune(line[i]), above)
				return true
			}
		}
		text, above = text[len(line):], above+1
	}
	return false
}

func (f *File) readTable(text string, separator rune, linesAbove int) {
	var header []string
	number := linesAbove
	// No field spans lines, so a stray quote spoils one row and not all that follow.
	for line := range strings.Lines(text) {
		if number++; strings.Trim(line, " \t\n\""+string(separator)) == "" {
			continue
		}
		reader := csv.NewReader(strings.NewReader(line))
		reader.Comma, reader.LazyQuotes, reader.TrimLeadingSpace = separator, true, separator != '\t'
		row, err := reader.Read()
		for len(row) > len(header) && header != nil && strings.TrimSpace(row[len(row)-1]) == "" {
			row = row[:len(row)-1]
		}
		switch {
		case err != nil:
			f.reject(number, err)
		case header == nil || slices.Equal(row, header):
			header = row
		case len(row) > len(header) || len(row) < len(header) && strings.TrimSpace(header[len(row)]) != "":
			f.reject(number, fmt.Errorf("the row has %d fields and the header %d", len(row), len(header)))
		default:
			m := message{}
			for i, value := range row {
				// Where the comma separates nothing, spreadsheets use it as the decimal mark.
				if separator != ',' && keyword(header[i]) != "OBJECT_NAME" {
					value = strings.Replace(value, ",", ".", 1)
				}
				m.set(header[i], value)
			}
			f.addMessage(number, m)
		}
	}
}
