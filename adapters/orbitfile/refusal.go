package orbitfile

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"
)

var (
	compressed = regexp.MustCompile(`^(1f8b|28b52ffd|fd377a585a00|425a683.314159)`)
	kvnHeader  = regexp.MustCompile(`(?m)^\s*CCSDS_OMM_VERS\s*=`)
	webPage    = regexp.MustCompile(`(?i)<(!doctype html|html)[\s>]`)
	tabbedTLE  = regexp.MustCompile(`(?m)^\s*1\t+\w{1,5}[UCS]\t`)
)

// checkUnpacked comes before decoding, which would blame the character encoding.
func checkUnpacked(raw []byte) error {
	switch start := fmt.Sprintf("%.8x", raw); {
	case strings.HasPrefix(start, "504b0304"):
		return errors.New("the file is a ZIP archive or a spreadsheet; unpack it, or save it as CSV")
	case compressed.MatchString(start):
		return errors.New("the file is compressed; unpack it first")
	}
	return nil
}

// whyEmpty prefers a fault of the whole file to those of its first lines, which follow from it.
func (f *File) whyEmpty(text string) string {
	start := strings.TrimSpace(text)
	switch notes := f.Warnings(time.Time{}); {
	case strings.HasPrefix(start, "```"):
		return "the file begins with a Markdown fence; remove the lines with ```"
	case kvnHeader.MatchString(text):
		return "the file is OMM in KVN; get it as JSON, CSV or XML"
	case webPage.MatchString(text):
		return "the file is a web page, perhaps an error or a login form; download the data itself"
	case tabbedTLE.MatchString(text):
		return "the TLE lines have tabs in place of spaces, which shifts their columns"
	case len(f.records.listed) > 0 || f.DeepSpace > 0:
		// Titles and other stray lines are not why the records failed.
		notes = (&File{problems: f.records, DeepSpace: f.DeepSpace}).Warnings(time.Time{})
		return strings.Join(notes[:min(len(notes), 3)], "; ")
	case len(notes) > 0:
		first, _, _ := strings.Cut(start, "\n")
		return fmt.Sprintf("the file has no TLE lines, and is not OMM as JSON, CSV or XML; it begins %.60q", first)
	}
	return "the file has no records; expected TLE lines, or OMM as JSON, CSV or XML"
}
