package send

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"mime"
	"net/http"
	"os"
	"path/filepath"
	"strings"
)

// payload is an event's data. Its bytes are sent as they are, never re-encoded.
type payload struct {
	io.Reader
	name        string
	size        int64 // -1 if unknown
	contentType string
	opened      io.Closer // nil for standard input
}

func openPayload(path string, stdin io.Reader) (*payload, error) {
	p := &payload{Reader: stdin, name: "standard input"}
	if path != "" && path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		p = &payload{Reader: file, name: path, opened: file}
	} else if stdin == nil {
		return p, nil
	}
	p.size = remaining(p.Reader)
	head := make([]byte, 4096)
	length, err := io.ReadFull(p.Reader, head)
	head = head[:length]
	switch {
	case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF):
		p.Reader, p.size = bytes.NewReader(head), int64(length)
	case err != nil:
		p.close()
		return nil, p.failure(err)
	case p.size < int64(length): // a pipe, or a file that does not know its size
		p.Reader, p.size = io.MultiReader(bytes.NewReader(head), p.Reader), -1
	default: // of a file that still grows, what it held when it was opened
		p.Reader = io.LimitReader(io.MultiReader(bytes.NewReader(head), p.Reader), p.size)
	}
	p.contentType = guessContentType(path, head)
	return p, nil
}

func (p *payload) close() {
	if p.opened != nil {
		p.opened.Close()
	}
}

func (p *payload) failure(err error) error {
	if onPath, ok := errors.AsType[*os.PathError](err); ok {
		err = onPath.Err
	}
	return fmt.Errorf("reading %s: %w", p.name, err)
}

// remaining returns -1 for all but a regular file, which standard input may be too.
func remaining(reader io.Reader) int64 {
	file, ok := reader.(*os.File)
	if !ok {
		return -1
	}
	info, err := file.Stat()
	if err != nil || !info.Mode().IsRegular() {
		return -1
	}
	offset, err := file.Seek(0, io.SeekCurrent)
	if err != nil {
		return -1
	}
	return info.Size() - offset
}

// typeOfExtension has those that a machine's own table often lacks.
var typeOfExtension = map[string]string{
	".csv": "text/csv", ".geojson": "application/geo+json", ".jsonl": "application/x-ndjson", ".ndjson": "application/x-ndjson",
	".tif": "image/tiff", ".tiff": "image/tiff", ".txt": "text/plain", ".yaml": "application/yaml", ".yml": "application/yaml",
}

func guessContentType(path string, head []byte) string {
	if len(head) == 0 {
		return ""
	}
	sniffed := http.DetectContentType(head)
	extension := strings.ToLower(filepath.Ext(path))
	named, known := typeOfExtension[extension]
	if !known {
		// An extension says nothing of the character set, whatever the table claims.
		named, _, _ = strings.Cut(mime.TypeByExtension(extension), ";")
	}
	switch _, charset, _ := strings.Cut(sniffed, ";"); {
	case named != "" && strings.Contains(charset, "utf-16"):
		return named + ";" + charset
	case named != "":
		return named
	case beginsJSON(head):
		return "application/json"
	case bytes.HasPrefix(head, []byte("II*\x00")), bytes.HasPrefix(head, []byte("MM\x00*")):
		return "image/tiff"
	}
	return sniffed
}

// beginsJSON reports whether head is an object or an array, or the start of one.
func beginsJSON(head []byte) bool {
	head = bytes.TrimSpace(bytes.TrimPrefix(head, []byte("\uFEFF")))
	if !bytes.HasPrefix(head, []byte("{")) && !bytes.HasPrefix(head, []byte("[")) {
		return false
	}
	err := json.NewDecoder(bytes.NewReader(head)).Decode(new(json.RawMessage))
	return errors.Is(err, io.ErrUnexpectedEOF) || json.Valid(head)
}
