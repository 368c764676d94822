package functions_test

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"databelt.dev/databelt/functions/flood"
	"databelt.dev/databelt/functions/sdk"
	"databelt.dev/databelt/test/internal/rig"
)

const wholeData = "0123456789"

// chunks returns a body in two chunks. Their sizes begin with zeros, as some servers
// write them, so that a size which is cut looks like the last chunk's.
func chunks(body string) string {
	first, second := body[:len(body)/2], body[len(body)/2:]
	return fmt.Sprintf("%04x\r\n%s\r\n%04x\r\n%s\r\n0\r\n\r\n", len(first), first, len(second), second)
}

func withLength(body string) string {
	return fmt.Sprintf("Content-Length: %d\r\n\r\n%s", len(body), body)
}

func inChunks(body string) string { return "Transfer-Encoding: chunked\r\n\r\n" + chunks(body) }

// requestHead lacks only the headers that say where the data is.
const requestHead = "POST / HTTP/1.1\r\nHost: f\r\nCe-Specversion: 1.0\r\nCe-Id: 1\r\nCe-Source: /t\r\nCe-Type: in\r\n"

// exchange writes a request, and returns the answer's status, or 0 if there is none.
// With hangUp the function sees the connection end after the request's last byte.
func exchange(url, request string, hangUp bool) (int, error) {
	connection, err := net.Dial("tcp", strings.TrimPrefix(url, "http://"))
	if err != nil {
		return 0, err
	}
	defer func() { _ = connection.Close() }()
	if _, err = io.WriteString(connection, request); err == nil && hangUp {
		err = connection.(*net.TCPConn).CloseWrite()
	}
	if err != nil {
		return 0, err
	}
	// A function that never answers fails the test here, and not at the time-out of the whole suite.
	_ = connection.SetReadDeadline(time.Now().Add(time.Minute))
	response, err := http.ReadResponse(bufio.NewReader(connection), nil)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return 0, err
	} else if err != nil {
		return 0, nil
	}
	return response.StatusCode, response.Body.Close()
}

func succeeded(status int) bool { return status/100 == 2 }

func TestARequestCutAtAnyByteIsNotTaken(t *testing.T) {
	node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, wholeData) }))
	defer node.Close()
	head := requestHead + "Ce-Action: copy\r\n"
	eachReader(t, func(t *testing.T, function reader) {
		requests := []string{head + withLength(wholeData), head + keyHeaders(node.URL, wholeData) + withLength("")}
		if function.chunked {
			requests = append(requests, head+inChunks(wholeData))
		} else if status, err := exchange(function.url, head+inChunks(wholeData), false); status != http.StatusLengthRequired {
			t.Errorf("a chunked request got %d, error %v", status, err)
		}
		var want []int
		for _, request := range requests {
			for cut := range len(request) {
				if status, err := exchange(function.url, request[:cut], true); err != nil || succeeded(status) {
					t.Fatalf("got %d, error %v, for %q", status, err, request[:cut])
				}
			}
			if status, err := exchange(function.url, request, false); !succeeded(status) {
				t.Fatalf("got %d, error %v, for the whole of %q", status, err, request)
			}
			want = append(want, len(wholeData))
		}
		function.wantSizes(t, want...)
	})
}

func TestABodyOfNoKnownLengthIsRefused(t *testing.T) {
	eachReader(t, func(t *testing.T, function reader) {
		for _, header := range []string{"Transfer-Encoding: unknown", "Transfer-Encoding: chunked", "Content-Length: -1"} {
			request := requestHead + "Ce-Action: copy\r\n" + header + "\r\n\r\nno chunk\r\n"
			if status, err := exchange(function.url, request, true); err != nil || succeeded(status) {
				t.Errorf("%s: got %d, error %v", header, status, err)
			}
		}
		function.wantSizes(t)
	})
}

