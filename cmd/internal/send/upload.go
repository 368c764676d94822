package send

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"

	"databelt.dev/databelt/internal/units"
)

const (
	redrawEvery = 100 * time.Millisecond
	clearLine   = "\r\x1b[K"
)

// upload is a request's body. It counts, draws the progress bar, and remembers a
// failure to read, which the transport would report like one of the network.
type upload struct {
	data     *payload
	terminal io.Writer
	started  time.Time

	// After an early answer the transport may still be reading.
	mu       sync.Mutex
	sent     int64
	readErr  error
	drawnAt  time.Duration // since started; 0 if nothing was drawn
	finished bool
}

func newUpload(data *payload, terminal io.Writer) *upload {
	return &upload{data: data, terminal: terminal, started: time.Now()}
}

func (u *upload) Read(buffer []byte) (int, error) {
	count, err := u.data.Read(buffer)
	u.mu.Lock()
	defer u.mu.Unlock()
	u.sent += int64(count)
	if errors.Is(err, io.EOF) && u.sent < u.data.size {
		err = errors.New("the file shrank while it was being sent")
	}
	if err != nil && !errors.Is(err, io.EOF) {
		u.readErr = u.data.failure(err)
	}
	if elapsed := time.Since(u.started); u.terminal != nil && !u.finished && elapsed-u.drawnAt >= redrawEvery {
		u.drawnAt = elapsed
		fmt.Fprint(u.terminal, clearLine+progressLine(u.sent, u.data.size, elapsed))
	}
	return count, err
}

// finish removes the bar.
func (u *upload) finish() (sent int64, readErr error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.finished = true
	if u.drawnAt > 0 {
		fmt.Fprint(u.terminal, clearLine)
	}
	return u.sent, u.readErr
}

func progressLine(sent, size int64, elapsed time.Duration) string {
	rate := units.FormatSize(int64(float64(sent)/elapsed.Seconds())) + "/s"
	if size <= 0 {
		return units.FormatSize(sent) + "  " + rate
	}
	const width = 20
	bar := strings.Repeat("=", int(width*sent/size))
	return fmt.Sprintf("[%-*s] %3d%%  %s of %s  %s", width, bar, 100*sent/size, units.FormatSize(sent), units.FormatSize(size), rate)
}

// IsTerminal reports whether a standard stream has a person at its other end.
func IsTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}
