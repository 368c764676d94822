package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"databelt.dev/databelt/internal/redact"
)

const (
	// maxFindings bounds the errors that are listed, and likewise the warnings.
	maxFindings = 1000
	// maxPartLength bounds each piece of a message, as any may hold the user's text.
	maxPartLength = 500
)

// report collects what is wrong with a set of files.
type report struct {
	errors, warnings findings
	// incomplete is set when something could not be read at all, and may have
	// been the object that others refer to.
	incomplete bool
	// at is the time by which element sets count as old.
	at time.Time
	// dataFiles are those that the Topology names, whether or not they could be read.
	dataFiles []string
}

type findings struct {
	listed   []finding
	unlisted int
}

type finding struct {
	path string
	line int
	text string
}

// add records a finding whose text is the parts that are not empty. Line 0
// stands for the whole file.
func (f *findings) add(path string, line int, parts ...string) {
	if f.full() {
		f.unlisted++
		return
	}
	text := position(path, line)
	for _, part := range parts {
		if part != "" {
			text += ": " + shown(part)
		}
	}
	f.listed = append(f.listed, finding{path, line, text})
}

func (f *findings) full() bool { return len(f.listed) >= maxFindings }

func (f *findings) lines() []string {
	slices.SortStableFunc(f.listed, func(a, b finding) int {
		return cmp.Or(cmp.Compare(a.path, b.path), cmp.Compare(a.line, b.line))
	})
	var lines []string
	for _, finding := range f.listed {
		lines = append(lines, finding.text)
	}
	if f.unlisted > 0 {
		lines = append(lines, fmt.Sprintf("and %d more", f.unlisted))
	}
	return lines
}

// unreadable records an error that hides whatever stands at that place.
func (r *report) unreadable(path string, line int, parts ...string) {
	r.incomplete = true
	r.errors.add(path, line, parts...)
}

func (r *report) err() error {
	switch lines := r.errors.lines(); len(lines) {
	case 0:
		return nil
	case 1:
		return errors.New(lines[0])
	default:
		return fmt.Errorf("%d errors in the manifests:\n  %s", len(r.errors.listed)+r.errors.unlisted, strings.Join(lines, "\n  "))
	}
}

func position(path string, line int) string {
	if line == 0 {
		return shown(path)
	}
	return shown(path) + ":" + strconv.Itoa(line)
}

// shown makes a piece of a message safe and short. It is clipped before it is
// escaped as well, since a key may be as long as its file.
func shown(text string) string {
	return redact.Clip(redact.Printable(redact.Clip(text, maxPartLength)), maxPartLength)
}