func keyHeaders(url, data string) string {
	return fmt.Sprintf("Ce-Dataref: %s\r\nCe-Statekey: w:n:1\r\nCe-Statesize: %d\r\nCe-Statedigest: %s\r\n", url, len(data), rig.Digest([]byte(data)))
}

func groupOf(name, data string) string {
	return fmt.Sprintf("--b\r\nContent-Disposition: form-data; name=%q; filename=\"w:n:2\"\r\nDatabelt-Size: %d\r\nDatabelt-Digest: %s\r\n\r\n%s\r\n--b--\r\n",
		name, len(data), rig.Digest([]byte(data)), data)
}

// eachCutRead calls a function once for each way in which its read of body can break off, and wants a retry
// each time. Then it lets one read end well. headers returns the call's last headers and its body, given the URL to read.
func eachCutRead(t *testing.T, functionURL, body string, headers func(url string) string) {
	t.Helper()
	const head = "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Type: multipart/form-data; boundary=b\r\n"
	// A reader that has all the data, or the closing boundary, is right to take it. So the cuts stop before that.
	needed := strings.TrimSuffix(body, "\r\n")
	var answers []string
	for _, answer := range []string{
		head + withLength(needed),
		head + strings.TrimSuffix(inChunks(needed), "\r\n0\r\n\r\n"),
		// With neither, as through a proxy that speaks HTTP/1.0, only the digest or the boundary tells.
		head + "\r\n" + needed,
	} {
		for cut := len(head); cut < len(answer); cut++ {
			answers = append(answers, answer[:cut])
		}
	}
	answers = append(answers, head+withLength(body))
	node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		number, _ := strconv.Atoi(r.URL.Path[1:])
		if connection, _, err := http.NewResponseController(w).Hijack(); err == nil {
			_, _ = io.WriteString(connection, answers[number])
			_ = connection.Close()
		}
	}))
	defer node.Close()
	callWith := func(number int) (int, error) {
		return exchange(functionURL, requestHead+headers(fmt.Sprint(node.URL, "/", number)), false)
	}
	// The SDK pauses before it reads again, so the calls overlap.
	var calls errgroup.Group
	calls.SetLimit(100)
	for number, answer := range answers[:len(answers)-1] {
		calls.Go(func() error {
			status, err := callWith(number)
			if err == nil && status != 0 && status != http.StatusInternalServerError {
				err = fmt.Errorf("got %d after a read of %q", status, answer)
			}
			return err
		})
	}
	if err := calls.Wait(); err != nil {
		t.Fatal(err)
	}
	if status, err := callWith(len(answers) - 1); !succeeded(status) {
		t.Fatalf("got %d, error %v, after a whole read", status, err)
	}
}

func TestAReadCutAtAnyByteIsRetried(t *testing.T) {
	eachReader(t, func(t *testing.T, function reader) {
		eachCutRead(t, function.url, wholeData, func(url string) string {
			return "Ce-Action: copy\r\n" + keyHeaders(url, wholeData) + withLength("")
		})
		want := []int{len(wholeData)}
		if function.gathers {
			eachCutRead(t, function.url, groupOf("scene", wholeData), func(url string) string {
				return "Ce-Action: gather\r\nCe-Names: scene\r\nCe-Fusionref: " + url + "\r\n" + withLength("")
			})
			want = append(want, len(wholeData))
		}
		function.wantSizes(t, want...)
	})
}

// Map carries on without a scene that is absent or unreadable, and fails for good on a flight
// that it cannot parse. A read that was cut is none of these.
func TestFloodRetriesACutRead(t *testing.T) {
	const flight = `{"version":1,"frames":[]}`
	step := httptest.NewServer(sdk.Runtime{"/": flood.Map})
	defer step.Close()
	eachCutRead(t, step.URL, flight, func(url string) string { return keyHeaders(url, flight) + withLength("") })
	eachCutRead(t, step.URL, groupOf("sar", wholeData), func(url string) string {
		return "Ce-Fusionref: " + url + "\r\n" + withLength(flight)
	})
}
