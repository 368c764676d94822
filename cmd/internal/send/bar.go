package send

import (
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"databelt.dev/databelt/internal/units"
)

const (
	redrawEvery = 100 * time.Millisecond
	clearLine   = "\r\x1b[K"
)

// Bar shows on one line how many bytes are done.
type Bar struct {
	terminal io.Writer
	label    string
	started  time.Time
	drawnAt  time.Duration // since started; 0 if nothing is drawn
}

// NewBar returns a bar that follows the label. With a nil terminal it shows nothing.
func NewBar(terminal io.Writer, label string) *Bar {
	return &Bar{terminal: terminal, label: label, started: time.Now()}
}

// Show draws the bar, unless it just has. A total of zero or less is unknown.
func (b *Bar) Show(done, total int64) {
	if elapsed := time.Since(b.started); b.terminal != nil && elapsed-b.drawnAt >= redrawEvery {
		b.drawnAt = elapsed
		fmt.Fprint(b.terminal, clearLine+b.label+progressLine(done, total, elapsed))
	}
}

// Clear removes the bar.
func (b *Bar) Clear() {
	if b.drawnAt > 0 {
		b.drawnAt = 0
		fmt.Fprint(b.terminal, clearLine)
	}
}

func progressLine(done, total int64, elapsed time.Duration) string {
	rate := units.FormatSize(int64(float64(done)/elapsed.Seconds())) + "/s"
	if total <= 0 {
		return units.FormatSize(done) + "  " + rate
	}
	const width = 20
	total = max(total, done)
	bar := strings.Repeat("=", int(width*done/total))
	return fmt.Sprintf("[%-*s] %3d%%  %s of %s  %s", width, bar, 100*done/total, units.FormatSize(done), units.FormatSize(total), rate)
}

// IsTerminal reports whether a standard stream has a person at its other end.
func IsTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
