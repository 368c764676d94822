package send

import (
	"errors"
	"io"
	"sync"
)

// upload is a request's body. It counts, draws the progress bar, and remembers a
// failure to read, which the transport would report like one of the network.
type upload struct {
	data *payload
	bar  *Bar

	// After an early answer the transport may still be reading.
	mu       sync.Mutex
	sent     int64
	readErr  error
	finished bool
}

func newUpload(data *payload, terminal io.Writer) *upload {
	return &upload{data: data, bar: NewBar(terminal, "")}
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
	if !u.finished {
		u.bar.Show(u.sent, u.data.size)
	}
	return count, err
}

// finish removes the bar.
func (u *upload) finish() (sent int64, readErr error) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.finished = true
	u.bar.Clear()
	return u.sent, u.readErr
}
