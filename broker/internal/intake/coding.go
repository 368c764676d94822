package intake

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net/http"
	"slices"
	"strings"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"

	"databelt.dev/databelt/broker/internal/httpio"
	"databelt.dev/databelt/broker/internal/space"
	"databelt.dev/databelt/internal/record"
)

const (
	acceptedCodings = "gzip, deflate, zstd"
	// maxCodings bounds the decoders of one body.
	maxCodings = 3
	// maxWindow is the most history that zstd may ask for in HTTP, by RFC 9659.
	maxWindow = 8 << 20
	// maxPadding is how far a coding inside another may be ahead of twice what it has
	// given. Without it a small body could keep the node busy and never reach a limit.
	maxPadding = 1 << 20
)

// codingsOf returns the content codings of a message, the outermost first.
func codingsOf(header http.Header) (codings []string, _ error) {
	for _, list := range header["Content-Encoding"] {
		for coding := range strings.SplitSeq(list, ",") {
			switch coding = strings.ToLower(strings.TrimSpace(coding)); coding {
			case "", "identity":
			case "gzip", "x-gzip", "deflate", "zstd":
				codings = append(codings, strings.TrimPrefix(coding, "x-"))
			default:
				return nil, httpio.Refuse(http.StatusUnsupportedMediaType, "the Content-Encoding %.40q is not supported; use one of %s", coding, acceptedCodings)
			}
		}
	}
	if len(codings) > maxCodings {
		return nil, httpio.Refuse(http.StatusUnsupportedMediaType, "Content-Encoding may list at most %d codings", maxCodings)
	}
	slices.Reverse(codings)
	return codings, nil
}

// decode returns a body without its content codings, and its size or -1.
func (in *batch) decode(header http.Header, body io.Reader, size int64) (io.Reader, int64, error) {
	body = httpio.MarkedBody{Reader: body}
	codings, err := codingsOf(header)
	for i, coding := range codings {
		d := &decoder{coding: coding, source: codedSource{body: body}, inner: i > 0, window: budgetedBody{buffered: &in.buffered}}
		in.cleanups.Add(d.release)
		body, size = d, -1
	}
	return body, size, err
}

// codedSource remembers why a body failed, so that its coding is not blamed.
type codedSource struct {
	body  io.Reader
	count int64
	err   error
}

func (s *codedSource) Read(p []byte) (int, error) {
	n, err := s.body.Read(p)
	if s.count += int64(n); err != nil && err != io.EOF {
		s.err = err
	}
	return n, err
}

// decoder undoes one coding. It starts at the first read, so a refusal on the headers costs nothing.
type decoder struct {
	coding string
	source codedSource
	inner  bool
	// window counts zstd's history against maxBuffered. The other codings keep only 32 KiB.
	window budgetedBody

	input  *bufio.Reader
	output io.ReadCloser
	count  int64
	err    error
}

func (d *decoder) Read(p []byte) (n int, err error) {
	if d.err != nil {
		return 0, d.err
	}
	if d.output == nil {
		err = d.open()
	}
	if err == nil {
		n, err = d.output.Read(p)
	}
	if d.count += int64(n); err != nil {
		d.err = d.explain(err)
		// A merged write has many parts, whose decoders must not add up.
		d.release()
	}
	return n, d.err
}

var errPadding = errors.New("it is mostly padding")

// readCoded checks for padding as the decoder reads, since that does not return while it has nothing to give.
func (d *decoder) readCoded(p []byte) (int, error) {
	if d.inner && d.source.count > 2*d.count+maxPadding {
		return 0, errPadding
	}
	return d.source.Read(p)
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func (d *decoder) open() error {
	d.input = bufio.NewReader(readerFunc(d.readCoded))
	head, err := d.input.Peek(2)
	switch {
	case len(head) == 0:
		// An empty body is an event with no data, whatever its label.
		return err
	case d.coding == "gzip":
		reader, err := gzip.NewReader(d.input)
		if err != nil {
			return err
		}
		d.output = reader
	case d.coding == "zstd":
		return d.openZstd()
	case hasZlibHeader(head):
		d.output, err = zlib.NewReader(d.input)
		return err
	default:
		// Some senders leave out the zlib frame, as RFC 9110 notes.
		d.output = flate.NewReader(d.input)
	}
	return nil
}

// openZstd charges for the largest window, which any frame may ask for. So that an
// idle connection holds none, it first waits for a good part of the body, or all.
func (d *decoder) openZstd() error {
	head, err := io.ReadAll(io.LimitReader(d.input, record.InlineLimit))
	if err != nil {
		return err
	}
	if len(head) < 4 {
		// The library takes a part of the magic number for the end.
		return io.ErrUnexpectedEOF
	}
	if err := d.window.charge(maxWindow); err != nil {
		return err
	}
	reader, err := zstd.NewReader(io.MultiReader(bytes.NewReader(head), d.input),
		zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow), zstd.WithDecoderMaxMemory(maxWindow))
	if err == nil {
		d.output = reader.IOReadCloser()
	}
	return err
}

func hasZlibHeader(head []byte) bool {
	return len(head) >= 2 && head[0]&0x0f == 8 && (int(head[0])<<8|int(head[1]))%31 == 0
}

// explain returns io.EOF for a stream that ended well, and otherwise whose fault it is.
func (d *decoder) explain(err error) error {
	if err == io.EOF { //nolint:errorlint // Only a bare EOF is the end.
		// Reading on also makes an outer coding check its sum.
		if _, err = d.input.ReadByte(); err == nil {
			err = errors.New("more bytes follow its end")
		}
	}
	cause := err.Error()
	switch {
	case d.source.err != nil:
		return d.source.err
	case err == io.EOF: //nolint:errorlint // As above.
		return io.EOF
	case errors.Is(err, space.ErrNoMemory):
		return err
	case errors.Is(err, io.ErrUnexpectedEOF):
		cause = "it is cut short"
	case errors.Is(err, zstd.ErrWindowSizeExceeded), errors.Is(err, zstd.ErrDecoderSizeExceeded):
		cause = "it needs a window of more than 8 MiB"
	}
	return httpio.Refuse(http.StatusBadRequest, "the body is not valid %s, as its Content-Encoding says: %s", d.coding, cause)
}

func (d *decoder) release() {
	if d.output != nil {
		_ = d.output.Close()
	}
	d.window.buffered.Add(-d.window.charged)
	d.input, d.output, d.window.charged = nil, nil, 0
}
