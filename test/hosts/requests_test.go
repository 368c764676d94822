//go:build linux

package hosts

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"testing"

	"databelt.dev/databelt/internal/testkit/testenv"
	"databelt.dev/databelt/test/internal/netns"
)

// awaitServing waits until a URL that a process serves answers 200 to a host.
func awaitServing(tb testing.TB, from *netns.Host, process *netns.Process, url string) {
	tb.Helper()
	testenv.Eventually(tb, func() error {
		if process.Exited() {
			tb.Fatalf("%s will not answer %s: its process has ended", url, from.Name)
		}
		return get(tb.Context(), from, url, func(*http.Response) error { return nil })
	})
}

// get passes read the answer to a GET, if that is 200.
func get(ctx context.Context, from *netns.Host, url string, read func(*http.Response) error) error {
	ctx, cancel := context.WithTimeout(ctx, testenv.Patience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	response, err := from.Client.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		complaint, _ := io.ReadAll(response.Body)
		return fmt.Errorf("GET %s: %s: %s", request.URL.Path, response.Status, complaint)
	}
	return read(response)
}

// upload makes a request that must get an answer.
func upload(tb testing.TB, from *netns.Host, method, url string, header http.Header, data []byte) (status int, answer []byte) {
	tb.Helper()
	ctx, cancel := context.WithTimeout(tb.Context(), testenv.Patience)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, url, bytes.NewReader(data))
	if err != nil {
		tb.Fatal(err)
	}
	request.Header = header
	response, err := from.Client.Do(request)
	if err != nil {
		tb.Fatal(err)
	}
	defer response.Body.Close()
	answer, _ = io.ReadAll(response.Body)
	return response.StatusCode, answer
}
