package backup

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"strings"
)

// A backup is the line "databelt backup VERSION", and then frames. A frame is its
// kind, the length of its body in four bytes, a checksum, the body and another
// checksum. Each checksum is the CRC32C of all frames so far, without their
// checksums, so that it also shows a frame that is missing or out of place.
const (
	magic   = "databelt backup "
	version = "1"
)

type kind byte

const (
	// headerFrame is a header, and comes first.
	headerFrame kind = 'H'
	// scannedFrame has entries and rows as they were read, as Append and Put ops.
	scannedFrame kind = 'S'
	// changedFrame has the ops of commits that were made during the scan.
	changedFrame kind = 'C'
	// planFrame is a plan. The last one is final, and only states follow it.
	planFrame kind = 'P'
	// stateFrame is a state.Info. Its chunks follow, and then a sealFrame if it is whole.
	stateFrame kind = 'I'
	chunkFrame kind = 'K'
	sealFrame  kind = 'L'
	// damageFrame is a Damage.
	damageFrame kind = 'D'
	// failureFrame says why the node gave up.
	failureFrame kind = 'F'
	// endFrame is a footer, and comes last.
	endFrame kind = 'E'
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type frameWriter struct {
	to  io.Writer
	sum uint32
}

func newFrameWriter(to io.Writer) (*frameWriter, error) {
	_, err := io.WriteString(to, magic+version+"\n")
	return &frameWriter{to: to}, err
}

func (w *frameWriter) write(k kind, body []byte) error {
	for _, part := range [][]byte{binary.BigEndian.AppendUint32([]byte{byte(k)}, uint32(len(body))), body} {
		w.sum = crc32.Update(w.sum, castagnoli, part)
		if _, err := w.to.Write(part); err != nil {
			return err
		}
		if _, err := w.to.Write(binary.BigEndian.AppendUint32(nil, w.sum)); err != nil {
			return err
		}
	}
	return nil
}

func (w *frameWriter) writeJSON(k kind, value any) error {
	body, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return w.write(k, body)
}

// FileError says that what was read is not a whole backup.
type FileError struct{ message string }

func (e FileError) Error() string { return e.message }

func fileError(format string, args ...any) error { return FileError{fmt.Sprintf(format, args...)} }

type frameReader struct {
	from *bufio.Reader
	sum  uint32
	// offset counts the bytes read, and start is where the last frame began.
	offset, start int64
	body          bytes.Buffer
}

func newFrameReader(from io.Reader) (*frameReader, error) {
	r := &frameReader{from: bufio.NewReaderSize(from, 64<<10)}
	first, err := r.from.Peek(len(magic) + 8)
	line, _, whole := strings.Cut(string(first), "\n")
	found, ours := strings.CutPrefix(line, magic)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return nil, err
	case len(first) == 0:
		return nil, fileError("it is empty")
	case bytes.HasPrefix(first, []byte("\x1f\x8b")):
		return nil, fileError("it is compressed with gzip; unpack it first")
	case !whole && isStartOf(magic+version, line):
		return nil, fileError("it is cut short after %d bytes", len(first))
	case !ours || !whole:
		return nil, fileError("it is not a Databelt backup")
	case strings.HasSuffix(found, "\r"):
		return nil, fileError("its line endings were converted; copy it again as a binary file")
	case found != version:
		return nil, fileError("it has version %q, and this release reads version %s; use a newer release", found, version)
	}
	r.offset = int64(len(line) + 1)
	_, err = r.from.Discard(len(line) + 1)
	return r, err
}

func isStartOf(whole, start string) bool { return strings.HasPrefix(whole, start) }

// next returns a body that is good until the next call.
func (r *frameReader) next() (kind, []byte, error) {
	r.start = r.offset
	head, err := r.checked(5)
	if err != nil {
		return 0, nil, err
	}
	k := kind(head[0])
	body, err := r.checked(int64(binary.BigEndian.Uint32(head[1:])))
	return k, body, err
}

func (r *frameReader) checked(length int64) ([]byte, error) {
	r.body.Reset()
	count, err := io.CopyN(&r.body, r.from, length+crc32.Size)
	if r.offset += count; errors.Is(err, io.EOF) {
		return nil, fileError("it is cut short after %d bytes", r.offset)
	} else if err != nil {
		return nil, err
	}
	part, sum := r.body.Bytes()[:length], r.body.Bytes()[length:]
	if r.sum = crc32.Update(r.sum, castagnoli, part); r.sum != binary.BigEndian.Uint32(sum) {
		return nil, r.damaged()
	}
	return part, nil
}

func (r *frameReader) damaged() error {
	return fileError("it is damaged between bytes %d and %d", r.start, r.offset)
}

func (r *frameReader) decode(body []byte, value any) error {
	if json.Unmarshal(body, value) != nil {
		return r.damaged()
	}
	return nil
}

func (r *frameReader) wantEnd() error {
	if _, err := r.from.ReadByte(); err == nil {
		return fileError("it has more bytes after its end mark, from byte %d", r.offset)
	} else if !errors.Is(err, io.EOF) {
		return err
	}
	return nil
}
