package event

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
)

// Incoming is an event that was read from an HTTP message.
type Incoming struct {
	Attributes Attributes
	// Data is nil when the event has no data. Empty data counts as none,
	// since binary mode cannot tell the two apart.
	Data io.Reader
	// Size is the length of Data, or -1 if that is unknown.
	Size int64
}

// Read returns the valid events of a request or a response. The size is the
// body's length, or -1. With percent, ce- header values are percent-decoded;
// without, they pass unchanged.
//
// In binary mode there is one event, whose Data streams the body. A structured
// or batch body is read whole, and a batch is valid whole or not at all.
//
// The error is ErrNotEvent, an *InvalidError, one that wraps ErrTooLarge, or one
// that wraps the failure to read the body.
func Read(header http.Header, body io.Reader, size int64, percent bool) ([]Incoming, error) {
	if body == nil {
		body, size = http.NoBody, 0
	}
	mediaType := essence(header.Get("Content-Type"))
	if !strings.HasPrefix(mediaType, typePrefix) {
		return readBinary(header, body, size, percent)
	}
	if mediaType != StructuredType && mediaType != batchType {
		return nil, invalid("", "the format "+quote(mediaType)+" is not supported; use "+StructuredType+" or "+batchType)
	}
	raw, err := readBody(body, size)
	if err != nil {
		return nil, err
	}
	return parseBody(raw, mediaType == batchType)
}

func readBody(body io.Reader, size int64) ([]byte, error) {
	if size > MaxBody {
		return nil, errBodyTooLarge
	}
	if size < 0 {
		return readUnsized(body)
	}
	// A sender gets memory for the length that it claims only after it has
	// sent a part, so that idle connections cannot hold much.
	const onTrust = 256 << 10
	start := make([]byte, min(size, onTrust))
	if _, err := io.ReadFull(body, start); err != nil || size <= onTrust {
		return start, readFailure(err)
	}
	raw := make([]byte, size)
	_, err := io.ReadFull(body, raw[copy(raw, start):])
	return raw, readFailure(err)
}

// readUnsized gives a large body the whole limit at once: growing step by step
// would hold it twice over at the end.
func readUnsized(body io.Reader) ([]byte, error) {
	start, err := io.ReadAll(io.LimitReader(body, LargeUnsized))
	if err != nil || len(start) < LargeUnsized {
		return start, readFailure(err)
	}
	raw := make([]byte, MaxBody+1)
	for length := copy(raw, start); ; {
		count, err := body.Read(raw[length:])
		switch length += count; {
		case length > MaxBody:
			return nil, errBodyTooLarge
		case err == io.EOF:
			return raw[:length], nil
		case err != nil:
			return nil, readFailure(err)
		}
	}
}

func readFailure(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return fmt.Errorf("reading the body: %w", err)
}
