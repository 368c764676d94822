package deliver

import (
	"net/http"
	"strconv"
	"strings"
)

// byteRange reads a Range header. One that is not a single, well-formed range of
// bytes is ignored, as HTTP allows.
func byteRange(header string, size int64) (offset, end int64, status int) {
	spec, isBytes := strings.CutPrefix(header, "bytes=")
	firstText, lastText, isRange := strings.Cut(strings.TrimSpace(spec), "-")
	first, firstErr := strconv.ParseUint(firstText, 10, 62)
	last, lastErr := strconv.ParseUint(lastText, 10, 62)
	switch {
	case !isBytes || !isRange:
		return 0, size, http.StatusOK
	case firstText == "" && lastErr == nil:
		offset, end = max(size-int64(last), 0), size
	case firstErr == nil && lastText == "":
		offset, end = int64(first), size
	case firstErr == nil && lastErr == nil && first <= last:
		offset, end = int64(first), min(int64(last)+1, size)
	default:
		return 0, size, http.StatusOK
	}
	if offset >= size {
		return 0, 0, http.StatusRequestedRangeNotSatisfiable
	}
	return offset, end, http.StatusPartialContent
}
